from contextlib import closing

import numpy as np
import pyarrow as pa
import pytest

from tapservice.adql import compile_query
from tapservice.catalog.access import OPERATOR
from tapservice.catalog.visible import catalog_for
from tapservice.engine.postgres.connections import connect_reader
from tests.publishing import publish


def plan_of(adql):
    with closing(connect_reader()) as connection, connection.cursor() as cursor:
        cursor.execute(f"EXPLAIN {compile_query(adql, catalog_for(OPERATOR)).sql}")
        return "\n".join(line for (line,) in cursor.fetchall())


@pytest.mark.parametrize("bin", ["FLOOR(v * 10)", "sim_bin(v, 0.1)", "ROUND(v - 0.05, 1)"])
def test_a_histogram_of_a_large_table_is_shared_among_workers_and_counts_every_row_once(basic, query, bin):
    adql = f"SELECT {bin} AS b, COUNT(*) AS n FROM basic.million WHERE id >= 10 GROUP BY b ORDER BY b"
    values = query("SELECT v FROM basic.million WHERE id >= 10")["v"].to_numpy()

    assert "Partial HashAggregate" in plan_of(adql)
    assert query(adql)["n"].to_pylist() == np.bincount((values * 10).astype(int)).tolist()


def test_the_largest_of_a_column_with_nulls_come_from_its_index_once_a_filter_excludes_those(database, query):
    masses = np.arange(20_000.0)
    publish("gappy.t", {"m": pa.array(masses, mask=masses % 7 == 0)}, indexes=(("m",),))
    filtered, bare = (
        "SELECT TOP 2 m FROM gappy.t WHERE m > 0 ORDER BY m DESC",
        "SELECT TOP 2 m FROM gappy.t ORDER BY m DESC",
    )

    assert "Scan Backward" in plan_of(filtered)
    assert query(filtered)["m"].to_pylist() == query(bare)["m"].to_pylist() == [19_998, 19_997]
