"""Finds near pairs between two subqueries that no index can serve, such as the largest haloes joined to themselves.

The box is cut into cells at least as wide as the distance. One side is repeated for the 27 cells round each of its
rows, and must share a cell with the other, which PostgreSQL can do by hashing. A near pair meets in exactly one cell.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from tapservice.adql import build
from tapservice.adql.analysis.bounds import bounds
from tapservice.adql.analysis.estimates import have_equijoin, is_one_row
from tapservice.adql.analysis.join_order import JoinOrder
from tapservice.adql.dialects.postgres.access_paths import REPEATED, Repeat
from tapservice.adql.spatial.searches import shapes_in
from tapservice.adql.tree import ColumnRef, Expr, Select, TableRef, unconverted

_FEWEST_CELLS, _MOST_CELLS = 4, 2**20  # along a side; with fewer, every cell is next to every other
_SLACK = 1 + 1e-6  # for a position that is rounded into the next cell
_FEW_ROWS = 100  # testing every pair costs less than repeating the other side


class _Pairing(NamedTuple):
    test: Expr
    ours: Sequence[Expr]  # the position that is repeated
    theirs: Sequence[Expr]
    grid: tuple[float, int]  # the side of the box, and the cells along it


def pair_by_cells(select: Select) -> None:
    sources = select.sources()
    subqueries = [source for source in sources if source.query and _most_rows(source) >= _FEW_ROWS]
    if len(subqueries) < 2 or any(source.access or source.lateral for source in sources):
        return
    order = JoinOrder(select)
    for source in sorted(subqueries, key=_most_rows):
        conditions = order.conditions_on(source)
        for pairing in _pairings(conditions):
            ours, theirs = _owner(pairing.ours), _owner(pairing.theirs)
            if (
                ours is source is not theirs
                and theirs in subqueries
                and not have_equijoin({source, theirs}, conditions)
            ):
                _share_a_cell(select, source, pairing)
                return


def _pairings(conditions: Sequence[Expr]) -> Iterator[_Pairing]:
    for test in conditions:
        for kind, box_size, args in shapes_in(test):
            radius = (build.constant(ends[1]) if (ends := bounds(args[-1])) else 0) or 0
            if kind.centred and box_size and 0 < radius * _SLACK < box_size / _FEWEST_CELLS:
                grid = box_size, math.floor(min(box_size / radius / _SLACK, _MOST_CELLS))
                yield _Pairing(test, args[:3], args[3:6], grid)
                yield _Pairing(test, args[3:6], args[:3], grid)


def _most_rows(source: TableRef) -> float:
    query = source.query
    if is_one_row(query):
        return 1
    return query.limit if query and query.limit is not None else math.inf


def _owner(position: Sequence[Expr]) -> TableRef | None:
    """Only bare columns will do: where an outer join makes them NULL, the test fails as the equality of cells does."""
    owners = {column.source if isinstance(column, ColumnRef) else None for column in map(unconverted, position)}
    return owners.pop() if len(owners) == 1 else None


def _share_a_cell(select: Select, source: TableRef, pairing: _Pairing) -> None:
    test, ours, theirs, grid = pairing
    source.access = Repeat((), build.call("cells_round", build.BIGINT, ours, options=grid))
    shared = build.predicate("in_cell", *theirs, ColumnRef(build.BIGINT, source, REPEATED), options=grid)
    for conditions in select.conjunctions():
        if test in conditions:
            conditions.append(shared)
