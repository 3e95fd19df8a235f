"""The bound tree holds nothing of PostgreSQL's: a small dialect for SQLite gets the right answers from it."""

import random
import sqlite3
from collections import Counter

import pytest

from tapservice.adql import bind_query, compile_query, translate
from tapservice.adql.dialects import Dialect
from tapservice.adql.dialects.emitter import Emitter
from tapservice.adql.dialects.postgres import POSTGRES
from tapservice.adql.features import functions
from tapservice.adql.registry import FunctionKind
from tapservice.metadata import Catalog, Column, DataType, PostgresStorage, Table

COLUMNS = tuple(Column(name, DataType.INTEGER, sql_name=name) for name in ("id", "host", "np"))
CATALOG = Catalog(tables=[Table("sim", "halos", COLUMNS, storage=PostgresStorage("unused"))])
_chance = random.Random(13)
ROWS = [(id, _chance.choice([None, 0, 1, 2]), _chance.randrange(100)) for id in range(40)]


class SqliteEmitter(Emitter):
    operations = {
        **{sign: f"({{0}} {sign} {{1}})" for sign in "+*=<>"},
        **{name: f"{name}({{0}})" for name in ("sum", "max", "count")},
        "convert": "{0}",
        "exists": "(EXISTS {0})",
    }

    def literal(self, literal):
        return repr(literal.value)

    def cast(self, sql, type):
        return sql

    def sort_key(self, sql, order):
        return f"{sql} {'DESC' if order.descending else 'ASC'} NULLS {'FIRST' if order.nulls_first else 'LAST'}"

    def table(self, table):
        return table.name


def on_sqlite(adql):
    database = sqlite3.connect(":memory:")
    database.execute("CREATE TABLE halos (id, host, np)")
    database.executemany("INSERT INTO halos VALUES (?, ?, ?)", ROWS)
    rows = database.execute(translate(bind_query(adql, CATALOG), Dialect(SqliteEmitter)).sql).fetchall()
    database.close()
    return rows


def test_groups_with_their_clauses():
    query = (
        "SELECT host, COUNT(DISTINCT np), SUM(2 * np) FILTER (WHERE id > 9) FROM halos GROUP BY host ORDER BY host DESC"
    )

    groups = {host: [row for row in ROWS if row[1] == host] for host in (2, 1, 0, None)}
    assert on_sqlite(query) == [
        (host, len({np for *_, np in rows}), sum(2 * np for id, _, np in rows if id > 9))
        for host, rows in groups.items()
    ]


def test_windows_with_their_frames():
    query = "SELECT id, MAX(np) OVER (PARTITION BY host ORDER BY id ROWS 2 PRECEDING) FROM halos ORDER BY id"

    assert on_sqlite(query) == [
        (id, max([row[2] for row in ROWS[: id + 1] if row[1] == host][-3:])) for id, host, _ in ROWS
    ]


def test_joins_subqueries_and_with():
    query = """WITH big AS (SELECT * FROM halos WHERE np > 50)
        SELECT h.id, b.id FROM halos AS h LEFT JOIN big AS b ON b.host = h.id
        WHERE EXISTS (SELECT * FROM halos AS o WHERE o.np < h.np)"""

    least = min(np for *_, np in ROWS)
    members = {id: [row[0] for row in ROWS if row[1] == id and row[2] > 50] for id, _, np in ROWS if np > least}
    assert Counter(on_sqlite(query)) == Counter((id, each) for id, found in members.items() for each in found or [None])


@pytest.mark.parametrize(
    "function", [each for each in functions() if each.kind != FunctionKind.SCALAR], ids=lambda f: f.name
)
def test_postgres_spells_every_aggregate_and_window_function(function):
    assert function.name.lower() in POSTGRES.emitter.operations


@pytest.mark.parametrize(
    ("selected", "grouped"),
    [
        ("LN(np)", "LOG(np)"),
        ("CAST(np AS BIGINT) + 1", "np + 1"),
        ("ISNULL(host)", "host IS NULL"),
    ],
)
def test_two_spellings_of_one_value_are_one_key_of_a_group(selected, grouped):
    assert "GROUP BY" in compile_query(f"SELECT {selected} FROM halos GROUP BY {grouped}", CATALOG).sql
