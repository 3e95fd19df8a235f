"""The service chooses indexes for the few, and scans for the many."""

from dataclasses import replace

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from ingest.pipeline import ingest
from tapservice import adql, store
from tapservice.catalog.access import OPERATOR
from tapservice.catalog.visible import catalog_for
from tapservice.config import Config
from tapservice.engine import executors
from tapservice.engine.estimates import Cost
from tapservice.engine.execution import plan_query, run_query
from tapservice.engine.executors import Executor
from tapservice.errors import QueryError
from tapservice.metadata import Catalog
from tapservice.metadata.storage import DualStorage, ParquetStorage
from tests.engine.conftest import PARTICLES
from tests.ingest.forests import grown_forest

NEAR = "sim_in_sphere(p.x, p.y, p.z, h.x, h.y, h.z, 1) = 1"
APART, RADIUS = "sim_distance(p.x, p.y, p.z, h.x, h.y, h.z)", "POWER(h.mass / 1e13, 1.0 / 3)"
BRANCH = "p.treeNodeId BETWEEN h.treeNodeId AND h.mainLeafId"
FEW = [
    "SELECT * FROM dual WHERE id = 7",
    "SELECT * FROM dual WHERE 7 = id OR id = 9 OR id IN (11, 12)",
    "SELECT * FROM dual WHERE id BETWEEN 1000 AND 1100",
    "SET @id = (SELECT MIN(id) FROM warm) SELECT * FROM dual WHERE id = @id",
    "SELECT * FROM dual WHERE x BETWEEN 1 AND 3 AND y BETWEEN 1 AND 3 AND z > 50 AND z < 52",
    "SELECT * FROM dual WHERE ABS(x - 5) < 1 AND ABS(y - 5) < 1 AND ABS(z - 5) < 1",
    "SELECT * FROM dual WHERE snapnum = 1 AND sim_in_sphere(x, y, z, 0, 0, 0, 2) = 1",
    "SELECT * FROM (SELECT id, sim_distance(x, y, z, 1, 2, 3) AS r FROM dual) s WHERE r < 1",
    "SELECT * FROM dual WHERE mass > 1e16",
    "SELECT TOP 100 * FROM dual",
    "SELECT TOP 100 * FROM dual WHERE snapnum = 2 AND explain > 0",
    "SELECT TOP 100 * FROM dual WHERE snapnum = 2 ORDER BY mass DESC",
    "SELECT MIN(mass), MAX(id) FROM dual",
    "WITH w AS (SELECT * FROM dual) SELECT * FROM w a, w b WHERE a.id = 1 AND b.id = 2",
    "SELECT * FROM (SELECT id, x FROM dual UNION ALL SELECT id, y FROM dual) u WHERE id = 7",
    "SELECT * FROM (SELECT id, COUNT(*) AS n FROM dual GROUP BY id) g WHERE id = 7",
    "SELECT * FROM warm h JOIN dual p USING (id) WHERE h.mass > 1e13",
    "SELECT * FROM dual WHERE id IN (SELECT TOP 20 id FROM warm)",
    "SELECT (SELECT x FROM dual p WHERE p.id = h.id) FROM warm h WHERE h.id < 50",
    "SELECT id FROM warm WHERE id < 50 AND EXISTS (SELECT 1 FROM dual)",
    "SELECT * FROM dual p JOIN vast v USING (id) WHERE p.mass > 1e16",
    "SELECT COUNT(*) FROM dual p JOIN vast v USING (id) WHERE p.snapnum = 1 AND p.mass > 1e15",
    f"SELECT * FROM warm h JOIN dual p ON {NEAR} WHERE h.id = 7 AND p.snapnum = 1",
    f"SELECT * FROM warm h JOIN dual p ON {APART} / {RADIUS} < 1 WHERE h.id < 20 AND p.snapnum = 1",
    f"SELECT p.* FROM trees h JOIN trees p ON {BRANCH} WHERE h.treeNodeId = 7",
    f"SELECT h.* FROM trees h JOIN trees p ON {BRANCH} WHERE p.treeNodeId = 7",
    "SELECT * FROM trees WHERE treeNodeId BETWEEN 1000 AND 1200",
    "SELECT COUNT(*) FROM vast",
    "SELECT COUNT(*) FROM warm h JOIN dual p ON p.mass BETWEEN 0.999 * h.mass AND 1.001 * h.mass",
    "SELECT * FROM dual h LEFT JOIN dual p ON p.id = h.id + 1 AND p.explain = 3 WHERE h.mass > 1e15",
    "SELECT * FROM warm h JOIN dual p ON p.id = h.id OR p.mass = h.mass",
    "SELECT (SELECT TOP 1 id FROM dual p WHERE p.mass > h.mass ORDER BY mass) FROM warm h",
    "SELECT p.x FROM warm h, LATERAL (SELECT TOP 1 id FROM dual WHERE id = h.id) l JOIN dual p ON p.id = l.id",
]
MANY = [
    "SELECT FLOOR(LOG10(mass) * 10) AS m, COUNT(*) FROM dual GROUP BY m ORDER BY m",
    "SELECT AVG(x) FROM dual WHERE snapnum = 1",
    "SELECT AVG(x) FROM dual JOIN redshifts USING (snapnum) WHERE zred = 0",
    "SELECT TOP 200000 * FROM dual",
    "SELECT TOP 10 * FROM dual ORDER BY explain",
    "SELECT TOP 10 * FROM dual WHERE explain = 3.25",
    "SELECT * FROM dual WHERE id + 0 = 7",
    "SELECT * FROM dual WHERE id = 7 OR explain > 1000",
    "SELECT * FROM dual WHERE mass > 1e12",
    "SELECT * FROM dual WHERE sim_in_sphere(x, y, z, 0, 0, 0, 30) = 1",
    "SELECT COUNT(*) FROM dual WHERE z BETWEEN 1 AND 3",
    "SELECT * FROM dual WHERE id = 7 AND mass > (SELECT AVG(mass) FROM dual)",
    "SELECT COUNT(*) FROM dual a JOIN dual b USING (id)",
    f"SELECT h.id, COUNT(*) FROM warm h JOIN dual p ON {NEAR} WHERE p.snapnum = 1 GROUP BY h.id",
    f"SELECT p.snapnum, AVG(p.mass) FROM trees h JOIN trees p ON {BRANCH} WHERE h.snapnum = 39 GROUP BY 1",
    f"SELECT (SELECT MAX(p.mass) FROM trees p WHERE {BRANCH}) FROM trees h WHERE h.snapnum = 39",
    f"SELECT COUNT(*) FROM dual h WHERE NOT EXISTS (SELECT 1 FROM dual p WHERE {NEAR} AND p.snapnum = h.snapnum)",
    f"SELECT * FROM warm h JOIN dual p ON {APART} / {RADIUS} < 1 WHERE h.mass > 1e13 AND p.snapnum = 1",
    "SELECT * FROM cold WHERE id = 7",
    "SELECT * FROM cold JOIN vast USING (id)",
]


@pytest.fixture(scope="module")
def large(mixed, tmp_path_factory):
    """Small tables that claim many more rows. Their histograms give the same shares."""
    pq.write_table(pa.table(grown_forest(5000)), file := tmp_path_factory.mktemp("trees") / "trees.parquet")
    trees = ingest("chosen.trees", [file]).table
    store.drop("chosen")  # only its description is needed
    catalog = catalog_for(OPERATOR)
    dual, warm, cold, redshifts = (catalog.table("mixed", name) for name in ("dual", "warm", "cold", "redshifts"))
    tables = [
        replace(dual, row_count=3_000_000),
        replace(warm, name="vast", row_count=100_000_000),
        replace(trees, schema="mixed", row_count=2_000_000, storage=DualStorage(trees.postgres, ParquetStorage())),
    ]
    return Catalog([catalog.simulation("mixed")], [*tables, warm, cold, redshifts])


@pytest.mark.parametrize(
    ("text", "engine"), [*((each, "postgres") for each in FEW), *((each, "duckdb") for each in MANY)]
)
def test_the_engine_suits_the_query(large, text, engine):
    assert plan_query(text, large).executor.name == engine


def test_postgres_answers_what_duckdb_was_chosen_for_and_refuses(large):
    text = "SELECT COUNT(CAST(IIF(mass > 0, 'Jan 14 2021', '') AS TIMESTAMP)) FROM dual"  # a spelling of PostgreSQL's
    assert plan_query(text, large).executor.name == "duckdb"

    with run_query(text, large, seconds=60) as result:
        assert (result.engine, [batch[0].to_pylist() for batch in result.batches]) == ("postgres", [[PARTICLES]])
    with pytest.raises(QueryError, match="Jan 14 2021"), run_query(text, large, seconds=60, engine="duckdb"):
        pass


def test_a_fault_of_the_query_is_reported_when_both_engines_have_met_it(large):
    text = "SELECT SUM(1 / (mass - mass)) FROM dual"
    assert plan_query(text, large).executor.name == "duckdb"

    with pytest.raises(QueryError, match="Division by zero"), run_query(text, large, seconds=60):
        pass


def test_a_row_limit_makes_a_download_small(large):
    assert plan_query("SELECT * FROM dual", large, max_rows=100).executor.name == "postgres"


def test_an_engine_that_must_first_be_started_gets_only_long_queries(large):
    short, long = "SELECT AVG(x) FROM dual WHERE snapnum = 1", "SELECT COUNT(*) FROM dual a JOIN dual b USING (id)"

    assert [plan_query(each, large, is_cold=True).executor.name for each in (short, long)] == ["postgres", "duckdb"]


def test_a_query_without_parquet_is_not_even_estimated(large, monkeypatch):
    monkeypatch.delattr(executors, "workload_of")

    assert plan_query("SELECT AVG(x) FROM vast", large).executor.name == "postgres"


def test_a_machine_without_the_files_leaves_tables_in_both_to_postgres(large, monkeypatch):
    monkeypatch.setattr(Config, "parquet_folder", None)

    assert plan_query(MANY[0], large).executor.name == "postgres"


def test_a_third_engine_gets_the_queries_for_which_it_is_quickest(large, monkeypatch):
    class Cluster(Executor):
        name, dialect = "spark", adql.POSTGRES

        def can_serve(self, query):
            return all(table.in_parquet for table in query.tables)

        def cost(self, workload):
            return Cost(100, {})

    installed = (*executors.executors(), Cluster())
    monkeypatch.setattr(executors, "executors", lambda: installed)

    assert plan_query(MANY[0], large).executor.name == "duckdb"
    assert plan_query(MANY[0], large, engine="spark").executor.name == "spark"
    assert plan_query("SELECT MAX(a.x * b.x) FROM dual a, dual b", large).executor.name == "spark"
