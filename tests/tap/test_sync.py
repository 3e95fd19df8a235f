import csv
import gzip
import io
import socket
from urllib.parse import urlencode

import pyarrow as pa
import pytest
import pyvo
import requests

from tests.client import error_of, infos, rows_of, statuses, table_of, undated
from tests.running import wait_until
from tests.service_fixtures import AWKWARD_DESCRIPTION, ENDLESS, FAILS_MIDWAY, FORMAT_NAMES

ALL = "SELECT id, n FROM basic.t ORDER BY id"


def test_the_default_result_is_binary2_with_units_and_the_simulations_constants(client):
    reply = client.sync("SELECT * FROM basic.t ORDER BY id")

    table = table_of(reply)
    assert b"<BINARY2>" in reply.content
    assert table["n"].tolist() == [10, None, 25]
    assert table["m"].description == AWKWARD_DESCRIPTION
    assert table["m"].meta["ucd"] == "phys.mass"
    assert b'<PARAM name="h"' in reply.content
    assert b'<PARAM name="box_size"' in reply.content


def test_get_and_post_with_names_in_any_case_give_the_same_bytes(client):
    url = f"{client.tap}/sync"
    replies = [
        client.sync(ALL, RESPONSEFORMAT="csv"),
        client.get(url, params={"lang": "ADQL-2.1", "query": ALL, "FORMAT": "CSV", "REQUEST": "doQuery", "other": "x"}),
        client.post(f"{url}/", files={"Lang": (None, "ADQL"), "Query": (None, ALL), "format": (None, "text/csv")}),
        client.post(url, data=[("LANG", "ADQL"), ("QUERY", ALL), ("FORMAT", "csv"), ("format", "votable")]),
    ]

    assert len({reply.content for reply in replies}) == 1
    assert list(csv.reader(io.StringIO(replies[0].text))) == [["id", "n"], ["1", "10"], ["2", ""], ["3", "25"]]
    assert replies[0].headers["Content-Type"].startswith("text/csv;header=present")


@pytest.mark.parametrize("query", [ALL, "SELECT nothing FROM basic.t"])
def test_the_middleware_adds_no_cookie_and_no_header_of_a_page(client, query):
    form = {"LANG": "ADQL", "QUERY": query}
    bare, with_cookie = (client.post(f"{client.tap}/sync", data=form, cookies=jar) for jar in ({}, {"other": "1"}))

    assert (bare.status_code, undated(bare.content)) == (with_cookie.status_code, undated(with_cookie.content))
    assert {name for name, _ in bare.headers.items() ^ with_cookie.headers.items()} <= {"Date"}
    assert not {"Set-Cookie", "Vary", "X-Frame-Options"} & set(bare.headers)
    assert bare.headers["Content-Security-Policy"] == "default-src 'none'; frame-ancestors 'none'"


def test_pyvo_may_be_given_the_base_url_with_a_final_slash(client):
    service = pyvo.dal.TAPService(f"{client.tap}/")

    assert len(service.run_sync(ALL)) == len(service.run_async(ALL)) == 3


def test_a_requested_media_type_is_echoed(client):
    assert client.sync(ALL, RESPONSEFORMAT="text/xml").headers["Content-Type"] == "text/xml"


@pytest.mark.parametrize(
    ("form", "words"),
    [
        ({"QUERY": ALL}, "LANG is missing"),
        ({"LANG": "SQL", "QUERY": ALL}, "unknown query language"),
        ({"LANG": "ADQL"}, "QUERY is missing"),
        ({"LANG": "ADQL", "QUERY": ALL, "MAXREC": "-1"}, "MAXREC=-1"),
        ({"LANG": "ADQL", "QUERY": ALL, "FORMAT": "xls"}, "no format 'xls'"),
        ({"LANG": "ADQL", "QUERY": ALL, "query": ALL}, "QUERY is given 2 times"),
        ({"LANG": "ADQL", "QUERY": "SELECT '\0'"}, "NUL"),
        ({"LANG": "ADQL", "QUERY": "SELECT ‘a’ FROM basic.t"}, "Syntax error at line 1, column 8"),
        ({"LANG": "ADQL", "QUERY": "SELECT \x01 <b>"}, "Syntax error"),
        ({"LANG": "ADQL", "QUERY": "SELECT id FROM basic.milion"}, "million"),
        ({"LANG": "ADQL", "QUERY": "SELECT 1 / (id - 2) FROM basic.t"}, "NULLIF"),
        ({"LANG": "ADQL", "QUERY": "SELECT (SELECT id FROM basic.t) FROM basic.t"}, "several rows"),
        ({"LANG": "ADQL", "QUERY": "DROP TABLE basic.t"}, "SELECT"),
        ({"LANG": "ADQL", "QUERY": "SELECT * FROM pg_catalog.pg_authid"}, "pg_authid"),
    ],
)
def test_a_bad_request_gets_400_and_a_votable_that_names_the_cause(client, form, words):
    reply = client.post(f"{client.tap}/sync", data=form)

    assert reply.status_code == 400
    assert b'<INFO name="QUERY_STATUS" value="ERROR">' in reply.content
    assert words in error_of(reply)
    assert "cosmotap_data" not in reply.text


@pytest.mark.parametrize(
    ("query", "maxrec", "row_count", "expected"),
    [
        (ALL, 2, 2, ["OK", "OVERFLOW"]),
        (ALL, 3, 3, ["OK"]),
        (ALL, 0, 0, ["OK", "OVERFLOW"]),
        (ALL, 10**30, 3, ["OK"]),
        ("SELECT TOP 2 id, n FROM basic.t", 2, 2, ["OK"]),
        ("SELECT TOP 0 id, n FROM basic.t", 5, 0, ["OK"]),
        ("SELECT id, id AS n FROM basic.million", 70_000, 70_000, ["OK", "OVERFLOW"]),
    ],
)
def test_overflow_is_marked_only_where_maxrec_cut_rows(client, query, maxrec, row_count, expected):
    reply = client.sync(query, MAXREC=maxrec)

    assert table_of(reply).colnames == ["id", "n"]
    assert len(table_of(reply)) == row_count
    assert statuses(reply) == expected


@pytest.mark.parametrize("maxrec", [2, 200_000])
def test_a_cut_csv_is_flagged_in_a_header(client, maxrec):
    reply = client.sync("SELECT id FROM basic.million", MAXREC=maxrec, FORMAT="csv")

    assert reply.headers["X-Query-Status"] == "OVERFLOW"
    assert len(reply.text.splitlines()) == maxrec + 1


@pytest.mark.parametrize(("maxrec", "overflow"), [("", b"false"), (300_000, b"false"), (299_999, b"true")])
def test_arrow_says_in_its_schema_whether_it_was_cut(client, maxrec, overflow):
    query = "SELECT id FROM basic.million WHERE id < 300000"
    client.finish(job := client.start(query, MAXREC=maxrec, FORMAT="arrow"))

    tables = [
        pa.ipc.open_stream(client.sync(query, MAXREC=maxrec, FORMAT="arrows").content).read_all(),
        pa.ipc.open_file(client.get(f"{job}/results/result").content).read_all(),
        pa.ipc.open_stream(client.get(f"{job}/results/result?FORMAT=arrows").content).read_all(),
    ]

    assert [(len(each), each.schema.metadata[b"overflow"]) for each in tables] == [(maxrec or 300_000, overflow)] * 3


@pytest.mark.parametrize("format", FORMAT_NAMES)
def test_a_failure_after_rows_have_gone_out_never_looks_like_success(client, format):
    with pytest.raises(requests.RequestException):
        client.sync(FAILS_MIDWAY, FORMAT=format).raise_for_status()


def raw_get(service, version, **parameters):
    with socket.create_connection(("127.0.0.1", service.port)) as connection:
        query = urlencode({"LANG": "ADQL", **parameters})
        connection.sendall(f"GET /tap/sync?{query} HTTP/{version}\r\nHost: test\r\n\r\n".encode())
        return connection.makefile("rb").read()


def test_a_votable_that_fails_midway_says_why_and_lacks_its_last_chunk(service, basic):
    sent = raw_get(service, "1.1", QUERY=FAILS_MIDWAY)

    assert sent.startswith(b"HTTP/1.1 200")
    assert sent.count(b"<VOTABLE") == 1
    assert sent.index(b"</TABLE>") < sent.index(b'value="ERROR"') < sent.index(b"Division by zero")
    assert not sent.endswith(b"0\r\n\r\n")


def test_an_http_1_0_client_cannot_see_a_broken_stream_so_it_gets_the_error_first(service, basic):
    assert raw_get(service, "1.0", QUERY=FAILS_MIDWAY, FORMAT="csv").startswith(b"HTTP/1.0 400 Division by zero")


@pytest.mark.parametrize("query", [ENDLESS, "SELECT a.id FROM basic.million AS a, basic.million AS b"])
def test_a_client_that_hangs_up_ends_its_query(service, basic, running_queries, query):
    with socket.create_connection(("127.0.0.1", service.port)) as connection:
        path = "/tap/sync?" + urlencode({"LANG": "ADQL", "QUERY": query})
        connection.sendall(f"GET {path} HTTP/1.1\r\nHost: test\r\n\r\n".encode())
        wait_until(running_queries, what="the query to start")

    wait_until(lambda: not running_queries(), 20, "the query to end")


def test_a_million_rows_arrive_whole_and_compressed_if_the_client_accepts_that(client):
    query = "SELECT id FROM basic.million"
    packed = client.sync(query, FORMAT="csv", stream=True)
    text = gzip.decompress(packed.raw.read())
    client.headers["Accept-Encoding"] = "gzip;q=0"
    plain = client.sync(query, FORMAT="csv")

    assert "Content-Encoding" not in plain.headers
    assert plain.content == text
    assert sorted(map(int, text.split()[1:])) == list(range(1_000_000))


def test_a_get_may_list_twenty_thousand_ids(client):
    ids = ", ".join(map(str, range(2, 20_002)))
    query = {"LANG": "ADQL", "QUERY": f"SELECT id FROM basic.t WHERE id IN ({ids}) ORDER BY id"}

    assert rows_of(client.get(f"{client.tap}/sync", params=query)) == [(2,), (3,)]


def test_warnings_travel_in_the_votable(client):
    [(value, text)] = infos(client.sync("SELECT n / id AS ratio FROM basic.t").content, "warning")

    assert "integer" in (value + text).lower()


def test_pages_on_other_sites_may_query_without_cookies(client):
    preflight = client.options(f"{client.tap}/sync", headers={"Origin": "http://elsewhere.example"})

    assert "Authorization" in preflight.headers["Access-Control-Allow-Headers"]
    assert client.sync(ALL).headers["Access-Control-Allow-Origin"] == "*"
    assert "Access-Control-Allow-Credentials" not in preflight.headers


def test_the_wget_route_answers_in_millenniums_csv(service, client):
    def ask(sql):
        return client.get(f"{service.url}/MyDB", params={"action": "doQuery", "SQL": sql})

    lines = ask("select id, n from basic..t order by id").text.splitlines()
    failure = ask("select nn from basic..t")

    assert lines[0] == lines[-1] == "#OK"
    assert [line for line in lines if not line.startswith("#")] == ["id,n", "1,10", "2,", "3,25"]
    assert failure.status_code == 400
    assert failure.text.startswith("#ERROR")
    assert "nn" in failure.reason
