"""Turns the values that a query compares a column with, once they are known, into filters on that column."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import product
from typing import Any, NamedTuple

from tapservice.adql.analysis.dependencies import sources_of
from tapservice.adql.analysis.inverses import EVERYTHING, Operation, Range, arguments_for
from tapservice.adql.tree import Expr
from tapservice.metadata import DataType
from tapservice.metadata.row_filters import EVERY_ROW, InRanges, RowFilter, all_of, any_of, merged

_MOST_LIMITS = 4  # from each side
_MOST_COMPUTED = 10_000  # values that are turned into ranges one by one
_MOST_SPANS = 64  # each is tested against every row group


class Lookup(NamedTuple):
    """A filter that depends on values from other tables or from subqueries."""

    values: tuple[Expr, ...]
    to_filter: Callable[[list[Any]], RowFilter]  # of one numpy array for each value; it must be picklable
    most_rows: int = 1_000_000


class Compared(NamedTuple):
    """A column, and the function of it that a condition compares."""

    column: str
    type: DataType
    operations: tuple[Operation, ...]

    def within(self, ranges: Iterable[Range]) -> InRanges:
        found = arguments_for(ranges, self.operations, self.type)
        return InRanges(self.column, [low for low, _ in found], [high for _, high in found])

    def between(self, lows: Any, highs: Any) -> InRanges:
        """Do the same for arrays. DuckDB takes NaN to be the largest number."""
        import numpy as np

        kinds = {lows.dtype.kind, highs.dtype.kind}
        if not self.operations and kinds == {"i" if self.type.is_integer else "f"}:
            wide = np.int64 if self.type.is_integer else np.float64
            lows, highs = lows.astype(wide), highs.astype(wide)
            if not (np.isnan(lows).any() or np.isnan(highs).any()):
                return InRanges(self.column, lows, highs)
        pairs = zip(lows.tolist(), highs.tolist(), strict=True)
        return self.within(EVERYTHING if math.isnan(low) or math.isnan(high) else (low, high) for low, high in pairs)


def lookups_for(limits: Sequence[tuple[Compared, str, Expr]]) -> Iterator[Lookup]:
    """Yield the look-ups for columns that are equal to some values, or less or greater than them, or equal."""
    sides: dict[str, list[tuple[Compared, Expr]]] = {"=": [], "<": [], ">": []}
    for compared, operator, value in limits:
        sides[operator].append((compared, value))
    for compared, value in sides["="]:
        yield _lookup(compared, (value,), partial(_between, compared))
    paired = set()
    for (above, low), (below, high) in product(sides[">"][:_MOST_LIMITS], sides["<"][:_MOST_LIMITS]):
        if above == below and sources_of(low) == sources_of(high):
            yield _lookup(above, (low, high), partial(_between, above))
        elif low.key == high.key:
            yield _lookup(below, (low,), partial(_spanning, below, above))
        else:
            continue
        paired |= {(above, low), (below, high)}
    for operator in "<>":
        for compared, value in sides[operator][:_MOST_LIMITS]:
            if (compared, value) not in paired:
                yield Lookup((value,), partial(_beyond, compared, operator), _MOST_COMPUTED)


def _lookup(compared: Compared, values: tuple[Expr, ...], to_filter: Callable[[list[Any]], RowFilter]) -> Lookup:
    lookup = Lookup(values, to_filter)
    is_plain = not compared.operations and all(each.type.is_float == compared.type.is_float for each in values)
    return lookup if is_plain else lookup._replace(most_rows=_MOST_COMPUTED)


def _between(compared: Compared, values: list[Any]) -> RowFilter:
    return compared.between(values[0], values[-1])


def _beyond(compared: Compared, operator: str, values: list[Any]) -> RowFilter:
    numbers = values[0].tolist()
    if any(map(math.isnan, numbers)):
        return EVERY_ROW
    return compared.within((-math.inf, each) if operator == "<" else (each, math.inf) for each in numbers)


def _spanning(start: Compared, end: Compared, values: list[Any]) -> RowFilter:
    """Let the rows through whose own range may hold one of the values, as those of a halo's descendants do."""
    lows, highs = merged(InRanges("", values[0], values[0]), _MOST_SPANS)
    if (values[0] != values[0]).any():
        return EVERY_ROW
    return any_of(
        all_of([start.within([(-math.inf, high)]), end.within([(low, math.inf)])])
        for low, high in zip(lows.tolist(), highs.tolist(), strict=True)
    )
