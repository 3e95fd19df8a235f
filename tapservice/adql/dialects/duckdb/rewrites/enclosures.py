"""Moves parts of a FROM clause into subqueries, with the conditions that concern them alone."""

from collections.abc import Callable, Collection, Sequence

from tapservice.adql import tree
from tapservice.adql.analysis.dependencies import is_volatile, sources_of
from tapservice.adql.tree import ColumnRef, Expr, Join, Select, TableRef

Part = TableRef | Join
_PRESERVED = {"INNER": (), "LEFT": ("left",), "RIGHT": ("right",), "FULL": ("left", "right")}


def sources_in(parts: Collection[Part]) -> set[TableRef]:
    return {source for part in parts for source in tree.sources_in(part)}


def is_preserved(side: Part, join: Join) -> bool:
    return ("left" if side is join.left else "right") in _PRESERVED[join.kind]


def flatten(select: Select, present: set[TableRef]) -> None:
    """Turn the outermost inner joins into a list. WHERE rejects the rows in which one of `present` is all NULL."""
    pending, select.from_items = select.from_items[::-1], []
    while pending:
        item = pending.pop()
        if isinstance(item, Join):
            keeps_left = is_preserved(item.left, item) and not present & sources_in([item.right])
            keeps_right = is_preserved(item.right, item) and not present & sources_in([item.left])
            item.kind = ("INNER", "LEFT", "RIGHT", "FULL")[keeps_left + 2 * keeps_right]
        if isinstance(item, Join) and item.kind == "INNER" and not is_volatile(*item.on):
            select.where += item.on
            pending += [item.right, item.left]
        else:
            select.from_items.append(item)


def filters_of(part: Part, select: Select) -> list[list[Expr]]:
    """Return the lists of conditions that could as well be tested on a part's rows before they are joined."""
    found = []
    for join in select.joins():  # each comes before the join that it is a side of
        if part is join.left or part is join.right:
            found += [] if is_preserved(part, join) else [join.on]
            if is_preserved(join.right if part is join.left else join.left, join):
                return found
            part = join
    return [*found, select.where]


def enclose(
    select: Select, parts: Sequence[Part], inner: Select, source: TableRef, lift: Callable[[Expr], Expr], kept: Select
) -> None:
    """Move parts to `inner`, and put `source` in their place, of which `lift` makes a value of `inner` a column.

    A condition stays where it is if it runs the query `kept`.
    """
    inside = sources_in(parts)
    for conditions in filters_of(parts[0], select):
        own = [each for each in conditions if (used := sources_of(each)) and used <= inside]
        own = [each for each in own if not is_volatile(each) and not runs(kept, each)]
        conditions[:] = [each for each in conditions if each not in own]
        inner.where += own
    inner.from_items = list(parts)
    for join in select.joins():
        join.left, join.right = (source if side is parts[0] else side for side in (join.left, join.right))
    select.from_items = [source if item is parts[0] else item for item in select.from_items if item not in parts[1:]]
    moved = set(tree.selects_in(source.query or inner))
    for user in tree.selects_in(select):
        if user not in moved:
            user.substitute(lambda each: lift(each) if isinstance(each, ColumnRef) and each.source in inside else None)


def runs(select: Select, *exprs: Expr) -> bool:
    return any(select in tree.selects_in(each.query) for each in tree.subqueries_in(*exprs))
