from contextlib import ExitStack

import pytest
from astropy.table import Table

from tapservice.catalog.access import OPERATOR
from tapservice.catalog.visible import catalog_for
from tapservice.engine.execution import run_query
from tapservice.errors import LimitError, UnavailableError
from tests.running import wait_until
from tests.service_fixtures import FAILS_MIDWAY

LONG = "SELECT * FROM basic.million"


def test_a_reader_that_stalls_loses_its_backend_at_the_time_limit(basic, running_queries):
    with run_query(LONG, catalog_for(OPERATOR), seconds=2) as result:
        wait_until(lambda: not running_queries(), 20, "the backend to be freed")

        with pytest.raises(LimitError, match="time limit"):
            list(result.batches)


def test_long_downloads_leave_slots_for_short_queries(basic, query):
    with ExitStack() as downloads:
        for _ in range(24):
            downloads.enter_context(run_query(LONG, catalog_for(OPERATOR), seconds=120))

        with pytest.raises(UnavailableError, match="busy with long queries"):
            query(LONG)
        assert query("SELECT id FROM basic.t").num_rows == 3
    assert query(LONG).num_rows == 1_000_000


def test_the_command_prints_csv_and_keeps_warnings_apart(basic, cosmotap):
    done = cosmotap("query", "SELECT n / id AS r FROM basic.t ORDER BY id", max_rows=2)

    assert done.stdout.splitlines()[:2] == ["r", "10"]
    assert len(done.stdout.splitlines()) == 3
    assert "integer" in done.stderr.lower()
    assert "cut at the limit of 2 rows" in done.stderr


def test_the_command_writes_a_file_only_if_it_is_whole(basic, cosmotap, tmp_path):
    file = tmp_path / "result.fits"
    cosmotap("query", "SELECT id FROM basic.t ORDER BY id", "-o", file)

    failed = cosmotap("query", FAILS_MIDWAY, "-o", file, check=False)

    assert failed.returncode == 1
    assert "Division by zero" in failed.stderr
    assert list(tmp_path.iterdir()) == [file]
    assert Table.read(file)["id"].tolist() == [1, 2, 3]
