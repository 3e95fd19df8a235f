"""DuckDB's processes under `serve`. The tests share one service, and run in order."""

import http.client
import os
import signal
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from urllib.parse import urlencode

import pyarrow as pa
import pytest
import requests

from tests.client import Client, error_of, rows_of
from tests.engine.duckdb.workers import busy_worker, family, wait_for_end, workers
from tests.faults.site import COUNT, ENDLESS, HUGE, ROWS, Site
from tests.running import wait_until
from tests.server.watching import alive


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with Site(tmp_path_factory.mktemp("duckdb"), metrics_token="token", scan_memory_mb=1000) as running:
        running.pid = running.service.process.pid
        running.before_conversion = rows_of(running.client.sync(COUNT)), family(running.pid)
        running.command("store", "small.t", "parquet")
        yield running


def sent(site, adql):
    client = http.client.HTTPConnection("127.0.0.1", site.service.port)
    client.request("GET", "/tap/sync?" + urlencode({"LANG": "ADQL", "QUERY": adql}))
    return closing(client)


def test_workers_are_ready_once_a_table_is_in_parquet_and_not_before(site):
    assert site.before_conversion == ([(ROWS,)], [])

    wait_until(lambda: len(workers(site.pid)) == 2, what="a worker for the web role and one for jobs")

    assert rows_of(site.client.sync(COUNT)) == rows_of(site.client.result(site.client.run(COUNT))) == [(ROWS,)]


def test_an_abort_ends_the_work(site):
    job = site.client.start(ENDLESS)
    worker = busy_worker(site.pid)

    site.client.post(f"{job}/phase", data={"PHASE": "ABORT"})

    wait_for_end(worker)
    assert site.client.phase(job) == "ABORTED"


def test_a_hang_up_ends_the_work(site):
    with sent(site, ENDLESS):
        worker = busy_worker(site.pid)

    wait_for_end(worker)


def test_a_stalled_client_holds_its_query_back_and_its_hang_up_ends_it(site):
    [*_, web] = site.processes("web")
    before = web.memory_info().rss

    with sent(site, HUGE) as client:
        assert client.getresponse().status == 200
        running = workers(web.pid)
        assert rows_of(site.client.sync(COUNT)) == [(ROWS,)]
        assert web.memory_info().rss < before + 200e6
        client.sock.shutdown(socket.SHUT_RDWR)

    wait_until(lambda: len(alive(running)) < len(running), 10, "its worker to end")


def test_a_crash_fails_one_request_and_a_job_is_run_again(site):
    with ThreadPoolExecutor() as threads:
        reply = threads.submit(Client(site.service.tap).sync, ENDLESS)
        busy_worker(site.pid).send_signal(signal.SIGSEGV)
    job = site.client.start(ENDLESS)
    (first := busy_worker(site.pid)).kill()

    assert reply.result().status_code == 503
    assert "crashed or was killed" in error_of(reply.result())
    second = busy_worker(site.pid)
    assert second != first
    site.client.delete(job)
    wait_for_end(second)


def test_health_and_metrics_tell_of_the_engine_and_its_files(site):
    def health():
        reply = requests.get(f"{site.service.url}/health")
        return reply.status_code, reply.json()["status"], reply.json()["parquet"]

    assert site.client.sync(COUNT).ok
    metrics = requests.get(f"{site.service.url}/metrics", headers={"Authorization": "Bearer token"}).text
    assert 'cosmotap_queries_total{server="duckdb"}' in metrics
    assert 'cosmotap_up{part="parquet"} 1' in metrics
    assert health() == (200, "ok", True)

    (site.home / "parquet").rename(site.home / "unmounted")
    try:
        assert health() == (200, "degraded", False)
        (site.home / "parquet").mkdir()
        assert health() == (200, "degraded", False)
        assert "small.t" in error_of(site.client.sync("SELECT MAX(id) FROM small.t"))
    finally:
        (site.home / "unmounted").replace(site.home / "parquet")


def test_a_download_outlasts_the_signal_that_lets_requests_finish(site):
    reply = site.client.sync(f"{HUGE} WHERE c.id < 20", stream=True, RESPONSEFORMAT="arrow")
    [master, _] = site.processes("web")

    os.killpg(master.pid, signal.SIGTERM)

    assert pa.ipc.open_file(reply.content).read_all().num_rows == 20 * ROWS**2
    site.client.close()


def test_no_process_outlives_a_killed_service(site):
    with sent(site, ENDLESS):
        busy_worker(site.pid)
        processes = family(site.pid)

        site.service.process.kill()

        wait_for_end(*processes)
