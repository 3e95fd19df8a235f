"""The first executor that can serve a query runs it, and limits on rows and time apply whichever that is."""

import time
from contextlib import ExitStack

import pyarrow as pa
import pytest

from tapservice.adql.dialects.postgres import POSTGRES
from tapservice.catalog.access import OPERATOR
from tapservice.catalog.visible import catalog_for
from tapservice.engine import executors
from tapservice.engine.execution import TimeLimit, execute, plan_query, run_query
from tapservice.engine.executors import Executor, ServerStatus
from tapservice.engine.postgres import executor as postgres
from tapservice.engine.postgres.connections import PRIMARY
from tapservice.errors import LimitError, QueryError, UnavailableError
from tapservice.metadata import Catalog, Column, DataType, Simulation, Table
from tapservice.utils.semaphore import FairSemaphore
from tests.service_fixtures import ENDLESS, FAILS_MIDWAY

QUERY = "SELECT id FROM basic.t"


class ListExecutor(Executor):
    """A second engine, which serves basic.t from a list of batches. None stands for a wait past the deadline."""

    name = "list"
    dialect = POSTGRES
    batches = ([7, 8], [9, 10])
    is_running = False

    def can_serve(self, query):
        return [table.qualified_name for table in query.tables] == ["basic.t"]

    def run(self, query, deadline, check_cancelled):
        self.is_running = True
        try:
            for ids in self.batches:
                if ids is None:
                    raise TimeoutError
                yield pa.record_batch({"id": ids}), ids is self.batches[-1]
        finally:
            self.is_running = False

    def server_statuses(self):
        return [ServerStatus("list", "local", True)]


@pytest.fixture
def second(basic, monkeypatch):
    installed = (ListExecutor(), *executors.executors())
    monkeypatch.setattr(executors, "executors", lambda: installed)
    return installed[0]


def ids_of(result):
    return [each for batch in result.batches for each in batch["id"].to_pylist()]


def test_a_query_goes_to_the_first_executor_that_can_serve_it(second):
    with run_query(QUERY, catalog_for(OPERATOR), seconds=60) as result:
        assert ids_of(result) == [7, 8, 9, 10]
    with run_query(
        f"{QUERY} WHERE id IN (SELECT 2 FROM TAP_SCHEMA.tables)", catalog_for(OPERATOR), seconds=60
    ) as result:
        assert ids_of(result) == [2]
    assert executors.server_statuses() == [("list", "local", True)]


def test_the_row_limit_cuts_any_executors_result(second):
    with run_query(QUERY, catalog_for(OPERATOR), seconds=60, max_rows=3) as result:
        assert (result.is_whole, result.overflowed) == (False, False)
        assert ids_of(result) == [7, 8, 9]
        assert (result.is_whole, result.overflowed, result.row_count) == (True, True, 3)


def test_any_executors_timeout_names_the_time_limit(second):
    second.batches = ([7], None)

    with run_query(QUERY, catalog_for(OPERATOR), seconds=60) as result, pytest.raises(LimitError, match="of 60 s"):
        ids_of(result)


def test_a_result_that_is_left_unread_is_cancelled(second):
    with run_query(QUERY, catalog_for(OPERATOR), seconds=60):
        assert second.is_running
    assert not second.is_running


def test_a_table_that_no_executor_can_read_is_named(database):
    catalog = Catalog([Simulation("s")], [Table("s", "nowhere", (Column("id", DataType.BIGINT),))])

    with pytest.raises(QueryError, match=r"No engine of this service can read s\.nowhere"):
        plan_query("SELECT id FROM s.nowhere", catalog)


@pytest.mark.parametrize("table", ["t", "million"])
def test_postgres_frees_the_connection_once_the_last_rows_have_arrived(basic, table):
    with run_query(f"SELECT * FROM basic.{table}", catalog_for(OPERATOR), seconds=60) as result:
        in_use = [PRIMARY.pool.in_use for _ in result.batches]

    assert in_use == [1] * (len(in_use) - 1) + [0]
    assert (len(in_use) > 1) == (table == "million")


@pytest.fixture
def one_long_slot(basic, monkeypatch):
    """Leave the primary a single slot for long queries, which a query needs as soon as it has to wait."""
    monkeypatch.setattr(PRIMARY, "long_slots", FairSemaphore("long queries", 1, reserve=0))
    monkeypatch.setattr(postgres, "SHORT_QUERY_SECONDS", 0)
    return PRIMARY.long_slots


@pytest.mark.parametrize(
    ("text", "seconds", "cancel_after", "error"),
    [
        (ENDLESS, 0.7, 60, LimitError),
        (ENDLESS, 60, 0.7, InterruptedError),
        (FAILS_MIDWAY, 60, 60, QueryError),
    ],
    ids=["late", "cancelled", "failed midway"],
)
def test_a_query_that_ends_early_frees_its_connection_and_slot(one_long_slot, text, seconds, cancel_after, error):
    plan, started = plan_query(text, catalog_for(OPERATOR)), time.monotonic()

    def check_cancelled():
        if time.monotonic() - started > cancel_after:
            raise InterruptedError

    with pytest.raises(error), execute(plan, TimeLimit(seconds), check_cancelled) as result:
        list(result.batches)

    with one_long_slot.held():
        assert PRIMARY.pool.in_use == 0


def test_a_long_query_that_finds_no_slot_frees_its_connection(one_long_slot):
    text, catalog = "SELECT * FROM basic.million", catalog_for(OPERATOR)

    with ExitStack() as downloads:
        downloads.enter_context(run_query(text, catalog, seconds=60))
        with pytest.raises(UnavailableError, match="busy with long queries"):
            downloads.enter_context(run_query(text, catalog, seconds=60))
        assert PRIMARY.pool.in_use == 1

    with one_long_slot.held():
        assert PRIMARY.pool.in_use == 0
