"""Real wget and curl, behind a proxy that breaks their first download."""

import shutil
import socket
import socketserver
import subprocess
import threading
from contextlib import ExitStack, contextmanager, suppress
from urllib.parse import urlencode

import pytest
import requests

from tests.running import Service, wait_until

ROWS = 40_000
# Every line is as long as any other, so that two runs join up without a seam.
SHUFFLED = f"SELECT id + 1000000 AS id FROM basic.million WHERE id < {ROWS} ORDER BY RAND()"
IDS = list(range(1_000_000, 1_000_000 + ROWS))
BREAK_AT = 100_000
SYNC = {"LANG": "ADQL", "FORMAT": "csv", "QUERY": SHUFFLED}
AFRESH = {"sync": f"/tap/sync?{urlencode(SYNC)}", "MyDB": f"/MyDB?{urlencode({'action': 'doQuery', 'SQL': SHUFFLED})}"}


@contextmanager
def breaking_once(service, how):
    """Yield the address of a proxy that ends its first connection by "closing" it or by "resetting" it."""
    allowances = iter([BREAK_AT])

    class Relay(socketserver.BaseRequestHandler):
        def handle(self):
            left = next(allowances, 10**9)
            with socket.create_connection(("127.0.0.1", service.port)) as upstream, suppress(OSError):
                upstream.sendall(self.request.recv(1 << 16).replace(b"Keep-Alive", b"close"))
                while left and (data := upstream.recv(min(left, 1 << 16))):
                    self.request.sendall(data)
                    left -= len(data)
            if not left and how == "resetting":
                self.request.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, b"\1" + bytes(7))
                self.request.close()

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Relay) as proxy:
        threading.Thread(target=proxy.serve_forever, args=[0.02]).start()
        try:
            yield f"http://127.0.0.1:{proxy.server_address[1]}"
        finally:
            proxy.shutdown()


def run(program, *arguments):
    found = shutil.which(program) or pytest.skip(f"{program} is not installed")
    patience = ["--waitretry=0", "--tries=3"] if program == "wget" else []
    return subprocess.run([found, *patience, *arguments], capture_output=True, text=True, timeout=100)


def ids_in(file):
    return sorted(int(line) for line in file.read_text().splitlines() if line.isdigit())


@pytest.fixture
def file(tmp_path):
    return tmp_path / "result.csv"


@pytest.mark.parametrize("how", ["closing", "resetting"])
@pytest.mark.parametrize("route", AFRESH)
def test_wget_fails_rather_than_keep_a_part_of_one_run_or_parts_of_two(service, basic, file, route, how):
    with breaking_once(service, how) as proxy:
        broken = run("wget", "-O", file, proxy + AFRESH[route])
        assert broken.returncode != 0
        assert "cannot be resumed" in broken.stderr

        assert run("wget", "-O", file, proxy + AFRESH[route]).returncode == 0
    assert ids_in(file) == IDS


@pytest.mark.parametrize("route", ["result", "shared link"])
def test_wget_resumes_a_stored_result_but_not_one_that_is_being_converted(service, client, file, route):
    job = client.run(SHUFFLED, FORMAT="csv")
    path = (f"{job}/results/result" if route == "result" else client.post(f"{job}/share").text).removeprefix(
        service.url
    )

    with breaking_once(service, "closing") as proxy:
        assert run("wget", "-O", file, f"{proxy}{path}?FORMAT=tsv").returncode != 0
    with breaking_once(service, "closing") as proxy:
        resumed = run("wget", "-O", file, proxy + path)

    assert (resumed.returncode, file.read_bytes()) == (0, client.result(job).content)
    assert "206 Partial" in resumed.stderr
    assert run("wget", "-c", "-O", file, service.url + path).returncode == 0
    file.write_bytes(file.read_bytes()[:1000])
    assert run("curl", "-C", "-", "-o", file, service.url + path).returncode == 0
    assert ids_in(file) == IDS
    file.write_bytes(file.read_bytes() * 2)
    assert run("wget", "-c", "-O", file, service.url + path).returncode != 0


def test_wget_that_accepts_gzip_notices_that_a_stored_result_broke_off(service, client, file):
    path = f"{client.run(SHUFFLED, FORMAT='csv')}/results/result".removeprefix(service.url)

    with breaking_once(service, "closing") as proxy:
        assert run("wget", "--compression=gzip", "-O", file, proxy + path).returncode == 0

    assert ids_in(file) == IDS


@pytest.mark.parametrize(
    "command",
    [
        ("wget", "-c", "-O", "FILE", AFRESH["sync"]),
        ("wget", "-c", "-O", "FILE", "--post-data", urlencode(SYNC), "/tap/sync"),
        ("wget", "-c", "-O", "FILE", "/tap/sync?LANG=ADQL&FORMAT=csv&QUERY=SELECT+1"),
        ("wget", "-c", "-O", "FILE", "/tap/tables"),
        ("curl", "-C", "-", "-o", "FILE", AFRESH["MyDB"]),
        ("curl", "--fail", "-C", "-", "-o", "FILE", "-d", urlencode(SYNC | {"PAD": "x" * 20}), "/tap/sync"),
    ],
)
def test_continuing_a_file_from_a_fresh_reply_fails_and_leaves_it_alone(service, basic, file, command):
    file.write_text(partial := "id\n1000007\n10")

    done = run(*(file if word == "FILE" else word for word in command[:-1]), service.url + command[-1])

    assert done.returncode != 0
    assert file.read_text() == partial


@pytest.mark.parametrize("headers", [{"Range": "bytes=0-"}, {"Range": "bytes=9-", "If-Range": '"earlier"'}])
def test_a_client_that_can_start_again_is_sent_the_whole_reply(service, client, headers):
    reply = client.get(service.url + AFRESH["sync"], headers=headers)

    assert (reply.status_code, sorted(map(int, reply.text.split()[1:]))) == (200, IDS)


def test_one_caller_can_keep_only_twenty_large_replies_waiting_on_the_disk(client):
    def fetch(rows):
        query = f"SELECT '{'x' * 10_000}' AS padding FROM basic.million WHERE id < {rows}"
        parameters = SYNC | {"QUERY": query}
        reply = requests.get(f"{alone.tap}/sync", parameters, headers={"User-Agent": "Wget/1.21"}, stream=True)
        return unread.enter_context(reply)

    with Service("--role", "web", web_processes=1) as alone, ExitStack() as unread:
        replies = [fetch(2500) for _ in range(21)]

        assert [each.status_code for each in replies] == [200] * 20 + [429]
        assert "20 large downloads" in replies[-1].text
        assert fetch(10).ok
        assert len(replies[0].content) == int(replies[0].headers["Content-Length"])
        wait_until(lambda: fetch(2500).ok)
