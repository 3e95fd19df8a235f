"""Find near pairs between two subqueries that no index can serve, such as the largest haloes joined to themselves.

The box is cut into cells at least as wide as the distance. One side is repeated for the 27 cells round each of its
rows, and must share a cell with the other, which PostgreSQL can do by hashing. A near pair meets in exactly one cell.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from tapservice.adql import build
from tapservice.adql.spatial.bounds import bounds
from tapservice.adql.spatial.estimates import are_matched, is_one_row
from tapservice.adql.spatial.helpers import define_procedure, doubles, each_axis, invoke
from tapservice.adql.spatial.ordering import JoinOrder
from tapservice.adql.spatial.searches import limits_in, shapes_in
from tapservice.adql.tree import REPEATED, ColumnRef, Expr, Repeat, Select, Source, unconverted

_FEWEST_CELLS, _MOST_CELLS = 4, 2**20  # along a side; with fewer, every cell is next to every other
_SLACK = 1 + 1e-6  # for a position that is rounded into the next cell
_FEW_ROWS = 100  # testing every pair costs less than repeating the other side
_WRAPPED = "least(abs(@ - side * floor(@ / side)), side)"  # bounded, as a filler such as 1e38 has no digits to wrap

define_procedure(
    "cells_round",
    f"{doubles('x y z box')}, side bigint, reach integer",
    "bigint[]",
    f"""
    DECLARE
        ix bigint; iy bigint; iz bigint; cells bigint[];
    BEGIN
        IF NOT abs(x) + abs(y) + abs(z) < 'Infinity' THEN RETURN NULL; END IF;
        {each_axis(f"@ := floor(@ * side / box); i@ := {_WRAPPED} + side;")}
        {each_axis("FOR d@ IN -reach .. reach LOOP ")}
            cells := cells || ((ix + dx) % side * side + (iy + dy) % side) * side + (iz + dz) % side;
        END LOOP; END LOOP; END LOOP;
        RETURN cells;
    END""",
)


class _Pairing(NamedTuple):
    test: Expr
    ours: Sequence[Expr]  # the position that is repeated
    theirs: Sequence[Expr]
    grid: tuple[float, int]  # the side of the box, and the cells along it


def pair_by_cells(select: Select) -> None:
    sources = select.sources()
    subqueries = [source for source in sources if source.query and _most_rows(source) >= _FEW_ROWS]
    if len(subqueries) < 2 or any(source.replacement or source.lateral for source in sources):
        return
    order = JoinOrder(select)
    for source in sorted(subqueries, key=_most_rows):
        conditions = order.conditions_on(source)
        for pairing in _pairings(conditions):
            ours, theirs = _owner(pairing.ours), _owner(pairing.theirs)
            if ours is source is not theirs and theirs in subqueries and not are_matched({source, theirs}, conditions):
                _share_a_cell(select, source, pairing)
                return


def _pairings(conditions: Sequence[Expr]) -> Iterator[_Pairing]:
    for test in conditions:
        for form, box_size, args in shapes_in([test], limits_in(test)):
            radius = (build.constant(ends[1]) if (ends := bounds(args[-1])) else 0) or 0
            if form.centred and box_size and 0 < radius * _SLACK < box_size / _FEWEST_CELLS:
                grid = box_size, math.floor(min(box_size / radius / _SLACK, _MOST_CELLS))
                yield _Pairing(test, args[:3], args[3:6], grid)
                yield _Pairing(test, args[3:6], args[:3], grid)


def _most_rows(source: Source) -> float:
    query = source.query
    if is_one_row(query):
        return 1
    return query.limit if query and query.limit is not None else math.inf


def _owner(position: Sequence[Expr]) -> Source | None:
    """Only bare columns will do: where an outer join makes them NULL, the test fails as the equality of cells does."""
    owners = {column.source if isinstance(column, ColumnRef) else None for column in map(unconverted, position)}
    return owners.pop() if len(owners) == 1 else None


def _share_a_cell(select: Select, source: Source, pairing: _Pairing) -> None:
    test, ours, theirs, grid = pairing
    source.repeat = Repeat(build.call("cells round", build.BIGINT, invoke("cells_round", 3, *grid, 1), ours))
    sql = f"({{3}} = ({invoke('cells_round', 3, *grid, 0)})[1])"
    shared = build.call("same cell", build.BOOLEAN, sql, [*theirs, ColumnRef(build.BIGINT, source, REPEATED)])
    for conditions in (select.where, *(join.on for join in select.joins())):
        if test in conditions:
            conditions.append(shared)
