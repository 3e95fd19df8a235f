import os
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from urllib.parse import urlencode, urlsplit

import pytest

from tests.client import Client, rows_of
from tests.faults.site import ENDLESS, HUGE, ROWS, Site
from tests.running import wait_until

SOAK_ROUNDS = int(os.environ.get("SOAK_ROUNDS", "25"))
COUNT = "SELECT COUNT(*) FROM small.t"
DOWNLOAD = "/tap/sync?" + urlencode({"LANG": "ADQL", "QUERY": HUGE})


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with Site(tmp_path_factory.mktemp("overload"), sync_seconds=300) as running:
        yield running


def ask_and_stall(site, stack, path, count):
    """Send requests whose replies nobody reads, and return their sockets."""
    sockets = [stack.enter_context(socket.create_connection(("127.0.0.1", site.service.port))) for _ in range(count)]
    for each in sockets:
        each.sendall(f"GET {path} HTTP/1.1\r\nHost: test\r\n\r\n".encode())
    return sockets


def status_of(connection):
    head = connection.recv(2000).decode("latin-1")
    return int(head.split()[1]), "Retry-After: " in head


def test_short_queries_answer_beside_waiters_stalled_downloads_and_heavy_jobs(site):
    client, pending = site.client, site.client.create(COUNT)
    heavy = [client.start(ENDLESS) for _ in range(10)]
    with ExitStack() as stack:
        waiters = ask_and_stall(site, stack, f"{urlsplit(pending).path}?WAIT=-1", 200)
        assert {status_of(each) for each in ask_and_stall(site, stack, DOWNLOAD, 20)} == {(200, False)}

        assert all(rows_of(client.sync(COUNT)) == [(ROWS,)] for _ in range(20))

        beyond = {status_of(each) for each in ask_and_stall(site, stack, DOWNLOAD, 12)}
        assert beyond == {(200, False), (503, True)}
        assert rows_of(client.sync(COUNT)) == [(ROWS,)]
        client.post(f"{pending}/phase", data={"PHASE": "ABORT"})
        assert {status_of(each) for each in waiters} == {(200, False)}
    for job in heavy:
        client.delete(job)


def test_the_job_list_reads_only_what_it_shows_of_100_000_jobs(site):
    client = site.client
    job = client.create(COUNT)
    site.ask(
        """INSERT INTO cosmotap_service.jobs_job
        SELECT copy.* FROM cosmotap_service.jobs_job job, generate_series(1, 100000) n, jsonb_populate_record(
            job, jsonb_build_object('id', md5(n::text), 'created', now() - n * interval '1 s')
        ) copy WHERE job.id = %s;
        ANALYZE cosmotap_service.jobs_job""",
        job[-32:],
    )

    listed = client.delete(job)

    assert listed.text.count("<uws:jobref ") == 1000
    assert "Only the newest 1000" in listed.text
    assert client.phase(client.run(COUNT)) == "COMPLETED"
    site.ask("TRUNCATE cosmotap_service.jobs_job")


def test_memory_connections_and_files_stay_level(site):
    def mixed_work(_):
        with Client(site.service.tap) as client:
            assert client.sync(COUNT).ok
            assert not client.sync("SELECT 1 / (id - 5) FROM small.t").ok
            assert client.sync("SELECT * FROM TAP_UPLOAD.u", files={"p": "x\n1\n"}, UPLOAD="u,param:p").ok
            client.sync(HUGE, stream=True).close()
            job = client.run(COUNT)
            assert client.result(job).ok
            client.delete(job)

    def use_after(rounds):
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(mixed_work, range(rounds)))
        busy = "SELECT COUNT(*) FROM pg_stat_activity WHERE usename LIKE '%reader' AND state <> 'idle'"
        wait_until(lambda: site.ask(busy) == [(0,)], what="the queries to end")
        processes = site.processes("web") + site.processes("worker")
        return {
            "megabytes": sum(each.memory_info().rss for each in processes) // 10**6,
            "files": sum(each.num_fds() for each in processes),
            "connections": site.ask("SELECT COUNT(*) FROM pg_stat_activity")[0][0],
        }

    warm, later = use_after(max(10, SOAK_ROUNDS // 4)), use_after(SOAK_ROUNDS)

    print(warm, later)
    # A leak of one descriptor or connection in each round would pass these margins.
    assert later["files"] < warm["files"] + 20
    assert later["connections"] < warm["connections"] + 15
    assert later["megabytes"] < 1.5 * warm["megabytes"]
