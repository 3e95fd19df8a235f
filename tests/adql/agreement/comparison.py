"""Runs a query on both engines, and says how their answers differ."""

import math

from tapservice.errors import QueryError
from tests.engines import ENGINES

TOLERANCE = 1e-12


def outcome(world, text, engine):
    """Return the rows, or the message of the error."""
    try:
        return world.rows(text, engine=engine)
    except QueryError as error:
        return str(error)


def _comparable(value):
    """Make a value sortable, NaN equal to itself, and 1 unequal to 1.0."""
    if isinstance(value, list):
        return "list", [*map(_comparable, value)]
    return ("nan", 0) if value != value else (type(value).__name__, 0 if value is None else value)


def _are_close(first, second, size):
    if None in (first, second) or not (math.isfinite(first) and math.isfinite(second)):
        return _comparable(first) == _comparable(second)
    return type(first) is type(second) and math.isclose(first, second, rel_tol=TOLERANCE, abs_tol=TOLERANCE * size)


def compare(world, case):
    """Return None if the engines agree. Where an argument is NULL, an engine may skip another one that would fail."""
    both = [outcome(world, case.text, each) for each in ENGINES]
    if (found := difference(case, *both)) and any(isinstance(each, str) for each in both):
        parts = [[outcome(world, text, each) for each in ENGINES] for text in case.parts]
        if [[(None,)]] * 2 in parts and any([each] * 2 in parts for each in both if isinstance(each, str)):
            return None
    return found


def difference(case, expected, found):
    """Return None if two outcomes of a generated case agree."""
    if isinstance(expected, str) or isinstance(found, str):
        both_fail = isinstance(expected, str) and isinstance(found, str)
        # Among many rows with faults, either engine may meet any first.
        return None if expected == found or (both_fail and not case.parts) else f"{expected!s:.200} | {found!s:.200}"
    if len(expected) != len(found):
        return f"{len(expected)} rows | {len(found)} rows"

    def exact(row):
        return [_comparable(value) for index, value in enumerate(row) if index not in case.rounding]

    pairs = zip(*(rows if case.is_ordered else sorted(rows, key=exact) for rows in (expected, found)), strict=True)
    for first, second in pairs:
        sizes = {index: (first[index + 1] or 0) ** power * 10 for index, power in case.rounding.items()}
        if exact(first) != exact(second) or not all(_are_close(first[n], second[n], size) for n, size in sizes.items()):
            return f"{first} | {second}"
    return None
