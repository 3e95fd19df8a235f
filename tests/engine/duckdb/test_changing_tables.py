"""Tables that are replaced, converted, dropped or damaged under a query."""

import numpy as np
import pytest
import requests

from tapservice import store
from tapservice.catalog import registry
from tapservice.catalog.access import OPERATOR
from tapservice.catalog.visible import catalog_for
from tapservice.config import get_config
from tapservice.engine.execution import TimeLimit, execute, plan_query
from tapservice.engine.executors import StaleCatalogError
from tapservice.errors import CosmotapError
from tapservice.metadata import ParquetStorage, PostgresStorage
from tests.client import Client, error_of
from tests.engine.duckdb.workers import COUNT, rows, start
from tests.publishing import publish
from tests.running import wait_until


def publish_ids(ids, storage=None, **more):
    return publish("shifting.t", {"id": ids, **more}, storage=storage or ParquetStorage())


def folder_of(table):
    return get_config().parquet_folder / table.parquet.parts[0]


def wait_until_swept(table):
    def is_swept():
        store.sweep(grace_seconds=0)
        return not folder_of(table).exists()

    wait_until(is_swept, 10, "the old files to go")


@pytest.fixture(autouse=True)
def _dropped():
    yield
    if registry.get_simulation("shifting"):
        store.drop("shifting")


@pytest.fixture
def damaged(pooled):
    """A table with one wrong byte in its last rows, so that many come before the error."""
    ids = np.random.default_rng(2).integers(0, 2**62, 3_000_000)
    table = publish_ids(ids)
    file = sorted(each for each in folder_of(table).rglob("*.parquet") if each.stat().st_size > 10**6)[-1]
    content = bytearray(file.read_bytes())
    content[-100_000] ^= 1
    file.chmod(0o600)
    file.write_bytes(content)
    return table, file


@pytest.mark.parametrize(
    "change",
    [
        lambda: publish_ids([-1]),
        lambda: list(store.convert("shifting", "t", "postgres")),
        lambda: store.drop("shifting"),
    ],
    ids=["replaced", "converted", "dropped"],
)
def test_a_query_under_way_reads_the_whole_of_its_table_and_then_lets_the_files_go(change):
    old = publish_ids(np.arange(100_000))
    # The table is scanned last, and DuckDB cannot run so far ahead.
    adql = "SELECT -1 AS id FROM pooled.many AS m, pooled.few AS f UNION ALL SELECT id FROM shifting.t"

    with start(adql) as result:
        change()
        store.sweep(grace_seconds=0)
        found = np.concatenate([batch["id"].to_numpy() for batch in result.batches])

    assert np.array_equal(found[found >= 0], np.arange(100_000))
    wait_until_swept(old)


@pytest.mark.parametrize(
    ("storage", "prefix"),
    [(ParquetStorage(), ""), (PostgresStorage(""), ""), (ParquetStorage(), "EXPLAIN")],
    ids=["parquet", "postgres", "explained"],
)
def test_a_table_that_went_after_the_query_was_compiled_makes_the_catalogue_stale(storage, prefix):
    publish_ids(np.arange(10), storage)
    plan = plan_query(f"{prefix} SELECT MAX(MOD(id, 7)) FROM shifting.t", catalog_for(OPERATOR), engine="duckdb")
    publish_ids([5])
    store.sweep(grace_seconds=0)

    with pytest.raises(StaleCatalogError), execute(plan, TimeLimit(60)):
        pass


def test_an_idle_worker_keeps_no_files_of_a_query_that_stopped_early_or_failed(damaged):
    assert len(rows("SELECT TOP 2 id FROM shifting.t")) == 2
    with pytest.raises(CosmotapError, match=r"shifting\.t is damaged"):
        rows("SELECT MAX(MOD(id, 7)) FROM shifting.t")

    store.drop("shifting")

    wait_until_swept(damaged[0])
    assert rows(COUNT) == [(8,)]


def test_damage_is_an_error_that_names_the_table_and_never_a_short_result(damaged, service):
    with Client(service.tap) as client:
        reply = client.sync("SELECT MAX(MOD(id, 7)) FROM shifting.t")
        job = client.run("SELECT id FROM shifting.t", RESPONSEFORMAT="fits")
        with pytest.raises(requests.exceptions.ChunkedEncodingError):
            client.sync("SELECT id FROM shifting.t", RESPONSEFORMAT="csv")

        assert (reply.status_code, client.phase(job)) == (500, "ERROR")
        assert error_of(reply) == client.field(job, "message")
    assert error_of(reply).startswith("shifting.t is damaged")
    assert f"ERROR tapservice.store.parquet.errors A file of shifting.t is damaged or cannot be read: {damaged[1]}" in (
        service.log()
    )
