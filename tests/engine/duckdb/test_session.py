"""What a worker's DuckDB may do, and what it knows of a stream."""

import json
import re

import duckdb
import pyarrow as pa
import pytest

from tapservice.engine.duckdb.arrow_source import Stream, register_counted
from tapservice.engine.duckdb.messages import SessionLimits
from tapservice.engine.duckdb.session import open_session


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    with open_session(SessionLimits(10**8, 10**8, 2), tmp_path_factory.mktemp("spill")) as opened:
        yield opened


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT * FROM read_text('{0}/own.csv')",
        "SELECT * FROM '{0}/own.csv'",
        "SELECT * FROM glob('{0}/*')",
        "COPY (SELECT 1) TO '{0}/new.csv'",
        "ATTACH '{0}/new.db'",
        "LOAD '{0}/own.duckdb_extension'",
        "SET memory_limit = '100GB'",
        "SET max_temp_directory_size = '100GB'",
        "SET enable_external_access = true",
        "RESET lock_configuration",
    ],
)
def test_a_session_can_reach_no_file_and_change_no_setting(session, tmp_path, sql):
    (tmp_path / "own.csv").write_text("a\n1\n")

    with session.cursor() as cursor, pytest.raises(duckdb.Error, match=r"disabled|locked"):
        cursor.execute(sql.format(tmp_path)).fetchall()

    assert [each.name for each in tmp_path.iterdir()] == ["own.csv"]


def test_a_session_cannot_read_pythons_variables(session):
    variable = pa.table({"a": [1]})  # noqa: F841

    with session.cursor() as cursor, pytest.raises(duckdb.CatalogException):
        cursor.execute("SELECT * FROM variable")


def test_a_stream_has_its_row_count_and_can_be_read_again(session):
    batch = pa.record_batch({"a": [1, 2], "b": [10, 20]})

    with session.cursor() as cursor:
        register_counted(cursor, "s", Stream(batch.schema, lambda: [batch], []), 123_456_789_000_000)
        [(_, plan)] = cursor.sql("EXPLAIN SELECT a + 1 FROM s WHERE b > 0").fetchall()
        sums = [cursor.sql(f"SELECT {each} FROM s").fetchall()[0][0] for each in ("SUM(b)", "SUM(a)", "COUNT(*)")]

    assert "123456789000000" in re.sub(r"\W", "", plan)
    assert sums == [30, 3, 2]


@pytest.mark.parametrize("tables", ["few JOIN many", "many JOIN few"])
def test_a_join_builds_its_hash_table_on_the_smaller_stream(session, tables):
    batch = pa.record_batch({"a": [1, 2]})

    with session.cursor() as cursor:
        for name, count in (("few", 1000), ("many", 10**9)):
            register_counted(cursor, name, Stream(batch.schema, lambda: [batch], []), count)
        [(_, plan)] = cursor.sql(f"EXPLAIN (FORMAT JSON) SELECT a FROM {tables} USING (a)").fetchall()

    [step] = json.loads(plan)
    while step["name"] != "HASH_JOIN":
        [step] = step["children"]
    assert int(step["extra_info"]["Estimated Cardinality"]) < 2 * 10**9
    assert ['"1000000000"' in json.dumps(side) for side in step["children"]] == [True, False]
