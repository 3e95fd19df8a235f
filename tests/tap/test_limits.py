"""The operator's limits, on a service of their own."""

import gzip

import pytest

from tests.client import Client, error_of, rows_of, statuses
from tests.running import Service, run_cosmotap

ALL = "SELECT * FROM small.t"
CROSS = "SELECT MAX(a.id + b.id + c.id + d.id) FROM small.t AS a, small.t AS b, small.t AS c, small.t AS d"
COUNT = {"query": "SELECT COUNT(*) FROM TAP_UPLOAD.u", "UPLOAD": "u,param:p"}


@pytest.fixture(scope="module")
def limited(tmp_path_factory):
    home = tmp_path_factory.mktemp("limited")
    (home / "t.csv").write_text("\n".join(["id", *map(str, range(1000)), ""]))
    (home / "cosmotap.toml").write_text("max_rows = 2\nupload_mb = 0.1\nsync_seconds = 50\n")
    run_cosmotap("ingest", "small.t", home / "t.csv", home=home)
    with Service(home=home, sync_seconds=1, web_processes=1) as service, Client(service.tap) as client:
        yield client


def test_the_operators_row_limit_is_declared_and_marked_and_cannot_be_raised(limited):
    for reply in (limited.sync(ALL), limited.sync(ALL, MAXREC=50), limited.result(limited.run(ALL))):
        assert len(rows_of(reply)) == 2
        assert statuses(reply) == ["OK", "OVERFLOW"]
    assert limited.document(f"{limited.tap}/capabilities").findtext(".//outputLimit/hard") == "2"


def test_a_sync_query_that_runs_out_of_time_is_an_error_that_points_to_jobs(limited):
    assert "time limit of 1 s. Run it as a job" in error_of(limited.sync(CROSS))


def test_an_upload_just_within_the_limit_loads(limited):
    assert rows_of(limited.sync(files={"p": "x\n" + "1\n" * 49_999}, **COUNT)) == [(49_999,)]


@pytest.mark.parametrize("size", [100_001, 30_000_000])
def test_an_upload_past_the_limit_is_refused(limited, size):
    reply = limited.sync(files={"p": b"1" * size}, **COUNT)

    assert reply.status_code == 413
    assert "limit of 0.1 MB" in error_of(reply)


def test_a_small_upload_that_unpacks_to_a_huge_one_is_refused(limited):
    reply = limited.sync(files={"p": gzip.compress(b"x\n" + b"1\n" * 40_000_000)}, **COUNT)

    assert reply.status_code == 400
    assert "MB" in error_of(reply)


def test_parameters_past_their_limit_are_refused(limited):
    assert limited.sync("SELECT 1" + " " * 8_050_000).status_code == 413
