"""Uploads that would take far more than they weigh, at the default limits."""

import http.client
import re
import time
from contextlib import closing, contextmanager, suppress

import psutil
import pyarrow as pa
import pytest
import requests
from django.db import connection

from tests.accounts.people import new_person
from tests.client import error_of, rows_of
from tests.running import wait_until
from tests.tap import swelling
from tests.tap.fuzzing import DEFINITION
from tests.tap.swelling import CELLS, COUNT

STORED = "pass the limit of 2,000 MB once stored"


def send(client, content, query=COUNT, **parameters):
    return client.sync(query, {"p": content}, UPLOAD="u,param:p", **parameters)


def slow_to_read():
    """It is within the limits, and takes most of a minute."""
    return swelling.votable('datatype="int"', "TABLEDATA", (b"<TR><TD>1</TD></TR>", 40_000_000))


def family(service):
    return psutil.Process(service.process.pid).children(recursive=True)


def cpu_seconds(service, during):
    def used():
        found = {}
        for process in family(service):
            with suppress(psutil.Error):
                found[process.pid] = sum(process.cpu_times()[:2])
        return found

    before = used()
    time.sleep(during)
    return sum(seconds - before.get(pid, 0) for pid, seconds in used().items())


def comes_to_rest(service):
    return wait_until(lambda: cpu_seconds(service, 0.5) < 0.04, 5, "the work to stop")


@contextmanager
def leaving(service, request):
    """Send a request, and hang up after the block."""
    prepared = request.prepare()
    with closing(http.client.HTTPConnection("127.0.0.1", service.port)) as client:
        client.request("POST", prepared.path_url, prepared.body, prepared.headers)
        yield


def sync_request(service, content):
    form = {"LANG": "ADQL", "QUERY": COUNT, "UPLOAD": "u,param:p"}
    return requests.Request("POST", f"{service.tap}/sync", data=form, files={"p": content})


@pytest.mark.parametrize("format", ["Parquet", "FITS"])
def test_a_small_file_of_very_many_rows_is_refused_by_what_it_would_take(client, format):
    content = swelling.parquet_rows(100) if format == "Parquet" else swelling.fits("B", 1, 100_000_000)
    assert len(content) < 1_000_000

    message = error_of(send(client, content))

    assert message.startswith("the upload u: it has 100,000,000 rows")
    assert STORED in message


@pytest.mark.parametrize("format", CELLS)
def test_a_long_cell_is_taken_and_a_longer_one_refused(client, format):
    assert re.search("limit of 10 MB for a cell|line of over 4 MB", error_of(send(client, CELLS[format](12_000_000))))
    assert rows_of(send(client, CELLS[format](3_000_000))) == [(1,)]


def test_a_text_file_of_many_columns_is_within_the_limit_of_memory(client):
    lines = [",".join(f"c{n}" for n in range(1500)), *[",".join(["1.5"] * 1500)] * 400, ""]

    assert rows_of(send(client, "\n".join(lines).encode())) == [(400,)]


def test_a_parquet_file_of_many_distinct_texts_is_within_the_limit_of_memory(client):
    content = swelling.parquet([f"{n:0400}" for n in range(1_000_000)])

    assert rows_of(send(client, content, "SELECT COUNT(*), MAX(x) FROM TAP_UPLOAD.u")) == [
        (1_000_000, f"{999_999:0400}")
    ]


def test_jobs_and_mydb_have_the_same_limits(service, client):
    ada, rows, cell = new_person(service).client, swelling.parquet_rows(70), CELLS["TABLEDATA"](12_000_000)
    ada.put(f"{ada.tap}/tables/mydb.t", DEFINITION)

    for content, words in ((rows, STORED), (cell, "10 MB for a cell")):
        assert words in client.field(client.run(COUNT, files={"p": content}, UPLOAD="u,param:p"), "message")
        assert words in ada.post(f"{ada.tap}/load/mydb.t", content).text


def test_what_swells_only_inside_a_library_is_stopped_and_costs_the_service_no_memory(service, client):
    """A NULL of fixed width takes no room in the file, and its whole width once it is read."""
    content = swelling.parquet(pa.nulls(1, pa.binary(5_000_000)), 300)
    assert rows_of(send(client, "x\n1\n")) == [(1,)]
    web = [process for process in family(service) if "tapservice.server.gunicorn_adapter" in process.cmdline()]
    before = {process: process.memory_info().rss for process in web}

    assert "limit of 1,000 MB of memory" in error_of(send(client, content))

    assert max(process.memory_info().rss - size for process, size in before.items()) < 30e6


def test_a_description_cannot_be_of_any_length(client):
    content = swelling.votable(f'datatype="int" ucd="{"x" * 20_000}"', "TABLEDATA", b"<TR><TD>1</TD></TR>")

    assert "column 1 pass the limit of 10,000 characters" in error_of(send(client, content))


def test_reading_counts_towards_the_time_limit(service, client):
    hurried, content = new_person(service).limit(sync_seconds=1).client, slow_to_read()

    assert "not stored within the time limit of 1 s. Run it as a job" in error_of(send(hurried, content))
    job = client.run(COUNT, files={"p": content}, UPLOAD="u,param:p", EXECUTIONDURATION=1)
    assert "not stored within the time limit of 1 s" in client.field(job, "message")
    assert comes_to_rest(service)


@pytest.mark.parametrize("route", ["sync", "mydb"])
def test_reading_stops_when_the_client_leaves(service, basic, route):
    request = sync_request(service, slow_to_read())
    if route == "mydb":
        (ada := new_person(service).client).put(f"{ada.tap}/tables/mydb.t", DEFINITION)
        request = requests.Request("POST", f"{ada.tap}/load/mydb.t", ada.headers, data=slow_to_read())

    with leaving(service, request):
        wait_until(lambda: cpu_seconds(service, 0.5) > 0.1, what="the reading to begin")

    assert comes_to_rest(service)


def test_storing_stops_when_the_client_leaves(service, basic):
    def rows_copied():
        with connection.cursor() as cursor:
            cursor.execute("SELECT tuples_processed FROM pg_stat_progress_copy WHERE command = 'COPY FROM'")
            return sum(count for (count,) in cursor.fetchall())

    with leaving(service, sync_request(service, swelling.parquet_rows(10))):
        wait_until(rows_copied, what="the storing to begin")

    assert max(iter(rows_copied, 0), default=0) < 5_000_000


def test_uploads_are_read_again_after_their_helper_was_killed(service, client):
    assert send(client, "x\n1\n").ok
    helpers = [process for process in family(service) if "tapservice.jobs.upload_parser" in process.cmdline()]
    for process in helpers:
        with suppress(psutil.NoSuchProcess):
            process.kill()
    wait_until(lambda: all(not each.is_running() or each.status() == psutil.STATUS_ZOMBIE for each in helpers))

    assert helpers
    assert rows_of(send(client, "x\n1\n")) == [(1,)]
