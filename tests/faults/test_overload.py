import base64
import os
import select
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from urllib.parse import urlencode, urlsplit

import pytest

from tests.client import Client, rows_of
from tests.faults.site import COUNT, ENDLESS, HUGE, ROWS, Site
from tests.running import wait_until

SOAK_ROUNDS = int(os.environ.get("SOAK_ROUNDS", "25"))
DOWNLOAD = "/tap/sync?" + urlencode({"LANG": "ADQL", "QUERY": HUGE})
ELSEWHERE = {"X-Forwarded-For": "192.0.2.1"}  # only a label, which the service takes for another caller


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    with Site(tmp_path_factory.mktemp("overload"), sync_seconds=300, proxies=1) as running:
        yield running


def ask_and_stall(site, stack, path, count, headers=None):
    """Send requests whose replies nobody reads, and return their sockets."""
    lines = [f"GET {path} HTTP/1.1", "Host: test", *map(": ".join, (headers or {}).items())]
    sockets = [stack.enter_context(socket.create_connection(("127.0.0.1", site.service.port))) for _ in range(count)]
    for each in sockets:
        each.settimeout(120)
        each.sendall("\r\n".join([*lines, "", ""]).encode())
    return sockets


def status_of(connection):
    head = connection.recv(2000).decode("latin-1")
    return int(head.split()[1]), "Retry-After: " in head


def answered(sockets, count):
    """Wait until that many of the sockets have a reply, and return those."""
    poller = select.poll()
    for each in sockets:
        poller.register(each, select.POLLIN)
    wait_until(lambda: len(poller.poll(0)) >= count, 30, "replies")
    ready = dict(poller.poll(0))
    return [each for each in sockets if each.fileno() in ready]


def test_short_queries_answer_beside_waiters_stalled_downloads_and_heavy_jobs(site):
    client, pending = site.client, site.client.create(COUNT)
    heavy = [client.start(ENDLESS) for _ in range(10)]
    with ExitStack() as stack:
        waiters = ask_and_stall(site, stack, f"{urlsplit(pending).path}?WAIT=-1", 200)
        assert {status_of(each) for each in ask_and_stall(site, stack, DOWNLOAD, 20)} == {(200, False)}

        assert all(rows_of(client.sync(COUNT)) == [(ROWS,)] for _ in range(20))

        assert {status_of(each) for each in ask_and_stall(site, stack, DOWNLOAD, 6)} == {(429, True)}
        others = [ask_and_stall(site, stack, DOWNLOAD, 1, {"X-Forwarded-For": f"192.0.2.{n}"})[0] for n in range(6)]
        assert sorted(map(status_of, others)) == [(200, False)] * 4 + [(503, True)] * 2
        assert rows_of(client.sync(COUNT)) == [(ROWS,)]
        client.post(f"{pending}/phase", data={"PHASE": "ABORT"})
        assert {status_of(each) for each in waiters} == {(200, False)}
    for job in heavy:
        client.delete(job)


def test_a_classroom_behind_one_address_gets_no_errors(site):
    with ExitStack() as stack:
        with site.hold_queries():
            pupils = ask_and_stall(site, stack, "/tap/sync?" + urlencode({"LANG": "ADQL", "QUERY": COUNT}), 16)
            site.wait_for_blocked(16)
        pupils += ask_and_stall(site, stack, "/tap/sync?" + urlencode({"LANG": "ADQL", "QUERY": COUNT}), 100)

        assert set(map(status_of, pupils)) == {(200, False)}


def test_one_callers_waiters_leave_slots_for_others_and_free_theirs_when_they_hang_up(site):
    job = site.client.create(COUNT)
    with ExitStack() as stack:
        waiters = ask_and_stall(site, stack, f"{urlsplit(job).path}?WAIT=-1", 220)

        assert [status_of(each) for each in answered(waiters, 20)] == [(429, True)] * 20
        assert site.client.get(f"{job}?WAIT=0", headers=ELSEWHERE).ok
    wait_until(lambda: site.client.get(f"{job}?WAIT=0").ok, 20, "a slot")


def test_one_callers_slow_requests_leave_threads_for_others(site):
    with ExitStack() as stack:
        senders = ask_and_stall(site, stack, "/tap/sync", 300, {"Content-Length": "10"})

        assert {status_of(each) for each in answered(senders, 60)} == {(429, True)}
        assert site.client.get(f"{site.client.tap}/tables", headers=ELSEWHERE, timeout=30).ok
    wait_until(lambda: site.client.sync(COUNT).ok, 20, "a thread")


def test_clients_that_linger_after_their_last_reply_hold_up_nobody_and_are_dropped(site):
    def open_sockets():
        return {each.raddr for process in site.processes("web") for each in process.net_connections()}

    with ExitStack() as stack:
        lingerers = ask_and_stall(site, stack, "/tap", 100, {"Connection": "close"})
        assert set(map(status_of, lingerers)) == {(200, False)}

        assert Client(site.client.tap).get(site.client.tap, timeout=30).ok
        wait_until(lambda: not open_sockets() & {each.getsockname() for each in lingerers}, 30, "them to be dropped")


def test_one_users_uploads_and_writes_wait_for_each_other_and_not_anothers(site):
    greedy, modest = site.new_user("greedy"), site.new_user("modest")
    upload = {"files": {"p": "x\n1\n"}, "UPLOAD": "u,param:p"}
    for number, options in enumerate(({}, upload)):
        with ThreadPoolExecutor(10) as pool, site.hold_writes("greedy"):
            saves = [pool.submit(greedy.sync, f"SELECT 1 INTO mydb.t{number}_{n}", **options) for n in range(10)]
            site.wait_for_blocked(6)

            assert modest.sync(f"SELECT 1 INTO mydb.t{number}", **options).ok
            assert len(site.wait_for_blocked()) == 6
        assert all(each.result().ok for each in saves)


def test_a_flood_of_passwords_is_turned_away_without_queueing(site):
    guess = {"Authorization": f"Basic {base64.b64encode(b'nobody:guess').decode()}"}
    with ExitStack() as stack:
        # The first guess stops where its failure is counted, and the others queue behind it.
        with site.holding("LOCK cosmotap_service.accounts_tally IN SHARE MODE"):
            guessers = ask_and_stall(site, stack, "/tap", 80, guess)
            answered(guessers, 80 - 24)
        assert site.client.get(site.client.tap, headers=ELSEWHERE, auth=("somebody", "typo")).status_code == 401
        replies = [each.recv(2000).decode() for each in guessers]

    refused = [reply for reply in replies if not reply.startswith("HTTP/1.1 401")]
    assert len(refused) == 80 - 5
    assert all(reply.startswith("HTTP/1.1 429") and "Retry-After: " in reply for reply in refused)
    assert sum("24 sign-ins under way" in reply for reply in refused) == 80 - 24


def test_a_caller_can_have_100_000_jobs_and_their_list_reads_only_what_it_shows(site):
    client = site.client
    site.ask("TRUNCATE cosmotap_service.jobs_job CASCADE")
    job = client.run("SELEKT")
    site.copy_row("jobs_job", "true", 99_999, "'id', md5(n::text), 'created', now() - n * interval '1 s'")
    assert "100,000 jobs, which is the limit" in client.post(f"{client.tap}/async").text

    listed = client.delete(job)

    assert listed.text.count("<uws:jobref ") == 1000
    assert listed.url == f"{client.tap}/async?LAST=1000"
    assert "Only the newest 1000" in listed.text
    assert client.phase(client.run(COUNT)) == "COMPLETED"
    site.ask("TRUNCATE cosmotap_service.jobs_job CASCADE")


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
