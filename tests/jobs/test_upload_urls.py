"""The guard on uploads by URL, tried only on a loopback server of the test's own and a stubbed resolver."""

import io
import socket
import threading
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from tapservice.config import Config
from tapservice.errors import InputError, LimitError
from tapservice.jobs.upload_urls import fetch, is_allowed

ALLOWING = Config(home="/", upload_networks="127.0.0.1/32", upload_mb=0.1, upload_seconds=1)


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.seen.append(self.path)
        targets = {
            "/moved": "/table?v=1",
            "/loop": "/loop",
            "/inside": f"http://inside.test:{self.server.server_port}/x",
        }
        self.send_response(302 if self.path in targets else 404 if self.path == "/missing" else 200)
        self.send_header("Location", targets.get(self.path, ""))
        if self.path == "/short":
            self.send_header("Content-Length", "100")
        self.end_headers()
        with suppress(OSError):
            self.wfile.write(b"x" * 200_000 if self.path == "/large" else b"id\n1\n")
            for _ in range(50 if self.path == "/trickle" else 0):
                time.sleep(0.1)
                self.wfile.write(b"1\n")

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    addresses = {"files.test": ["127.0.0.1"], "inside.test": ["127.0.0.2"], "both.test": ["127.0.0.1", "127.0.0.2"]}

    def resolve(host, port, **_):
        return [(socket.AF_INET, socket.SOCK_STREAM, 0, "", (address, port)) for address in addresses[host]]

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as running:
        running.seen = []
        threading.Thread(target=running.serve_forever, args=(0.01,)).start()
        monkeypatch.setattr(socket, "getaddrinfo", resolve)
        yield running
        running.shutdown()


def get(server, path, host="files.test", config=ALLOWING):
    fetch(f"http://{host}:{server.server_port}{path}", target := io.BytesIO(), config)
    return target.getvalue()


def test_a_file_on_an_allowed_network_is_fetched_through_redirects(server):
    assert get(server, "/moved") == b"id\n1\n"
    assert server.seen == ["/moved", "/table?v=1"]


def test_a_private_address_is_refused_before_any_request(server):
    with pytest.raises(InputError, match="private address"):
        get(server, "/table", config=Config(home="/"))
    with pytest.raises(InputError, match="private address"):
        get(server, "/table", host="both.test")
    assert server.seen == []


@pytest.mark.parametrize(
    ("path", "error", "words"),
    [
        ("/inside", InputError, "private address"),
        ("/loop", InputError, "redirects more than"),
        ("/missing", InputError, "answered 404"),
        ("/short", InputError, "ended early"),
        ("/large", LimitError, "larger than the limit of 0.1 MB"),
        ("/trickle", LimitError, "within 1 s"),
    ],
)
def test_a_fetch_that_goes_wrong_says_how(server, path, error, words):
    with pytest.raises(error, match=words):
        get(server, path)


def test_a_fetch_ends_when_its_watch_raises(server):
    def watch():
        if server.seen:
            raise LimitError("the client left")

    with pytest.raises(LimitError, match="the client left"):
        fetch(f"http://files.test:{server.server_port}/trickle", target := io.BytesIO(), ALLOWING, watch)
    assert target.getvalue().count(b"1") < 8


@pytest.mark.parametrize("address", ["127.0.0.9", "::1", "::ffff:127.0.0.9", "64:ff9b::7f00:9", "2002:7f00:9::"])
def test_loopback_is_private_in_every_spelling(address):
    assert not is_allowed(address, ALLOWING)
