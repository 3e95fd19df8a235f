"""Reorders the joins of a FROM clause, keeping its meaning, so that a table follows those that it depends on."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import reduce
from itertools import pairwise

from tapservice.adql.analysis.dependencies import sources_of
from tapservice.adql.tree import Expr, Join, Select, TableRef


@dataclass(eq=False)
class _Group:
    """Inner joins, whose members may come in any order, or the two sides of an outer join."""

    kind: str
    members: list[_Group | TableRef] = field(default_factory=list)
    conditions: list[Expr] = field(default_factory=list)
    precedence: set[tuple[_Group | TableRef, _Group | TableRef]] = field(default_factory=set)


class JoinOrder:
    def __init__(self, select: Select) -> None:
        self._select = select
        self._fixed = any(source.lateral for source in select.sources())
        self._root = self._inner(select.from_items, select.where)
        self._paths = dict(self._trace(self._root, ()))
        for source in self._paths:
            if source.access:
                self.move_after(source, sources_of(*source.access.inputs) - {source})

    def conjunctions(self) -> list[list[Expr]]:
        """Return the lists of conditions that hold together. What is added to one counts from `apply` on."""
        groups = dict.fromkeys(group for path in self._paths.values() for group, _ in path)
        return [group.conditions for group in groups]

    def conditions_on(self, source: TableRef) -> list[Expr]:
        """Return the conditions that a row of the source must meet for any of its values to reach the result."""
        path = self._paths[source]
        if any(group.kind in ("FULL", "RIGHT") for group, _ in path):
            return []  # PostgreSQL cannot run these joins row by row
        binding = [group for group, member in path if group.kind == "INNER" or member is group.members[1]]
        return [condition for group in binding for condition in group.conditions]

    def move_after(self, source: TableRef, others: set[TableRef]) -> bool:
        """Let a source see the others, and say whether that was possible. Those of outer queries it sees anyway."""
        needs = []
        for other in others & self._paths.keys():
            if other is source:
                return False
            steps = zip(self._paths[other], self._paths[source], strict=False)
            group, first, second = next((group, a, b) for (group, a), (_, b) in steps if a is not b)
            if self._precedes(group, second, first):
                return False
            needs.append((group, first, second))
        for group, first, second in needs:
            group.precedence.add((first, second))
        return True

    def apply(self) -> None:
        self._select.from_items = self._ordered(self._root)
        self._select.where = self._root.conditions

    def _inner(self, items: list[TableRef | Join], conditions: list[Expr]) -> _Group:
        group, pending = _Group("INNER", conditions=list(conditions)), items[::-1]
        while pending:
            item = pending.pop()
            if isinstance(item, TableRef):
                group.members.append(item)
            elif item.kind == "INNER":
                group.conditions += item.on
                pending += [item.right, item.left]
            else:
                group.members.append(self._outer(item))
        if self._fixed:
            group.precedence.update(pairwise(group.members))
        return group

    def _outer(self, join: Join) -> _Group:
        kind, left, right = join.kind, self._inner([join.left], []), self._inner([join.right], [])
        if kind == "RIGHT" and not self._fixed:
            kind, left, right = "LEFT", right, left
        return _Group(kind, [left, right], list(join.on), {(left, right)})

    def _trace(self, group: _Group, above: tuple) -> Iterator[tuple[TableRef, tuple]]:
        """Yield each source with the groups above it, and which member of each it lies in."""
        for member in group.members:
            path = (*above, (group, member))
            if isinstance(member, TableRef):
                yield member, path
            else:
                yield from self._trace(member, path)

    @staticmethod
    def _precedes(group: _Group, first: _Group | TableRef, second: _Group | TableRef) -> bool:
        reached = {first}
        while more := {b for a, b in group.precedence if a in reached} - reached:
            reached |= more
        return second in reached

    def _ordered(self, group: _Group) -> list[TableRef | Join]:
        waiting, items = list(group.members), []
        while waiting:
            member = next(each for each in waiting if not any((other, each) in group.precedence for other in waiting))
            waiting.remove(member)
            items.append(member if isinstance(member, TableRef) else self._joined(member))
        return items

    def _joined(self, group: _Group) -> TableRef | Join:
        joined = reduce(lambda left, right: Join(group.kind, left, right, []), self._ordered(group))
        if group.conditions:
            assert isinstance(joined, Join)
            joined.on = group.conditions
        return joined
