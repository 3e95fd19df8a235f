"""IN and NOT IN over more values than PostgreSQL will hash in memory."""

import itertools

import numpy as np
import pyarrow as pa
import pytest

from tests.adql.plans import rows_handled
from tests.engines import on_both_engines
from tests.publishing import publish

SIDE = 1010
MILLION = f"SELECT a.n * {SIDE} + b.n FROM sets.side a, sets.side b"
SETS = {"empty": [], "plain": [1, 1, 2], "null": [None], "mixed": [2, None]}
VALUES = [1, 2, 3, None]


@pytest.fixture(scope="module")
def sets(database):
    publish("sets.side", {"n": np.arange(SIDE)})
    publish("sets.asked", {"v": np.arange(-1000, 0)})
    publish("sets.few", {"v": pa.array(VALUES)})
    names, members = zip(*((name, each) for name, values in SETS.items() for each in values), strict=True)
    publish("sets.members", {"name": pa.array(names), "m": pa.array(members)})


@pytest.mark.parametrize("condition", [f"v NOT IN ({MILLION})", f"v = 0 OR v <> ALL ({MILLION})"])
def test_more_values_than_fit_in_memory_are_not_read_again_for_each_row(sets, condition):
    assert rows_handled(f"SELECT COUNT(*) FROM sets.asked WHERE {condition}", work_mem="12MB") < 10 * SIDE**2


def is_in(value, members):
    if value is not None and value in members:
        return True
    return None if members and (value is None or None in members) else False


@on_both_engines
@pytest.mark.parametrize("name", SETS)
def test_nulls_keep_their_rule(sets, query, monkeypatch, name):
    monkeypatch.setattr("tapservice.adql.dialects.postgres.rewrites.large_subqueries._MANY_NUMBERS", 0)
    subqueries = [f"SELECT {top} m FROM sets.members WHERE name = '{name}'" for top in ("", "TOP 9")]
    tests = {"v IN": True, "v * 1.0 = ANY": True, "v NOT IN": False, "v <> ALL": False, "NOT v <> ALL": True}
    for subquery, (words, sense) in itertools.product(subqueries, tests.items()):
        test = f"{words} ({subquery})"
        truths = {value: None if (found := is_in(value, SETS[name])) is None else found == sense for value in VALUES}
        passing = [value for value in VALUES if truths[value]]

        def column(text):
            return query(f"{text} ORDER BY v NULLS LAST")[0].to_pylist()

        assert column(f"SELECT ({test}) FROM sets.few") == [*truths.values()], test
        assert column(f"SELECT v FROM sets.few WHERE {test}") == passing, test
        assert column(f"SELECT v FROM sets.few WHERE v = 0 OR {test}") == passing, test
        assert column(f"SELECT SUM({test}) FROM sets.few GROUP BY v") == [*truths.values()], test
        joined = column(f"SELECT n FROM sets.few LEFT JOIN sets.side ON n = 0 AND {test}")
        assert joined == [0 if truths[value] else None for value in VALUES], test


@on_both_engines
@pytest.mark.parametrize("guarded", ["CASE WHEN v <> 1 THEN {} END", "(v <> 1 AND {})"])
def test_a_guard_still_prevents_a_division_by_zero(sets, query, monkeypatch, guarded):
    monkeypatch.setattr("tapservice.adql.dialects.postgres.rewrites.large_subqueries._MANY_NUMBERS", 0)
    value = guarded.format("(2 / (v - 1) IN (SELECT n FROM sets.side))")

    assert query(f"SELECT {value} FROM sets.few WHERE v > 0 ORDER BY v")[0].to_pylist()[1:] == [True, True]
