"""Times the compiler, and its guarded arithmetic against plain PostgreSQL.

Run `python -m tests.benchmarks.compiling`, with COSMOTAP_HOME set to a scratch folder.
"""

import os
import time
from collections.abc import Callable
from contextlib import closing

import django

from tapservice.adql import compile_query
from tapservice.metadata import Catalog, Column, DataType, Distribution, Table

ROWS = 2_000_000
NAMES = ["m", "x", *(f"v{number}" for number in range(34))]
SPREAD = Distribution(minimum=1, maximum=100, nulls=0, counts=(ROWS,), low=1, high=100)  # as loading would record it
COLUMNS = (
    Column("id", DataType.BIGINT, sql_name="id"),
    *(Column(name, DataType.REAL, sql_name=name, distribution=SPREAD if name == "m" else None) for name in NAMES),
)
CATALOG = Catalog(tables=(Table("sim", "halos", COLUMNS, relation="halos"),))
COMPILED = {
    "look-up by id": "SELECT id, m, x FROM sim.halos WHERE id = 12345",
    "look-up of 37 columns": "SELECT * FROM sim.halos WHERE id = 12345",
    "list of 20,000 ids": f"SELECT m FROM sim.halos WHERE id IN ({', '.join(map(str, range(20_000)))})",
}
COMPUTED = {
    "mass function": "SELECT FLOOR(LOG10(m) / 0.25), COUNT(*) FROM halos GROUP BY 1",
    "the same on a column that may hold zeros": "SELECT FLOOR(LOG10(x) / 0.25), COUNT(*) FROM halos GROUP BY 1",
    "roots and powers": "SELECT AVG(SQRT(m) * POWER(x, 1.5) * EXP(-x)) FROM halos",
}


def best_seconds(work: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def main() -> None:
    os.environ["DJANGO_SETTINGS_MODULE"] = "tapservice.settings"
    django.setup()
    from tapservice.db.connections import connect
    from tapservice.management.setup import prepare

    prepare()
    with closing(connect()) as connection, connection.cursor() as cursor:
        values = ", ".join(f"(1 + random() * 99)::real AS {name}" for name in NAMES)
        cursor.execute(f"CREATE TEMP TABLE halos AS SELECT id::bigint, {values} FROM generate_series(1, {ROWS}) id")
        cursor.execute("CREATE INDEX ON halos (id); ANALYZE halos; SET jit = off")

        def run_seconds(sql: str, repeats: int) -> float:
            return best_seconds(lambda: cursor.execute(sql), repeats)

        for name, adql in COMPILED.items():
            repeats = 200 if len(adql) < 100 else 3
            ours = best_seconds(lambda adql=adql: compile_query(adql, CATALOG), repeats)
            floor = run_seconds(compile_query(adql, CATALOG).sql, repeats)
            print(f"{name}: compiles in {ours * 1e3:.2f} ms, {ours / floor:.1f} times what PostgreSQL takes to run it")
        for name, text in COMPUTED.items():
            ours, plain = run_seconds(compile_query(text, CATALOG).sql, 5), run_seconds(text, 5)
            print(f"{name}: {ours:.2f} s for {ROWS:,} rows, {ours / plain:.2f} times the same text as plain SQL")


if __name__ == "__main__":
    main()
