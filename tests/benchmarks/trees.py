"""Times joins on synthetic merger trees: as users write them, tuned by hand, and on a tenth of the nodes.

Hand-written forms run on PostgreSQL with none of the compiler's rewrites. NOT IN and pairs within the sum of two radii
are measured in the same way.
"""

import argparse
import math
import os
import tempfile
import time
from contextlib import closing
from pathlib import Path
from unittest.mock import patch

import django
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from psycopg2.errors import QueryCanceled

from tests.ingest.forests import grown_forest

PATIENCE_SECONDS = 20
NOW, THEN = "h.snapnum = 39", "p.snapnum = 20"
BRANCH = "p.treeNodeId BETWEEN h.treeNodeId AND h.mainLeafId"
SUBTREE = "p.treeNodeId BETWEEN h.treeNodeId AND h.lastProgId"
PICKED = "(SELECT TOP 200 * FROM {T} WHERE snapnum = 10 ORDER BY mass DESC)"

# In these, {p} is the table of progenitors, and {on} the range. Each comes with the range that it uses.
QUESTIONS = {
    "mean history": (
        BRANCH,
        f"SELECT p.snapnum, AVG(p.mass) FROM {{T}} h JOIN {{p}} p ON {{on}} WHERE {NOW} GROUP BY 1",
    ),
    "median history": (
        BRANCH,
        f"SELECT p.snapnum, MEDIAN(p.mass) FROM {{T}} h JOIN {{p}} p ON {{on}} WHERE {NOW} GROUP BY 1",
    ),
    "main progenitors at one time": (
        BRANCH,
        f"SELECT COUNT(*), AVG(p.mass / h.mass) FROM {{T}} h JOIN {{p}} p ON {{on}} WHERE {NOW} AND {THEN}",
    ),
    "the same by LEFT JOIN": (
        BRANCH,
        f"SELECT COUNT(*), AVG(p.mass) FROM {{T}} h LEFT JOIN {{p}} p ON {{on}} AND {THEN} WHERE {NOW}",
    ),
    "the same by EXISTS": (
        BRANCH,
        f"SELECT COUNT(*) FROM {{T}} h WHERE {NOW} AND EXISTS (SELECT 1 FROM {{p}} p WHERE {{on}} AND {THEN})",
    ),
    "all progenitors at one time": (
        SUBTREE,
        f"SELECT COUNT(*), SUM(p.mass / h.mass) FROM {{T}} h JOIN {{p}} p ON {{on}} WHERE {NOW} AND {THEN}",
    ),
    "the same for haloes of snapshot 30": (
        SUBTREE,
        f"SELECT COUNT(*), SUM(p.mass / h.mass) FROM {{T}} h JOIN {{p}} p ON {{on}} WHERE h.snapnum = 30 AND {THEN}",
    ),
    "a WITH on both sides": (
        BRANCH,
        "WITH w AS (SELECT * FROM {T} WHERE mass > 2e10) "
        f"SELECT COUNT(*), AVG(p.mass) FROM w h JOIN w p ON {{on}} WHERE {NOW} AND {THEN}",
        f"SELECT COUNT(*), AVG(p.mass) FROM {{T}} h JOIN {{p}} p ON {{on}} WHERE {NOW} AND {THEN} "
        "AND h.mass > 2e10 AND p.mass > 2e10",
    ),
    "a WITH of histories, used twice": (
        BRANCH,
        f"WITH w AS (SELECT h.id, p.snapnum, p.mass FROM {{T}} h JOIN {{p}} p ON {{on}} WHERE {NOW}) "
        "SELECT a.snapnum, AVG(a.mass / b.mass) FROM w a JOIN w b ON a.id = b.id AND a.snapnum = b.snapnum + 1 "
        "GROUP BY 1",
    ),
    "descendants of 200 haloes": (
        SUBTREE,
        f"SELECT h.snapnum, COUNT(*), AVG(h.mass) FROM {PICKED} p JOIN {{T}} h ON {{on}} GROUP BY 1",
    ),
    "their descendants along main branches": (
        BRANCH,
        f"SELECT h.snapnum, COUNT(*), AVG(h.mass) FROM {PICKED} p JOIN {{T}} h ON {{on}} GROUP BY 1",
    ),
}
CLIMB = """
    WITH RECURSIVE up AS (
        (SELECT c_treenodeid AS start, c_descendantid, c_mainleafid, c_snapnum, c_mass FROM {R} WHERE c_snapnum = 10
         ORDER BY c_mass DESC LIMIT 200)
        UNION ALL SELECT start, h.c_descendantid, h.c_mainleafid, h.c_snapnum, h.c_mass
        FROM up JOIN {R} h ON h.c_treenodeid = up.c_descendantid {condition}
    ) SELECT c_snapnum, count(*), avg(c_mass) FROM up GROUP BY 1"""
NEAR = "SELECT COUNT(*) FROM {S}.halos a JOIN {S}.halos b ON sim_distance(a.x, a.y, a.z, b.x, b.y, b.z) < {limit}"
RADII = "(a.Rvir + b.Rvir) / 1000"


def load(simulation, nodes, folder):
    from ingest.pipeline import ingest
    from tests.publishing import publish

    pq.write_table(pa.table(grown_forest(nodes)), file := Path(folder) / f"{simulation}.parquet")
    count = ingest(f"{simulation}.trees", [file], storage="postgres").table.row_count
    rng, halos = np.random.default_rng(3), nodes // 20
    box = 4 * math.cbrt(halos)
    values = {axis: rng.uniform(0, box, halos) for axis in "xyz"}
    values["Rvir"] = 2000 * np.cbrt(np.minimum(1 + rng.pareto(0.9, halos), 1e4) / 1e4)
    publish(f"{simulation}.halos", values, roles={axis: axis for axis in "xyz"}, box_size=box, curve="libhilbert")
    for name in ("members", "bound"):
        publish(f"{simulation}.{name}", {"id": rng.integers(0, 5 * nodes, nodes * 5 // 2)})
    return count


def compiled(adql, rewritten=True):
    from tapservice.adql import compile_query
    from tapservice.adql.dialects.postgres import POSTGRES
    from tapservice.catalog.access import OPERATOR
    from tapservice.catalog.visible import catalog_for

    with patch.object(POSTGRES, "select_rewrites", POSTGRES.select_rewrites if rewritten else []):
        return compile_query(adql, catalog_for(OPERATOR)).sql


def questions(simulation):
    """Yield each question's name, its SQL from the natural query, and the SQL of each hand-written form."""
    from tapservice.catalog.registry import get_table

    table = f"{simulation}.trees"
    for name, (within, natural, *others) in QUESTIONS.items():
        text = (others or [natural])[0]
        ways = {"as it is": (table, within), "root": (table, f"{within} AND p.treeRootId = h.treeRootId")}
        if within == BRANCH:
            ways["leaf"] = table, f"{within} AND p.mainLeafId = h.mainLeafId"
        if PICKED not in natural:
            ways["walk"] = f"LATERAL (SELECT * FROM {table} p WHERE {within} OFFSET 0)", "1 = 1"
        forms = {way: compiled(text.format(T=table, p=p, on=on), False) for way, (p, on) in ways.items()}
        if PICKED in natural:
            condition = "AND h.c_mainleafid >= start" * (within == BRANCH)
            forms["recursion"] = CLIMB.format(R=get_table(simulation, "trees").relation, condition=condition)
        yield name, compiled(natural.format(T=table, p=table, on=within)), forms

    outside = f"SELECT COUNT(*) FROM {simulation}.members m WHERE "
    by_hand = f"NOT EXISTS (SELECT 1 FROM {simulation}.bound b WHERE b.id = m.id)"
    natural = f"id NOT IN (SELECT id FROM {simulation}.bound)"
    yield "NOT IN", compiled(outside + natural), {"NOT EXISTS": compiled(outside + by_hand, False)}
    # By hand, a constant radius is given to the search by key, which is the rewrite that the release had.
    by_hand = NEAR.format(S=simulation, limit=f"4 WHERE sim_distance(a.x, a.y, a.z, b.x, b.y, b.z) < {RADII}")
    yield "pairs within two radii", compiled(NEAR.format(S=simulation, limit=RADII)), {"widest": compiled(by_hand)}


def timed(cursor, sql, patience, repeats):
    """Return the least seconds and the rows, or infinity and None if it takes longer than `patience`."""
    cursor.execute(f"SET statement_timeout = {math.ceil(patience * 1000)}")
    best, rows = math.inf, None
    for _ in range(repeats):
        start = time.perf_counter()
        try:
            cursor.execute(sql)
        except QueryCanceled:
            break
        best, rows = min(best, time.perf_counter() - start), sorted(cursor.fetchall())
    return best, rows


def measure(repeats):
    from tapservice.engine.postgres.connections import connect_reader

    print(f"{'':40}{'seconds':>8}{'by hand':>9} {'form':11}{'ratio':>6}{'a tenth':>9}{'growth':>7}")
    with closing(connect_reader()) as connection, connection.cursor() as cursor:
        for (name, sql, forms), (_, smaller, _) in zip(questions("large"), questions("small"), strict=True):
            ours, answer = timed(cursor, sql, 10 * PATIENCE_SECONDS, repeats)
            tenth, _ = timed(cursor, smaller, PATIENCE_SECONDS, repeats)
            times = {}
            for way, form in forms.items():
                times[way], rows = timed(cursor, form, min(2 * ours + 0.5, PATIENCE_SECONDS), repeats)
                if rows is not None:
                    np.testing.assert_allclose(np.array(answer, float), np.array(rows, float), rtol=1e-6)
            best = min(times, key=times.get)
            figures = f"{ours:8.3f}{times[best]:9.3f} {best:11}{ours / times[best]:6.2f}{tenth:9.3f}{ours / tenth:7.1f}"
            print(f"{name:40}{figures}", flush=True)
    print(
        "Targets for haloes of the last snapshot and for descendants: a ratio of at most 3, and a growth of at most 13."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=2_000_000)
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="cosmotap-bench-") as home:
        os.environ.update(COSMOTAP_HOME=home, DJANGO_SETTINGS_MODULE="tapservice.settings")
        django.setup()
        from tapservice.config import get_config
        from tapservice.embedded.servers import release
        from tapservice.management.setup import prepare

        try:
            prepare()
            large, small = load("large", options.nodes, home), load("small", options.nodes // 10, home)
            print(f"{large:,} nodes, and {small:,}")
            measure(options.repeats)
        finally:
            release(get_config())


if __name__ == "__main__":
    main()
