"""Search by key for shapes that the query spells out: each gains a list of literal key ranges."""

import math
from collections.abc import Sequence

from tapservice.adql import build
from tapservice.adql.spatial.searches import Search, searches_in
from tapservice.adql.tree import Call, Expr, Select
from tapservice.space.ranges import KeyRange, cover
from tapservice.space.shapes import Shape

_FEWEST_RANGES, _MOST_RANGES = 8, 128
_RANGES_PER_QUERY = 1024  # shared by the operands of an OR
_ROWS_PER_RANGE = 200  # planning and searching a range costs about as much as testing this many rows
_WIDEST = 0.6  # of all keys; beyond it a scan is as fast


def add_key_ranges(select: Select) -> None:
    everywhere = select.conditions()
    for conditions in (select.where, *(join.on for join in select.joins())):
        conditions[:] = _narrowed(conditions, everywhere, _RANGES_PER_QUERY)


def _narrowed(conditions: Sequence[Expr], context: Sequence[Expr], budget: int) -> list[Expr]:
    """Return conditions that are all true exactly when these are. Under NOT, where NULL matters, nothing is added."""
    added = []
    for search in searches_in(conditions):
        if (shape := search.constant_shape()) and not search.target.source.replacement:
            added += _on_keys(search, shape, context, budget)
    return added + [_narrowed_alternatives(condition, context, budget) for condition in conditions]


def _narrowed_alternatives(condition: Expr, context: Sequence[Expr], budget: int) -> Expr:
    if not (isinstance(condition, Call) and condition.name == "or"):
        return condition
    operands = [build.operands_of("and", each) for each in condition.args]
    share = max(budget // len(operands), 2)
    narrowed = [_narrowed(each, [*context, *each], share) for each in operands]
    return condition if narrowed == operands else build.connect("or", [build.connect("and", each) for each in narrowed])


def _on_keys(search: Search, shape: Shape, context: Sequence[Expr], budget: int) -> list[Expr]:
    target = search.target
    ranges = _ranges(search, shape, min(budget, _MOST_RANGES))
    if _share_of_keys(search, ranges) > _WIDEST:
        return []
    tests = [f"{{0}} BETWEEN {low} AND {high}" for low, high in ranges] + ["{0} IS NULL"] * search.keyless
    within = build.call("key ranges", build.BOOLEAN, f"({' OR '.join(tests) or 'false'})", [target.key()])
    inner = [condition for query in target.subqueries for condition in query.conditions()]
    named = any(target.names_snapshots(each, joined=False) for each in (*context, *inner))
    return [within] if named else [*target.in_any_snapshot(), within]


def _ranges(search: Search, shape: Shape, most: int) -> list[KeyRange]:
    """Cover the shape roughly, and again more closely if many rows are at stake."""
    grid = search.target.grid
    ranges = cover(shape, grid.box_size, grid.curve, grid.bits, min(most, _FEWEST_RANGES))
    rows = search.target.rows_per_index_run * _share_of_keys(search, ranges)
    worthwhile = min(most, round(_FEWEST_RANGES * math.sqrt(rows / _ROWS_PER_RANGE)))
    return cover(shape, grid.box_size, grid.curve, grid.bits, worthwhile) if worthwhile > _FEWEST_RANGES else ranges


def _share_of_keys(search: Search, ranges: Sequence[KeyRange]) -> float:
    share = sum(high - low + 1 for low, high in ranges) / 8**search.target.grid.bits
    # The sky is a surface in its cube.
    return share ** (2 / 3) if search.target.on_sky else share
