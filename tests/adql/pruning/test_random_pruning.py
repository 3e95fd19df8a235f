"""Random queries give the same rows however their scans are narrowed. PostgreSQL, which has all rows, is the oracle."""

import os
import random
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from tapservice.adql.analysis.inverses import Operation, arguments_for
from tapservice.metadata import Catalog, Column, Simulation
from tapservice.store import Staging
from tests.adql.pruning.counting import large_from, rows_read, small_row_groups
from tests.adql.world import BIGINT, DOUBLE, REAL, SMALLINT, World, draft

ROUNDS = int(os.environ.get("PRUNING_ROUNDS", 60))
SIZES = {"big": 240, "mid": 60, "few": 6}
SOURCES = [
    *[*SIZES] * 3,
    "shared",
    "grouped",
    "(SELECT * FROM {T} t WHERE {C})",
    "(SELECT k + 1 AS k, s, m * 2 AS m FROM {T})",
    "(SELECT DISTINCT k / 4 AS k, s, 1.5 AS m FROM {T})",
    "(SELECT TOP 5 * FROM {T} t WHERE {C} ORDER BY m DESC, k, s)",
    "(SELECT * FROM {T} t ORDER BY k, m, s LIMIT 4 OFFSET 7)",
    "(SELECT MAX(k) AS k, s, COUNT(*) AS m FROM {T} GROUP BY s)",
    "(SELECT MAX(k) AS k, MIN(s) AS s, MAX(m) AS m FROM {T} t WHERE {C})",
    "(SELECT k, s, COUNT(*) OVER (PARTITION BY s) AS m FROM {T})",
    "(SELECT * FROM {T} t WHERE {C} UNION ALL SELECT s, k, k FROM few)",
    "(SELECT k, s, 0 AS m FROM mid EXCEPT SELECT k, s, 0 FROM {T} t WHERE {C})",
    "(SELECT t.k, COALESCE(u.s, 0) AS s, u.m FROM {T} t LEFT JOIN big u ON u.k = t.k AND u.m > 5)",
]
COMMON = """WITH shared AS (SELECT * FROM big WHERE m <> 7), grouped AS (
    SELECT k / 2 AS k, MIN(s) AS s, COUNT(*) AS m FROM big GROUP BY k / 2) """
VALUES = ["{a}.k", "{a}.k", "{a}.s", "{a}.m", "{a}.k / 3", "5 - {a}.s", "LOG10({a}.m) * 9", "ABS({a}.k - 30)"]
LINKS = [
    *["{a}.k = {b}.k"] * 4,
    "{a}.s = {b}.s AND {a}.k = {b}.k + 1",
    "{a}.k BETWEEN {b}.k AND {b}.k + {b}.s",
    "{a}.k = COALESCE({b}.k, 3)",
    "{a}.k = {b}.m",
    "({a}.k = {b}.k OR {a}.k = {b}.s)",
]


class Writer:
    def __init__(self, seed):
        self.chance = random.Random(seed)
        self.pick = self.chance.choice

    def source(self):
        return self.pick(SOURCES).format(T=self.pick([*SIZES]), C=self.condition(["t"], 0))

    def link(self, name, others):
        a, b = self.chance.sample([name, self.pick(others)], 2)
        return self.pick(LINKS).format(a=a, b=b)

    def condition(self, names, depth=2):
        value, number = self.pick(VALUES).format(a=self.pick(names)), self.pick([0, 1, 2, 3, 4.5, 9, 20, 33])
        kind, inner = self.chance.randrange(11 if depth else 4), f"i{depth}"
        if kind < 4:
            return [
                f"{value} {self.pick(['=', '<', '<=', '>', '>=', '<>'])} {number}",
                f"{value} {self.pick(['', 'NOT'])} BETWEEN {number} AND {number + 6}",
                f"{value} {self.pick(['', 'NOT'])} IN ({number}, 5, 31)",
                f"{value} IS {self.pick(['', 'NOT'])} NULL",
            ][kind]
        first, second = self.condition(names, depth - 1), self.condition(names, depth - 1)
        rows = f"FROM {self.source()} {inner} WHERE {self.condition([inner], depth - 1)}"
        linked = f"{rows} AND {self.link(inner, names)}"
        among = self.pick(["IN", "IN", "NOT IN", "> ALL", "< ANY"])
        return [
            f"({first} OR {second})",
            f"({first} AND {second})",
            f"NOT ({first})",
            f"{self.pick(['', 'NOT'])} EXISTS (SELECT 1 {linked})",
            f"{value} {among} (SELECT {inner}.k {self.pick([rows, linked])})",
            f"{value} {self.pick('=<>')} (SELECT MAX({inner}.{self.pick('ksm')}) {rows})",
            f"{value} > (SELECT COUNT(*) {linked})",
        ][kind - 4]

    def query(self):
        names, text = ["a"], f"{self.source()} a"
        for name in "bc"[: self.pick([0, 1, 1, 2, 2])]:
            kind = self.pick(["", "", "", "LEFT", "LEFT", "RIGHT", "FULL", "LATERAL"])
            on = [f"{name}.k = {self.pick(names)}.k" if kind == "FULL" else self.link(name, names)]
            on = " AND ".join(on + [self.condition([*names, name], 0)] * (self.chance.random() < 0.3))
            if kind == "LATERAL":
                rows = f"SELECT {self.pick(['', 'TOP 1'])} * FROM {self.source()} {name} WHERE {on} ORDER BY m, k, s"
                text += f" LEFT JOIN LATERAL ({rows}) {name} ON 1 = 1"
            else:
                text += f" {kind} JOIN {self.source()} {name} ON {on}"
            names.append(name)
        where = " AND ".join(self.condition(names) for _ in range(self.pick([0, 1, 1, 2]))) or "1 = 1"
        outputs = ", ".join(f"{name}.{self.pick('ksm')}" for name in names * 2)
        order = ", ".join(f"{n + 1} {self.pick(['', 'DESC', 'NULLS FIRST'])}" for n in range(2 * len(names)))
        top = f"ORDER BY {order} LIMIT 3" * (self.chance.random() < 0.2)
        return f"{COMMON} SELECT {outputs} FROM {text} WHERE {where} {top}"


@pytest.fixture(scope="module")
def tiny(database):
    rng = np.random.default_rng(2)

    def table(name, rows):
        k = np.sort(rng.integers(0, 64, rows))
        values = {Column("k", BIGINT): k, Column("s", SMALLINT): k // 12, Column("m", REAL): (k * 7 % 40) / 2}
        with_nulls = {column: np.where(rng.random(rows) < 0.04, None, each) for column, each in values.items()}
        return replace(draft(f"tiny.{name}", {c: [*each] for c, each in with_nulls.items()}), storage="both")

    with Staging() as staging:
        with small_row_groups(4):
            tables = tuple(staging.load(table(name, rows)) for name, rows in SIZES.items())
        yield World(Catalog((Simulation("tiny"),), tables))


def test_pruning_never_changes_an_answer(tiny, monkeypatch):
    monkeypatch.setattr("tapservice.engine.duckdb.pruning._LEVERAGE", 1)
    answered = driven = 0
    for seed in range(ROUNDS):
        text = Writer(seed).query()
        with large_from(10):
            rows, read = rows_read(tiny, text)
        assert Counter(rows) == Counter(tiny.rows(text, engine="postgres")), (seed, text)
        answered += bool(rows)
        if seed < 60:
            whole_rows, whole = rows_read(tiny, text, pruned=False)
            assert Counter(rows) == Counter(whole_rows), (seed, text)
            driven += read.total() < whole.total()
    assert answered > ROUNDS / 3
    assert driven > 20


@pytest.mark.parametrize("type", [BIGINT, DOUBLE])
def test_no_value_is_lost_to_rounding(type):
    chance = random.Random(1)
    on_both = {"+": lambda x, c: x + c, "*": lambda x, c: x * c, "negate": lambda x, c: -x, "abs": lambda x, c: abs(x)}
    on_floats = {"/": lambda x, c: x / c, "sqrt": lambda x, c: np.sqrt(x), "log10": lambda x, c: np.log10(x)}
    functions = on_both | ({"/": lambda x, c: int(x / c)} if type.is_integer else on_floats)
    for _ in range(3000):
        number = (lambda: chance.randint(1, 999)) if type.is_integer else (lambda: 10 ** chance.uniform(-18, 18))
        result = value = number() * chance.choice([-1, 1])
        operations = [Operation(chance.choice([*functions]), number(), type) for _ in range(3)]
        with np.errstate(all="ignore"):
            for each in operations:
                result = functions[each.name](result, each.constant)
        if np.isfinite(result):
            ranges = arguments_for([(result, result)], operations[::-1], type)
            assert any(low <= value <= high for low, high in ranges), (value, operations)
