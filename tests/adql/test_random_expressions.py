"""Seeded random expressions, evaluated by the service and by plain Python.

They are written with as few brackets as precedence allows, so that the grammar is tested too.
"""

import math
import operator
import random
from typing import NamedTuple

import numpy as np
import pytest

from tapservice.metadata import Column
from tests.adql.world import BIGINT, DOUBLE, INTEGER, REAL, SMALLINT, draft, make_world
from tests.engines import on_both_engines

ROWS = 25
OR, AND, NOT, TEST, SUM, PRODUCT, SIGN, ATOM = range(8)


class Term(NamedTuple):
    text: str
    rank: int
    values: list  # for each row: None, a bool, an int or a float

    def within(self, rank):
        return self.text if self.rank >= rank else f"({self.text})"


class Unusable(Exception):
    """The expression fails or is ill-conditioned on some row."""


def make_columns():
    numbers = random.Random(0)

    def some(make):
        return [numbers.choice([None, make(0), *(make(1) for _ in range(8))]) for _ in range(ROWS)]

    return {
        Column("k", INTEGER): list(range(ROWS)),
        Column("s", SMALLINT): some(lambda scale: scale * numbers.randint(-30_000, 30_000)),
        Column("i", INTEGER): some(lambda scale: scale * numbers.randint(-9, 9)),
        Column("b", BIGINT): some(lambda scale: scale * numbers.randint(-(2**40), 2**40)),
        Column("r", REAL): some(lambda scale: scale * float(np.float32(numbers.uniform(-3, 3)))),
        Column("d", DOUBLE): some(lambda scale: scale * numbers.uniform(-2, 50)),
    }


COLUMNS = make_columns()


def apply(function, *terms):
    """Apply a function row by row; any NULL gives NULL, as does an argument outside the domain."""
    values = []
    for row in zip(*(term.values for term in terms), strict=True):
        try:
            values.append(None if None in row else function(*row))
        except ValueError:
            values.append(None)
        except ArithmeticError:
            raise Unusable from None
    if any(value and not 1e-30 < abs(value) < 2**52 for value in values):
        raise Unusable
    return values


def divide(a, b):
    return int(a / b) if isinstance(a, int) and isinstance(b, int) else a / b


def whole(function):
    return lambda a: type(a)(function(a))


ARITHMETIC = {"+": (SUM, operator.add), "-": (SUM, operator.sub), "*": (PRODUCT, operator.mul), "/": (PRODUCT, divide)}
FUNCTIONS = {
    "ABS": abs,
    "FLOOR": whole(math.floor),
    "CEILING": whole(math.ceil),
    "TRUNCATE": whole(math.trunc),
    "ROUND": whole(lambda a: math.copysign(math.floor(abs(a) + 0.5), a)),
    "SQRT": math.sqrt,
    "LOG": math.log,
    "LOG10": math.log10,
    "ASIN": math.asin,
    "ACOS": math.acos,
    "ATAN": math.atan,
    "SIN": math.sin,
}
COMPARISONS = {"=": operator.eq, "<>": operator.ne, "<": operator.lt, "<=": operator.le, ">": operator.gt}


def number(choose, depth):
    kind = choose.randrange(9) if depth else choose.randrange(2)
    if kind == 0:
        column = choose.choice(list(COLUMNS))
        return Term(column.name, ATOM, COLUMNS[column])
    if kind == 1:
        # Eighths are exact in single precision, so they mean the same beside a real column.
        value = choose.choice([choose.randint(0, 9), choose.randint(0, 80) / 8])
        return Term(str(value), ATOM, [value] * ROWS)
    a, b = number(choose, depth - 1), number(choose, depth - 1)
    if kind <= 4:
        sign = choose.choice(list(ARITHMETIC))
        rank, function = ARITHMETIC[sign]
        return Term(f"{a.within(rank)} {sign} {b.within(rank + 1)}", rank, apply(function, a, b))
    if kind == 5:
        return Term(f"- {a.within(SIGN)}", SIGN, apply(operator.neg, a))
    if kind == 6:
        name = choose.choice(list(FUNCTIONS))
        return Term(f"{name}({a.text})", ATOM, apply(FUNCTIONS[name], a))
    kinds = [{type(value) for value in term.values} - {type(None)} for term in (a, b)]
    if not all(kinds):
        raise Unusable
    widen = float if float in kinds[0] | kinds[1] else int
    if kind == 7:
        text, takes_first = f"COALESCE({a.text}, {b.text})", [value is not None for value in a.values]
    else:
        test = condition(choose, depth - 1)
        text, takes_first = f"CASE WHEN {test.text} THEN {a.text} ELSE {b.text} END", test.values
    chosen = [x if first else y for first, x, y in zip(takes_first, a.values, b.values, strict=True)]
    return Term(text, ATOM, [None if value is None else widen(value) for value in chosen])


def either(a, b):
    pairs = zip(a, b, strict=True)
    return [True if x or y else None if None in (x, y) else False for x, y in pairs]


def opposite(values):
    return [None if value is None else not value for value in values]


def compared(function, a, b):
    """A constant is rounded when it meets a real, so values that nearly tie have no one answer."""
    if any(apply(lambda x, y: x != y and math.isclose(x, y, rel_tol=1e-6), a, b)):
        raise Unusable
    return apply(function, a, b)


def condition(choose, depth):
    kind = choose.randrange(7 if depth else 4)
    if kind == 4:
        inner = condition(choose, depth - 1)
        return Term(f"NOT {inner.within(NOT)}", NOT, opposite(inner.values))
    if kind > 4:
        p, q = condition(choose, depth - 1), condition(choose, depth - 1)
        if kind == 5:
            return Term(f"{p.text} OR {q.text}", OR, either(p.values, q.values))
        both = opposite(either(opposite(p.values), opposite(q.values)))
        return Term(f"{p.within(AND)} AND {q.within(AND)}", AND, both)
    a, b, c = (number(choose, max(0, depth - 1)) for _ in range(3))
    if kind == 0:
        sign = choose.choice(list(COMPARISONS))
        return Term(f"{a.text} {sign} {b.text}", TEST, compared(COMPARISONS[sign], a, b))
    if kind == 1:
        outside = either(compared(operator.lt, a, b), compared(operator.gt, a, c))
        return Term(f"{a.text} BETWEEN {b.text} AND {c.text}", TEST, opposite(outside))
    if kind == 2:
        inside = either(compared(operator.eq, a, b), compared(operator.eq, a, c))
        return Term(f"{a.text} NOT IN ({b.text}, {c.text})", TEST, opposite(inside))
    return Term(f"{a.text} IS NULL", TEST, [value is None for value in a.values])


@pytest.fixture(scope="module")
def numbers(database):
    with make_world([draft("sim.numbers", COLUMNS)]) as made:
        yield made


@on_both_engines
@pytest.mark.parametrize("seed", range(10))
def test_random_expressions_agree_with_python(numbers, seed):
    choose, terms = random.Random(seed), []
    while len(terms) < 150:
        try:
            terms.append(choose.choice([number, condition])(choose, 4))
        except Unusable:
            continue

    rows = numbers.rows(f"SELECT {', '.join(f'({term.text})' for term in terms)} FROM numbers ORDER BY k")

    for term, found in zip(terms, zip(*rows, strict=True), strict=True):
        assert list(map(type, found)) == list(map(type, term.values)), term.text
        expected = [pytest.approx(each, rel=1e-11, abs=1e-13) if type(each) is float else each for each in term.values]
        assert list(found) == expected, term.text
