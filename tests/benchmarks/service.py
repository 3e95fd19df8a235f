"""Times the service on synthetic rows in PostgreSQL, against a bare COPY, a smaller table and a recursive query."""

import argparse
import http.client
import statistics
import subprocess
import tempfile
import threading
import time
from contextlib import closing
from functools import partial
from pathlib import Path
from urllib.parse import urlencode

import numpy as np
import psutil
import psycopg2
import pyarrow as pa
import pyarrow.parquet as pq

from tapservice.config import Config
from tapservice.embedded.servers import database_address
from tests.running import Service, run_cosmotap

DEPTH = 10
NODES = 2**DEPTH - 1
GREAT_DEPTH = 14
TREE_STEP = 10**8


def forest(trees, side, rng, depth=DEPTH):
    """Complete binary trees at random places."""
    nodes = 2**depth - 1
    rank = np.tile(np.arange(1, nodes + 1), trees)
    first = np.repeat(np.arange(trees) * nodes, nodes)
    return {
        "id": first + rank,
        "desc_id": np.where(rank > 1, first + rank // 2, -1),
        "snapnum": depth - np.log2(rank).astype(np.int16),
        "Mvir": 1e14 / rank,
        **{axis: rng.uniform(0, side, rank.size).astype(np.float32) for axis in "xyz"},
    }


def load(home, name, columns, *options):
    pq.write_table(pa.table(columns), file := home / "rows.parquet")
    run_cosmotap("ingest", f"{name}.bench", file, *options, "--storage", "postgres", home=home)


def fetch(connection, query):
    connection.request("GET", f"/tap/sync?{urlencode({'LANG': 'ADQL', 'QUERY': query})}")
    response, buffer = connection.getresponse(), bytearray(1 << 20)
    assert response.status == 200, response.read()
    while response.readinto(buffer):
        pass


def medians(*works, repeat):
    """Time the works in turn, so that they meet the same load. Each is given the number of its round."""
    seconds = [[] for _ in works]
    for number in range(repeat):
        for work, taken in zip(works, seconds, strict=True):
            start = time.perf_counter()
            work(number)
            taken.append(time.perf_counter() - start)
    return [statistics.median(taken) for taken in seconds]


def report(what, first, second, target):
    print(f"{what:<58}{1000 * first:>10.2f}{1000 * second:>10.2f}{first / second:>8.2f}  {target}")


def stored(cursor, name):
    """Return a table's relation, and its columns' names in PostgreSQL."""
    cursor.execute("SELECT spec FROM cosmotap_service.catalog_tablerecord WHERE spec->>'schema' = %s", [name])
    [(spec,)] = cursor.fetchall()
    return spec["storage"]["relation"], {column["name"]: column["sql_name"] for column in spec["columns"]}


def compare_download(web, url, cursor):
    copy = ["psql", "-X", url, "-c", f"COPY {stored(cursor, 'wide')[0]} TO STDOUT (FORMAT binary)"]
    ours, floor = medians(
        lambda _: fetch(web, "SELECT * FROM wide.bench"),
        lambda _: subprocess.run(copy, stdout=subprocess.DEVNULL, check=True),
        repeat=7,
    )
    report("BINARY2 download, and COPY through psql", ours, floor, "at most 1.5")


def compare_sizes(web, trees):
    queries = {
        "Look-up": lambda n, scale: f"SELECT * FROM t{scale}.bench WHERE id = {1 + n * 7919 * scale % (trees * NODES)}",
        "Sphere": lambda n, scale: (
            f"SELECT * FROM t{scale}.bench WHERE snapnum = 1 AND sim_in_sphere(x, y, z, {n}, {3 * n}, 50, 30) = 1"
        ),
        "Subtree": lambda n, scale: (
            f"SELECT p.* FROM t{scale}.bench h JOIN t{scale}.bench p ON p.treeNodeId BETWEEN h.treeNodeId "
            f"AND h.lastProgId WHERE h.treeNodeId = {(1 + n * 7 * scale % trees) * TREE_STEP}"
        ),
    }
    for name, query in queries.items():
        works = [lambda n, scale=scale, query=query: fetch(web, query(n, scale)) for scale in (10, 1)]
        report(f"{name} in a table ten times larger, and in the first", *medians(*works, repeat=100), "under 1.5")


def compare_subtrees(cursor, name, trees, nodes):
    table, names = stored(cursor, name)
    node, last, own, parent, mass = (names[each] for each in ("treeNodeId", "lastProgId", "id", "desc_id", "Mvir"))
    recursive = (
        f"WITH RECURSIVE s AS (SELECT * FROM {table} WHERE {node} = %(root)s "
        f"UNION ALL SELECT p.* FROM s JOIN {table} p ON p.{parent} = s.{own}) SELECT SUM({mass}) FROM s"
    )
    joined = (
        f"SELECT SUM(p.{mass}) FROM {table} h JOIN {table} p ON p.{node} BETWEEN h.{node} AND h.{last} "
        f"WHERE h.{node} = %(root)s"
    )
    known = f"SELECT SUM({mass}) FROM {table} WHERE {node} BETWEEN %(root)s AND %(last)s"

    def read(sql, number):
        root = (1 + 7 * number % trees) * TREE_STEP
        cursor.execute(sql, {"root": root, "last": root + nodes - 1})

    slow, *quick = medians(*(partial(read, sql) for sql in (recursive, joined, known)), repeat=100)
    for how, seconds in zip(("in a join", "on known ends"), quick, strict=True):
        report(f"Subtree of {nodes} by recursion, and BETWEEN {how}", slow, seconds, "over 10")


def peak_megabytes(service, web, query):
    """Return the most memory that the service's largest web process holds during a download."""
    family = psutil.Process(service.process.pid).children(recursive=True)
    processes = [each for each in family if "tapservice.server.gunicorn_adapter" in each.cmdline()]
    download, peak = threading.Thread(target=fetch, args=(web, query)), 0
    download.start()
    while download.is_alive():
        peak = max(peak, *(each.memory_info().rss for each in processes))
        time.sleep(0.02)
    return peak / 1e6


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    rows, rng = parser.parse_args().rows, np.random.default_rng(1)
    trees = rows // NODES
    with tempfile.TemporaryDirectory() as folder, Service(home=(home := Path(folder))) as service:
        load(home, "wide", {"id": np.arange(rows), **{f"v{n}": rng.random(rows) for n in range(19)}})
        for scale in (1, 10):
            side = 1000 * scale ** (1 / 3)
            load(home, f"t{scale}", forest(scale * trees, side, rng), "--box-size", side)
        great_trees = rows // 2**GREAT_DEPTH
        load(home, "great", forest(great_trees, 1000, rng, GREAT_DEPTH), "--box-size", 1000)
        url, web = database_address(Config(home=home)), http.client.HTTPConnection("127.0.0.1", service.port)
        with closing(psycopg2.connect(url)) as connection, connection.cursor() as cursor:
            print(f"{'':<58}{'ms':>10}{'ms':>10}{'ratio':>8}  target")
            compare_download(web, url, cursor)
            compare_sizes(web, trees)
            compare_subtrees(cursor, "t1", trees, NODES)
            compare_subtrees(cursor, "great", great_trees, 2**GREAT_DEPTH - 1)
        for query in (
            f"SELECT TOP {rows // 10} * FROM wide.bench",
            "SELECT * FROM wide.bench",
            "SELECT * FROM t10.bench",
        ):
            print(f"Peak memory of the web process in {query}: {peak_megabytes(service, web, query):.0f} MB")
        for command in (["--help"], ["tables"], ["query", "SELECT * FROM t1.bench WHERE id = 5"]):
            [seconds] = medians(lambda _, command=command: run_cosmotap(*command, home=home), repeat=5)
            print(f"cosmotap {command[0]}: {seconds:.2f} s")


if __name__ == "__main__":
    main()
