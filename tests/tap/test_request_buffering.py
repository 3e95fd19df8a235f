import socket
from contextlib import ExitStack
from urllib.parse import urlencode

import pytest

from tapservice.config import get_config
from tests.accounts.people import new_person
from tests.client import rows_of
from tests.tap.fuzzing import exchange

FORM = "application/x-www-form-urlencoded"


def head(path, length, *headers):
    lines = (f"POST {path} HTTP/1.1", "Host: localhost", "Connection: close", *headers, f"Content-Length: {length}")
    return "\r\n".join((*lines, "", "")).encode()


def test_a_request_that_is_cut_off_changes_nothing(service, basic):
    ada = new_person(service)
    ada.client.sync("SELECT id INTO mydb.t FROM basic.t")
    save = urlencode({"LANG": "ADQL", "QUERY": "SELECT id INTO mydb.cut FROM basic.t WHERE id < 3"}).encode()
    headers = f"Authorization: Bearer {ada.token}", f"Content-Type: {FORM}"

    replies = [
        exchange(service.port, head("/tap/load/t", 100, *headers) + b"id\n7\n8\n"),
        exchange(service.port, head("/tap/sync", len(save), *headers) + save.partition(b"+WHERE")[0]),
    ]

    assert all(reply.startswith(b"HTTP/1.1 400") and b"nothing was done" in reply for reply in replies)
    assert [record.table().row_count for record in ada.user.tables.all()] == [3]


def test_slow_senders_hold_no_database_connection(service, client):
    with ExitStack() as stack:
        for _ in range(80):
            sender = stack.enter_context(socket.create_connection(("127.0.0.1", service.port)))
            sender.sendall(head("/tap/sync", 100, f"Content-Type: {FORM}") + b"LANG=")

        assert {client.sync("SELECT * FROM basic.t").status_code for _ in range(20)} == {200}


@pytest.mark.parametrize("path", ["/mydb", "/account/sign-in", "/admin/login/"])
def test_pages_refuse_a_body_past_the_limit_before_they_read_it(service, path):
    reply = exchange(service.port, head(path, get_config().request_bytes + 1))

    assert reply.startswith(b"HTTP/1.1 413")


@pytest.mark.parametrize("charset", ["UTF-8", "ISO-8859-1", "hex"])
def test_a_forms_declared_charset_does_not_matter(client, charset):
    form, headers = {"LANG": "ADQL", "QUERY": "SELECT 'é'"}, {"Content-Type": f"{FORM}; charset={charset}"}

    assert rows_of(client.post(f"{client.tap}/sync", data=form, headers=headers)) == [("é",)]
