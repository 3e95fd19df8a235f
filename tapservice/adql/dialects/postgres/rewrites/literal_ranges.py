"""Searches by key for constant shapes: each gains a list of literal key ranges."""

from collections.abc import Sequence

from tapservice.adql import build
from tapservice.adql.spatial import key_filters
from tapservice.adql.spatial.searches import ShapeSearch, searches_in
from tapservice.adql.tree import Expr, Select, is_call
from tapservice.space.ranges import KeyRange
from tapservice.space.shapes import Shape

_MOST_RANGES = 128
_RANGES_PER_QUERY = 1024  # shared by the operands of an OR
# The share of all keys beyond which a scan is as fast. Plain limits on a coordinate are cheaper to test than a shape.
_WIDEST, _WIDEST_SLAB = 0.5, 0.2


def add_key_ranges(select: Select) -> None:
    sources = {source for source in select.sources() if not source.access}

    def narrowed(conditions: Sequence[Expr], context: Sequence[Expr], budget: int) -> list[Expr]:
        """Return conditions that are all true just when these are. Under NOT, where NULL matters, none is added."""
        added = []
        for search in searches_in(conditions):
            if search.target.source in sources and (shape := search.constant_shape()):
                added += _on_keys(search, shape, context, budget)
        return added + [with_narrowed_alternatives(condition, context, budget) for condition in conditions]

    def with_narrowed_alternatives(condition: Expr, context: Sequence[Expr], budget: int) -> Expr:
        if not is_call(condition, "or"):
            return condition
        before = [build.operands_of("and", each) for each in condition.args]
        after = [narrowed(each, [*context, *each], budget // len(before)) for each in before]
        return condition if after == before else build.and_or("or", [build.and_or("and", each) for each in after])

    everywhere = select.conditions()
    for conditions in select.conjunctions():
        conditions[:] = narrowed(conditions, everywhere, _RANGES_PER_QUERY)


def _on_keys(search: ShapeSearch, shape: Shape, context: Sequence[Expr], budget: int) -> list[Expr]:
    target = search.target
    ranges = key_ranges(search, shape, min(budget, _MOST_RANGES))
    if ranges is None:
        return []
    within = build.predicate("in_ranges", target.key(), options=(tuple(ranges), search.keyless))
    named = any(target.names_snapshots(each, joined=False) for each in (*context, *target.inner_conditions))
    if not named and (snapshots := target.all_snapshots()):
        return [build.predicate("in_snapshots", snapshots.column, options=snapshots.values), within]
    return [within]


def key_ranges(search: ShapeSearch, shape: Shape, most: int = _MOST_RANGES) -> list[KeyRange] | None:
    """Return None if a scan is as fast."""
    ranges, share = key_filters.key_ranges(search.target, shape, most)
    return ranges if share <= (_WIDEST_SLAB if search.keyless else _WIDEST) else None
