"""Times each result format, against a bare binary COPY through psql. The table is synthetic."""

import argparse
import shutil
import subprocess
import time
from contextlib import closing

import psycopg2

from tapservice.config import get_config
from tapservice.db.copy_out import stream_batches
from tapservice.embedded.servers import database_url
from tapservice.formats import pgcopy
from tapservice.formats.rows import Result
from tapservice.formats.writers import find_format
from tapservice.metadata import Column, DataType

NAMES = ("votable", "fits", "parquet", "arrow", "hdf5", "votable/td", "csv", "json")
COLUMNS = (
    Column("id", DataType.BIGINT),
    *(Column(f"n{number}", DataType.INTEGER) for number in range(3)),
    *(Column(f"x{number}", DataType.DOUBLE, "Mpc/'littleh'", description="A coordinate") for number in range(16)),
)
SELECT = "SELECT * FROM results_benchmark"


def best_seconds(work, repeat):
    seconds = []
    for _ in range(repeat):
        start = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - start)
    return min(seconds)


def compare(url, connection, names, repeat):
    def copy():
        command = [shutil.which("psql"), "-X", url, "-c", f"COPY ({SELECT}) TO STDOUT (FORMAT binary)"]
        subprocess.run(command, stdout=subprocess.DEVNULL, check=True)

    def write(name, batches):
        return sum(map(len, find_format(name).write(Result(COLUMNS, batches, may_overflow=False))))

    batches = list(stream_batches(connection, SELECT, COLUMNS))
    row = b"".join(pgcopy.encode(Result(COLUMNS, [batches[0][:1]])))
    messages = [row.removesuffix(pgcopy.TRAILER), pgcopy.TRAILER]
    print(f"{'format':<12}{'psql, s':>9}{'whole, s':>10}{'ratio':>7}{'writer, s':>11}{'one row, ms':>13}")
    for name in names:
        floor = best_seconds(copy, repeat)
        whole = best_seconds(lambda name=name: write(name, stream_batches(connection, SELECT, COLUMNS)), repeat)
        alone = best_seconds(lambda name=name: write(name, batches), repeat)
        one = best_seconds(lambda name=name: write(name, [pgcopy.decode(COLUMNS, messages)]), 50)
        print(f"{name:<12}{floor:9.2f}{whole:10.2f}{whole / floor:7.2f}{alone:11.2f}{1000 * one:13.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=200_000)
    parser.add_argument("--repeat", type=int, default=3)
    parser.add_argument("--formats", nargs="+", default=NAMES)
    arguments = parser.parse_args()
    definitions = ", ".join(f"{column.name} {column.sql_type}" for column in COLUMNS)
    values = ["n", *["(random() * 1e5)::integer"] * 3, *["round(random() * 1e7) / 1e4"] * 16]
    url = database_url(get_config())
    with closing(psycopg2.connect(url)) as connection, connection.cursor() as cursor:
        connection.autocommit = True
        cursor.execute(f"CREATE UNLOGGED TABLE results_benchmark ({definitions})")
        try:
            rows = f"SELECT {', '.join(values)} FROM generate_series(1, {arguments.rows}) AS n"
            cursor.execute(f"INSERT INTO results_benchmark {rows}")
            compare(url, connection, arguments.formats, arguments.repeat)
        finally:
            cursor.execute("DROP TABLE results_benchmark")


if __name__ == "__main__":
    main()
