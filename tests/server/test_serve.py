import os
import pty
import signal
import socket
import subprocess

import psutil
import pytest
import requests

from tapservice.config import Config
from tapservice.embedded import servers
from tests.running import COMMAND, Service, environment, run_cosmotap, wait_until
from tests.server.watching import alive, ask, server_daemon, with_descendants

COMMAND_WORDS = {"web": "tapservice.server.gunicorn_adapter", "worker": "worker", "housekeeping": "housekeeping"}
QUICK = "SELECT COUNT(*) AS n FROM TAP_SCHEMA.schemas"
# About 30^7 rows: it runs until it is stopped.
ENDLESS = "SELECT a.column_name FROM " + ", ".join(f"TAP_SCHEMA.columns AS {alias}" for alias in "abcdefg")


def started(*arguments, **settings):
    return Service(*arguments, **{"web_processes": 1, **settings})


def role(service, name):
    """Return the supervisor's living processes of that role."""
    children = alive(psutil.Process(service.process.pid).children())
    return [child for child in children if COMMAND_WORDS[name] in child.cmdline()]


def everything(service, home):
    wait_until(lambda: "Ctrl-C" in service.log(), what="the banner")
    return with_descendants(
        psutil.Process(service.process.pid), server_daemon(home, "postgres"), server_daemon(home, "redis")
    )


def submit(service, adql):
    return requests.post(f"{service.tap}/async", {"LANG": "ADQL", "QUERY": adql, "PHASE": "RUN"}, timeout=60).url


def phase(job):
    return requests.get(f"{job}/phase", timeout=60).text


def final_phase(job):
    wait_until(lambda: phase(job) not in ("PENDING", "QUEUED", "EXECUTING"), 120, "the job to end")
    return phase(job)


class TestWhileRunning:
    @pytest.fixture(scope="class")
    @classmethod
    def running(cls, module_home):
        with started(home=module_home, send_seconds=2) as service:
            yield service

    def test_the_banner_gives_addresses_on_loopback(self, running):
        wait_until(lambda: "Ctrl-C" in running.log())
        listening = psutil.Process(running.process.pid).net_connections("inet")

        assert running.tap in running.log()
        assert {each.laddr.ip for each in listening} == {"127.0.0.1"}

    def test_a_get_query_may_be_long_but_not_endless(self, running):
        def status(length):
            parameters = {"LANG": "ADQL", "QUERY": QUICK, "unused": "x" * length}
            return requests.get(f"{running.tap}/sync", parameters, timeout=60).status_code

        assert status(2**20 - 200) == 200
        assert status(2**20) in (400, 414)

    def test_a_client_that_stalls_in_its_request_is_dropped(self, running):
        with socket.create_connection(("127.0.0.1", running.port), timeout=30) as client:
            client.sendall(b"GET /tap/availability HTTP/1.1\r\nHost: ")
            assert client.recv(1) == b""
        assert "Traceback" not in running.log()

    def test_a_client_that_stalls_in_a_download_is_dropped_and_its_query_ends(self, running, module_home):
        url = servers.database_address(Config(home=module_home))
        copying = "SELECT 1 FROM pg_stat_activity WHERE query ~ 'COPY [(]' AND state = 'active'"

        with requests.get(f"{running.tap}/sync", {"LANG": "ADQL", "QUERY": ENDLESS}, stream=True, timeout=60) as answer:
            wait_until(lambda: ask(url, copying), 40, "the query to run")
            wait_until(lambda: not ask(url, copying), 40, "the query to end")
            with pytest.raises(requests.exceptions.ChunkedEncodingError):
                len(answer.content)

    def test_every_process_that_dies_is_replaced_and_no_client_is_refused(self, running):
        victims = with_descendants(*(process for name in COMMAND_WORDS for process in role(running, name)))

        for name in COMMAND_WORDS:
            role(running, name)[0].kill()
        wait_until(lambda: not alive(victims))

        assert requests.get(f"{running.tap}/availability", timeout=60).ok
        assert final_phase(submit(running, QUICK)) == "COMPLETED"
        assert "SecurityWarning" not in running.log()
        assert all(len(role(running, name)) == 1 for name in COMMAND_WORDS)

    @pytest.mark.parametrize("server", ["postgres", "redis"])
    def test_jobs_run_again_after_a_server_is_killed(self, running, module_home, server):
        before = server_daemon(module_home, server)

        before.children()[0].kill()
        wait_until(lambda: server_daemon(module_home, server) not in (None, before), what="a new server")
        wait_until(lambda: requests.get(f"{running.tap}/async", timeout=60).ok)

        assert final_phase(submit(running, QUICK)) == "COMPLETED"

    @pytest.fixture
    def settings_file(self, module_home):
        yield (file := module_home / "cosmotap.toml")
        file.unlink()

    def test_sighup_with_a_slip_in_the_settings_names_it_and_restarts_nothing(self, running, settings_file):
        settings_file.write_text("wrokers = 3")

        running.process.send_signal(signal.SIGHUP)

        wait_until(lambda: "Did you mean workers?" in running.log())
        assert "Restarting" not in running.log()

    def test_sighup_replaces_every_process_and_lets_a_running_job_finish(self, running, settings_file):
        settings_file.write_text("workers = 7")
        old = {name: role(running, name) for name in COMMAND_WORDS}
        job = submit(running, f"SELECT MAX(column_name) FROM ({ENDLESS}) AS endless")
        wait_until(lambda: phase(job) == "EXECUTING")

        running.process.send_signal(signal.SIGHUP)
        wait_until(lambda: not alive(old["web"] + old["housekeeping"]) and phase(job), what="the old processes to go")

        assert final_phase(submit(running, QUICK)) == "COMPLETED"
        assert phase(job) == "EXECUTING"
        assert alive(old["worker"])
        requests.post(f"{job}/phase", {"PHASE": "ABORT"}, timeout=60)
        wait_until(lambda: not alive(old["worker"]), what="the old worker to go, now that its job has ended")
        assert "--concurrency=7" in role(running, "worker")[0].cmdline()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=["SIGINT", "SIGTERM"])
def test_a_stop_signal_leaves_nothing_running(module_home, number):
    with started(home=module_home) as service:
        processes = everything(service, module_home)

        service.process.send_signal(number)

        assert service.process.wait(60) == 0
        assert not (module_home / "postgres" / "postmaster.pid").exists()
        wait_until(lambda: not alive(processes), 2)
        assert "Traceback" not in service.log()


def test_nothing_outlives_a_killed_supervisor(module_home):
    with started(home=module_home) as service:
        processes = everything(service, module_home)

        service.process.kill()

        wait_until(lambda: not alive(processes))


def test_closing_the_terminal_stops_the_service(module_home):
    terminal, its_side = pty.openpty()
    command = ["setsid", "--ctty", *COMMAND, "serve", "--role", "housekeeping"]
    streams = dict.fromkeys(["stdin", "stdout", "stderr"], its_side)
    with subprocess.Popen(command, env=environment({"home": module_home}), **streams) as process:
        os.close(its_side)
        try:
            with os.fdopen(terminal, "rb") as screen:
                next(line for line in screen if b"Ctrl-C" in line)
            assert process.wait(60) == 0
        finally:
            process.kill()


def test_roles_run_apart_on_outside_servers(config, tmp_path):
    outside = {"home": tmp_path, "database_url": servers.database_url(config), "redis_url": servers.redis_url(config)}

    with started("--role", "web", **outside) as web:
        job = submit(web, QUICK)
        assert [name for name in COMMAND_WORDS if role(web, name)] == ["web"]
        assert phase(job) == "QUEUED"
        with subprocess.Popen([*COMMAND, "serve", "--role", "worker"], env=environment(outside)) as worker:
            try:
                assert final_phase(job) == "COMPLETED"
            finally:
                worker.terminate()

    assert not (tmp_path / "postgres").exists()
    assert ask(outside["database_url"], "SELECT 1") == (1,)


def test_a_busy_port_is_a_clear_error_and_leaves_no_server(module_home):
    with socket.create_server(("127.0.0.1", 0)) as busy:
        port = busy.getsockname()[1]
        done = run_cosmotap("serve", "--port", port, check=False, home=module_home)

    assert done.returncode == 1
    assert f"port {port}: Address already in use" in done.stderr
    assert "--port" in done.stderr
    assert not (module_home / "postgres" / "postmaster.pid").exists()


@pytest.mark.parametrize(
    ("key", "url"),
    [
        ("redis_url", "redis+socket://:hunter2@{folder}/absent.sock"),
        ("redis_url", "hunter2"),
        ("database_url", "postgresql://me:hunter2@/db?host={folder}"),
    ],
)
def test_a_wrong_outside_url_is_a_clear_error_that_keeps_the_password(module_home, tmp_path, key, url):
    done = run_cosmotap("serve", "--port", 0, check=False, home=module_home, **{key: url.format(folder=tmp_path)})

    assert done.returncode == 1
    assert f"COSMOTAP_{key.upper()}" in done.stderr
    assert "hunter2" not in done.stderr
    assert not done.stdout
