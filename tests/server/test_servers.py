import fcntl
import os
import shutil
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

import psycopg2
import pytest
from kombu import Connection

from tapservice.config import Config
from tapservice.embedded import binaries, postgres, servers
from tapservice.embedded.redis import Redis
from tapservice.errors import CosmotapError
from tests.running import environment, wait_until
from tests.server.watching import alive, ask, server_daemon, with_descendants

STARTED = "SELECT pg_postmaster_start_time()"
USER = """
import psycopg2, sys
from tapservice.config import get_config
from tapservice.embedded import servers
servers.redis_url(get_config())
cursor = psycopg2.connect(servers.database_url(get_config())).cursor()
cursor.execute("SELECT pg_postmaster_start_time()")
print(cursor.fetchone()[0], flush=True)
sys.stdin.read()
"""


@contextmanager
def other_user_of(home):
    """Run a process that prints when PostgreSQL started, and holds both servers."""
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "env": environment({"home": home})}
    with subprocess.Popen([sys.executable, "-c", USER], **options) as process:
        yield process


def ping(url):
    with Connection(url) as connection:
        return connection.default_channel.client.ping()


def test_addresses_and_outside_urls_start_nothing(tmp_path):
    embedded = Config(home=tmp_path)
    outside = Config(home=tmp_path, database_url="postgresql:///other", redis_url="redis+socket:///other")

    assert servers.database_address(embedded).startswith("postgresql://cosmotap@/")
    assert servers.redis_address(embedded).startswith("redis+socket:///")
    assert (servers.database_url(outside), servers.redis_url(outside)) == (outside.database_url, outside.redis_url)
    assert not list(tmp_path.iterdir())


def test_commands_started_together_share_one_server_which_stops_after_the_last_is_killed(config):
    with other_user_of(config.home) as one, other_user_of(config.home) as two, other_user_of(config.home) as three:
        start_times = {user.stdout.readline() for user in (one, two, three)}
        processes = with_descendants(server_daemon(config.home, "postgres"), server_daemon(config.home, "redis"))
        for user in (one, two, three):
            user.kill()

    assert len(start_times) == 1
    assert start_times != {b""}
    wait_until(lambda: not alive(processes), what="the servers to stop")


def test_a_server_stops_at_its_last_release_and_no_sooner(config):
    url = servers.database_url(config)
    processes = with_descendants(server_daemon(config.home, "postgres"))
    with other_user_of(config.home) as user:
        user.stdout.readline()
        servers.release(config)
        assert ask(url, "SELECT 1") == (1,)
        servers.database_url(config)

    servers.release(config)

    assert not (config.home / "postgres" / "postmaster.pid").exists()
    wait_until(lambda: not alive(processes), 3)


def test_a_process_of_the_first_release_shares_a_server_through_the_same_lock_files(config):
    url, run = servers.database_url(config), config.home / "run"
    processes = with_descendants(server_daemon(config.home, "postgres"))
    with (run / "postgres.users").open() as lease, (run / "postgres.lock").open() as running:
        fcntl.flock(lease, fcntl.LOCK_SH)
        servers.release(config)
        assert ask(url, "SELECT 1") == (1,)
        with pytest.raises(BlockingIOError):
            fcntl.flock(running, fcntl.LOCK_EX | fcntl.LOCK_NB)
        assert str(run / "postgres.hurry") in processes[0].cmdline()

    wait_until(lambda: not alive(processes), what="the server to stop")


def test_the_database_is_utf8_durable_and_free_of_the_environments_locale(config):
    sql = "SELECT current_setting('server_encoding'), current_setting('fsync'), lower('É'), 'Z' < 'a'"

    assert ask(servers.database_url(config), sql) == ("UTF8", "on", "é", True)


def test_only_the_owner_can_reach_the_servers(config):
    url = servers.database_url(config)
    servers.redis_url(config)

    assert stat.S_IMODE((config.home / "run").stat().st_mode) == 0o700
    assert ask(url, "SHOW listen_addresses") == ("",)
    assert not server_daemon(config.home, "redis").children()[0].net_connections("inet")
    assert server_daemon(config.home, "postgres").children()[0].uids().effective != 0


def test_a_second_login_needs_its_password(config):
    url = servers.database_url(config)
    ask(url, "CREATE ROLE reader LOGIN PASSWORD 'right'")

    assert ask(url, "SELECT current_user", user="reader", password="right") == ("reader",)
    with pytest.raises(psycopg2.OperationalError, match="password authentication failed"):
        ask(url, "SELECT 1", user="reader", password="wrong")


def test_a_database_killed_in_mid_query_comes_back_with_what_was_committed(config):
    url = servers.database_url(config)
    ask(url, "CREATE TABLE kept AS SELECT generate_series(1, 1000) AS n")
    postmaster = server_daemon(config.home, "postgres").children()[0]
    with ThreadPoolExecutor() as pool:
        busy = pool.submit(ask, url, "DO 'BEGIN LOOP END LOOP; END'")
        wait_until(lambda: ask(url, "SELECT 1 FROM pg_stat_activity WHERE query LIKE 'DO %'"))
        postmaster.kill()
        assert isinstance(busy.exception(30), psycopg2.OperationalError)

    assert ask(servers.database_url(config), "SELECT sum(n) FROM kept") == (500500,)


def test_a_killed_daemon_takes_its_server_along_and_is_replaced(config):
    before = ask(servers.database_url(config), STARTED)
    processes = with_descendants(server_daemon(config.home, "postgres"))

    processes[0].kill()
    wait_until(lambda: not alive(processes))

    assert ask(servers.database_url(config), STARTED) > before


def test_a_database_that_hangs_as_it_stops_is_killed_and_bars_no_later_command(config, monkeypatch):
    monkeypatch.setattr(postgres, "ServerCommand", partial(postgres.ServerCommand, stop_seconds=1))
    url = servers.database_url(config)
    ask(url, "CREATE TABLE before_hanging AS SELECT 7 AS n")
    processes = with_descendants(server_daemon(config.home, "postgres"))
    next(each for each in alive(processes) if "checkpointer" in each.cmdline()[0]).suspend()

    servers.release(config)

    wait_until(lambda: not alive(processes))
    assert ask(servers.database_url(config), "SELECT n FROM before_hanging") == (7,)


def test_files_left_by_a_power_cut_do_not_bar_the_start(config):
    servers.database_url(config)
    servers.redis_url(config)
    processes = with_descendants(server_daemon(config.home, "postgres"), server_daemon(config.home, "redis"))
    pid_file = config.home / "postgres" / "postmaster.pid"
    _, *rest = pid_file.read_text().splitlines()
    account = {"user": pid_file.stat().st_uid} if os.geteuid() == 0 else {}
    for process in processes:
        process.suspend()
    for process in reversed(processes):
        process.kill()
    wait_until(lambda: not alive(processes))

    # After a restart of the machine, the old id belongs to some other process of the same user.
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE, **account) as stranger:
        pid_file.write_text("\n".join([str(stranger.pid), *rest, ""]))
        assert ask(servers.database_url(config), "SELECT 1") == (1,)
    assert ping(servers.redis_url(config))


def test_a_server_that_cannot_start_says_why(config):
    servers.database_url(config)
    servers.release(config)
    overrides = config.home / "postgres" / "postgresql.auto.conf"
    overrides.write_text("shared_buffers = 'plenty'\n")
    try:
        with pytest.raises(CosmotapError, match=r"(?s)postgres\.log ends.*plenty.*COSMOTAP_DATABASE_URL"):
            servers.database_url(config)
    finally:
        overrides.write_text("")


def test_a_data_folder_of_unknown_content_is_left_alone(tmp_path):
    precious = tmp_path / "postgres" / "precious"
    precious.parent.mkdir()
    precious.touch()

    with pytest.raises(CosmotapError, match="no PG_VERSION"):
        servers.database_url(Config(home=tmp_path))
    assert precious.exists()


def test_a_home_with_a_long_odd_name_runs_beside_another_on_downloaded_programs(config, tmp_path, monkeypatch):
    first = ask(servers.database_url(config), STARTED)
    odd = Config(home=tmp_path / ("Lemaître's runs, 100% " * 6))
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(binaries, "POSTGRES_FOLDERS", ())
    try:
        assert ask(servers.database_url(odd), STARTED) != first
        assert ping(servers.redis_url(odd))
        servers.release(odd)

        # The machine's own PostgreSQL is in reach again, but the data decide.
        monkeypatch.undo()
        assert ask(servers.database_url(odd), "SHOW server_version")[0].startswith(f"{binaries.DOWNLOADED_POSTGRES}.")
    finally:
        servers.release(odd)
        shutil.rmtree(Redis(odd).sockets.parent, ignore_errors=True)


def test_a_version_that_cannot_be_had_is_an_error_with_a_remedy(tmp_path):
    (tmp_path / "postgres").mkdir()
    (tmp_path / "postgres" / "PG_VERSION").write_text("999\n")

    with pytest.raises(CosmotapError, match=r"(?s)lacks postgresql-999.*No candidates.*COSMOTAP_DATABASE_URL"):
        servers.database_url(Config(home=tmp_path))
