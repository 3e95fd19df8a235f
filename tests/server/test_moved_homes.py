"""A home that is moved or copied while its servers still run, as they do for some seconds after every command."""

import select
import shutil
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from tapservice.config import Config
from tapservice.embedded import base, servers
from tests.running import COMMAND, environment, run_cosmotap, wait_until
from tests.server.watching import alive, server_daemon, with_descendants

# No socket can have such a path.
ODD = "Lemaître's runs"


@pytest.fixture(scope="module")
def original(module_home):
    config = Config(home=module_home)
    servers.database_url(config)
    (file := module_home / "t.csv").write_text("id\n4\n5\n")
    run_cosmotap("ingest", "run.t", file, home=module_home)
    servers.release(config)
    return module_home


@pytest.fixture
def folder():
    with tempfile.TemporaryDirectory(prefix="cosmotap-moved-") as name:
        yield Path(name)


def copy(source, target):
    subprocess.run(["cp", "--archive", source, target], check=True)
    return target


def command(home, *arguments):
    done = subprocess.run([*COMMAND, *arguments], env=environment({"home": home}), capture_output=True, timeout=60)
    assert done.returncode == 0, done.stderr
    return done


def total(home):
    return command(home, "query", "SELECT SUM(id) AS total FROM run.t", "--format", "csv").stdout.split()[-1]


def stop(home):
    servers.database_url(config := Config(home=home))
    servers.release(config)


@pytest.mark.parametrize(("before", "after"), [("plain", ODD), (ODD, "plain")])
def test_a_home_that_is_moved_just_after_a_command_serves_the_next(original, folder, before, after):
    home = copy(original, folder / before)
    total(home)

    moved = home.rename(folder / after)

    assert total(moved) == b"9"
    stop(moved)


@pytest.mark.parametrize("name", ["plain", ODD])
def test_a_home_at_the_path_of_a_moved_one_keeps_its_servers_when_the_old_ones_stop(original, folder, name):
    home, other = copy(original, folder / name), copy(original, folder / "other")
    old, new = Config(home=home, title="old"), Config(home=home, title="new")
    for start in (servers.database_url, servers.redis_url):
        start(old)
    processes = with_descendants(server_daemon(home, "postgres"), server_daemon(home, "redis"))
    home.rename(folder / "aside")
    other.rename(home)
    try:
        for start in (servers.database_url, servers.redis_url):
            start(new)
        for process in processes:
            with suppress(psutil.NoSuchProcess):  # a child of a server that has just been stopped
                if "tapservice.embedded.server_daemon" in process.cmdline():
                    process.terminate()
        wait_until(lambda: not alive(processes), what="the old servers to stop")

        assert base.is_listening(Path(servers.redis_address(new).partition("://")[2]))
        assert total(home) == b"9"
    finally:
        servers.release(new)
        servers.release(old)


def test_a_copy_of_a_running_home_is_a_home_of_its_own_and_warns_once(original, config, folder):
    servers.database_url(config)
    copied = copy(original, folder / "copy")

    assert b"was copied while its database was running" in command(copied, "drop", "run.t").stderr

    assert total(original) == b"9"
    listing = command(copied, "tables")
    assert (b"run.t" in listing.stdout, b"Warning" in listing.stderr) == (False, False)
    stop(copied)


def test_a_second_database_never_starts_in_a_folder_whose_locks_were_removed(original, folder):
    config = Config(home=copy(original, folder / "home"))
    servers.database_url(config)
    processes = with_descendants(server_daemon(config.home, "postgres"))
    shutil.rmtree(config.home / "run")

    refused = run_cosmotap("tables", home=config.home, check=False)

    assert "postmaster.pid" in refused.stderr
    processes[0].terminate()
    wait_until(lambda: not alive(processes), what="the database to stop")


def test_a_command_that_must_wait_for_the_database_says_so(original):
    # This is the manual's way to keep the database stopped during a copy.
    with subprocess.Popen(
        ["flock", original / "run" / "postgres.lock", "sh", "-c", "echo; cat"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
    ) as copying:
        copying.stdout.readline()
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "env": environment({"home": original})}
        with subprocess.Popen([*COMMAND, "tables"], **options) as waiting:
            said = select.select([waiting.stderr], [], [], 60)[0] and waiting.stderr.readline()
            copying.stdin.close()

            assert b"run.t" in waiting.stdout.read()
    assert b"Waiting for the embedded PostgreSQL" in said
    stop(original)
