"""Search by key for shapes that the query spells out: each gains a list of literal key ranges."""

import math
from collections.abc import Sequence

from tapservice.adql import build
from tapservice.adql.spatial.searches import Search, searches_in
from tapservice.adql.tree import Call, Expr, Select
from tapservice.space.ranges import KeyRange, cover
from tapservice.space.shapes import Shape

# However small a shape is, it may meet eight cells that lie far apart on the curve.
_FEWEST_RANGES, _MOST_RANGES = 8, 128
_RANGES_PER_QUERY = 1024  # shared by the operands of an OR
# The share of all keys beyond which a scan is as fast. Plain limits on a coordinate are cheaper to test than a shape.
_WIDEST, _WIDEST_SLAB = 0.5, 0.2


def add_key_ranges(select: Select) -> None:
    sources = {source for source in select.sources() if not source.replacement}

    def narrowed(conditions: Sequence[Expr], context: Sequence[Expr], budget: int) -> list[Expr]:
        """Return conditions that are all true just when these are. Under NOT, where NULL matters, none is added."""
        added = []
        for search in searches_in(conditions):
            if search.target.source in sources and (shape := search.constant_shape()):
                added += _on_keys(search, shape, context, budget)
        return added + [with_narrowed_alternatives(condition, context, budget) for condition in conditions]

    def with_narrowed_alternatives(condition: Expr, context: Sequence[Expr], budget: int) -> Expr:
        if not (isinstance(condition, Call) and condition.name == "or"):
            return condition
        before = [build.operands_of("and", each) for each in condition.args]
        after = [narrowed(each, [*context, *each], budget // len(before)) for each in before]
        return condition if after == before else build.connect("or", [build.connect("and", each) for each in after])

    everywhere = select.conditions()
    for conditions in (select.where, *(join.on for join in select.joins())):
        conditions[:] = narrowed(conditions, everywhere, _RANGES_PER_QUERY)


def _on_keys(search: Search, shape: Shape, context: Sequence[Expr], budget: int) -> list[Expr]:
    target = search.target
    ranges = key_ranges(search, shape, min(budget, _MOST_RANGES))
    if ranges is None:
        return []
    tests = [f"{{0}} BETWEEN {low} AND {high}" for low, high in ranges] + ["{0} IS NULL"] * search.keyless
    within = build.call("key ranges", build.BOOLEAN, f"({' OR '.join(tests) or 'false'})", [target.key()])
    named = any(target.names_snapshots(each, joined=False) for each in (*context, *target.inner_conditions))
    if not named and (snapshots := target.all_snapshots()):
        sql = f"({{0}} = ANY({snapshots.values})" + " OR {0} IS NULL" * snapshots.has_nulls + ")"
        return [build.call("any snapshot", build.BOOLEAN, sql, [snapshots.column]), within]
    return [within]


def key_ranges(search: Search, shape: Shape, most: int = _MOST_RANGES) -> list[KeyRange] | None:
    """Cover a shape roughly, and again more closely if many rows are at stake. Return None if a scan is as fast."""
    target, grid = search.target, search.target.grid

    def covered(count: int) -> tuple[list[KeyRange], float]:
        ranges = cover(shape, grid.box_size, grid.curve, grid.bits, count)
        share = sum(high - low + 1 for low, high in ranges) / 8**grid.bits
        return ranges, share ** (2 / 3) if target.on_sky else share  # the sky is a surface in its cube

    ranges, share = covered(_FEWEST_RANGES)
    # Needless rows fall as 1 / ranges, while planning grows as their square (20 ms for 128): the best is a cube root.
    worthwhile = min(most, round(math.cbrt(target.density * share)))
    if worthwhile > _FEWEST_RANGES:
        ranges, share = covered(worthwhile)
    return ranges if share <= (_WIDEST_SLAB if search.keyless else _WIDEST) else None
