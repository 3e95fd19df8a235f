"""Estimates what a table's own conditions leave of it, and finds the look-ups that they allow."""

import math
from collections.abc import Callable, Sequence

from tapservice.adql import build
from tapservice.adql.analysis import estimates
from tapservice.adql.analysis.comparisons import comparisons_in
from tapservice.adql.analysis.dependencies import sources_of
from tapservice.adql.spatial.searches import ShapeSearch, searches_in, shapes_in
from tapservice.adql.spatial.shape_kinds import RA_DEC, XYZ
from tapservice.adql.tree import EQUALS_ANY, ColumnRef, Expr, Literal, Query, Subquery, TableRef, is_call, unconverted
from tapservice.adql.workload import regions
from tapservice.adql.workload.model import Lookup
from tapservice.metadata import KEY_COLUMN, Column, SnapshotView, Table

UNKNOWN_SHARE = 0.5
_PLACES_PER_SHAPE = 4  # along the curve
_UNKNOWN_RANGE_SHARE = 0.005
_TEXT_VALUES = 1000  # the distinct ones that a column of text is taken to have
_MOST_ALTERNATIVES = 16  # of an OR; the others are taken to be alike


class Filters:
    """The conditions on one table that name no other. `rows_of` gives the number of rows of a subquery."""

    def __init__(self, source: TableRef, conditions: Sequence[Expr], rows_of: Callable[[Query], float]) -> None:
        assert source.table
        self._source, self._table, self._rows_of = source, source.table, rows_of
        self._total = max(source.table.row_count, 1)
        self._shares: dict[str, float] = {}  # by column
        self._limits: dict[str, dict[str, float | None]] = {}
        self._fraction: float | None = None  # of a sample
        self.lookups: list[Lookup] = []
        self._values: list[tuple[Column, float]] = []
        others = [each for each in conditions if not self._add_plain(each)]
        self._shares |= {name: self._share_between(name, ends) for name, ends in self._limits.items()}
        self.snapshot_share = self._shares.get(self._table.roles.get("snapshot", ""), 1)
        if isinstance(self._table.storage, SnapshotView) and (snapshot := self._table.role("snapshot")):
            self.lookups.append(Lookup("snapshot", (snapshot,), self._total))
        for column, count in self._values:
            self._add_lookup(column, count, is_range=False)
        for name in self._limits:
            self._add_lookup(self._table.column(name), 1, is_range=True)
        if others and (searches := list(searches_in(conditions))):
            others = [each for each in others if not _is_spatial(each)]
            self._add_shapes(searches)
        else:
            self._add_box()
        self.share = math.prod([*self._shares.values(), *map(self._add_other, others)])
        self.sampled_rows = self._total * self.share / self._fraction if self._fraction else 0

    def _column(self, expr: Expr) -> Column | None:
        value = unconverted(expr)
        return value.copies.column if isinstance(value, ColumnRef) and value.copies else None

    def _add_plain(self, condition: Expr) -> bool:
        """Take in a comparison of a column with constants or subqueries, and say whether the condition is one."""
        if is_call(condition, "in", "any") and (column := self._column(condition.args[0])):
            first = condition.args[1]
            if isinstance(first, Subquery) and condition.options == EQUALS_ANY and _is_fixed(first):
                return self._add_values(column, self._rows_of(first.query), first)
            return condition.name == "in" and self._add_values(column, len(condition.args) - 1, first)
        is_plain = False
        for subject, operator, value in comparisons_in(condition):
            if (column := self._column(subject)) and _is_fixed(value):
                is_plain = True
                if operator == "=":
                    self._add_values(column, 1, value)
                else:
                    self._limits.setdefault(column.name, {})[operator] = build.constant(unconverted(value))
        return is_plain

    def _add_values(self, column: Column, count: float, example: Expr) -> bool:
        rows = rows_per_value(self._table, column)
        is_flag = (number := build.constant(example)) is not None and number <= 0 and not is_key(self._table, column)
        share = UNKNOWN_SHARE if is_flag and rows < self._total / 1000 else count * rows / self._total
        self._shares[column.name] = min(share, 1)
        self._values.append((column, count))
        return True

    def _share_between(self, name: str, ends: dict[str, float | None]) -> float:
        column, low, high = self._table.column(name), ends.get(">", -math.inf), ends.get("<", math.inf)
        if low is None or high is None or not (spread := column.distribution):
            return _UNKNOWN_RANGE_SHARE if len(ends) > 1 else UNKNOWN_SHARE
        step = 0.5 * column.type.is_integer
        share = estimates.share_below(spread, high + step) - estimates.share_below(spread, low - step)
        if step and (name == self._table.roles.get("snapshot") or is_key(self._table, column)):
            by_count = (high - low + 1) * rows_per_value(self._table, column) / self._total
            share = by_count if by_count < 0.01 else share  # ids have gaps, which a histogram does not show
        return max(share, 0)

    def _add_lookup(self, column: Column, count: float, is_range: bool) -> None:
        table, rows = self._table, self._shares[column.name] * self._total
        if column.name == table.roles.get("snapshot"):
            self.lookups.append(Lookup("snapshot", (column,), rows, count, column.indexed, not table.tree))
        else:
            self.lookups.append(lookup_by(table, column, rows, count, self.snapshot_share, is_range=is_range))

    def _add_box(self) -> None:
        """Limits on single coordinates. A look-up must not wait for `searches_in`, so this uses their histograms."""
        table = self._table
        sides = [self._shares.get(table.roles.get(axis, ""), 1) for axis in XYZ]
        if table.curve and min(sides) < 1:
            thinnest = max(sides) / 8  # a thin slab is covered by cubes
            self._add_region(XYZ, math.prod(max(side, thinnest) for side in sides))

    def _add_shapes(self, searches: list[ShapeSearch]) -> None:
        """The smallest shape stands for all limits on the position."""
        least = 1.0
        for search in searches:
            if shape := search.constant_shape():
                read, inside = regions.share_read(search, shape), regions.share_inside(search, shape)
            else:
                read = inside = regions.share_round_one_row(search, {})
            fullness = search.target.density / self._total if search.target.on_sky else 1  # a survey covers only part
            self._add_region(search.kind.roles, min(read * fullness, 1))
            least = min(least, inside * fullness)
        names = [self._table.roles[role] for role in searches[0].kind.roles]
        self._shares |= dict.fromkeys(names, 1) | {names[0]: least}

    def _add_region(self, roles: Sequence[str], share: float) -> None:
        self.lookups.append(region_lookup(self._table, roles, share * self._total, 1, self.snapshot_share))

    def _add_other(self, condition: Expr) -> float:
        """Note any look-up that the condition allows, and return the share of the rows that meet it."""
        if is_call(condition, "or"):
            return self._add_alternatives(condition.args)
        if is_call(condition, "sim_sample") and (fraction := build.constant(condition.args[1])) is not None:
            self._fraction = fraction
            return fraction
        return estimates.rows_after_filters(self._source, [condition]) / self._total

    def _add_alternatives(self, alternatives: Sequence[Expr]) -> float:
        some = alternatives[:_MOST_ALTERNATIVES]
        parts = [Filters(self._source, build.operands_of("and", each), self._rows_of) for each in some]
        scale = len(alternatives) / len(parts)
        best = [
            min(indexed, key=rows_found) for part in parts if (indexed := [x for x in part.lookups if x.is_indexed])
        ]
        if len(best) == len(parts):
            rows, searches = sum(each.rows for each in best) * scale, sum(each.searches for each in best) * scale
            rows *= self.snapshot_share if best[0].kind == "region" else 1
            columns = tuple({column.name: column for each in best for column in each.columns}.values())
            self.lookups.append(best[0]._replace(columns=columns, rows=min(rows, self._total), searches=searches))
        return min(sum(part.share for part in parts) * scale, 1)


def top_share(source: TableRef, conditions: Sequence[Expr]) -> float:
    """Return the share of a table's rows that reach its lower limits on a mass, a radius or the like."""
    limits = [
        build.predicate(">", subject, value)
        for subject, operator, value in comparisons_in(*conditions)
        if operator == ">" and subject.type.is_float
        if not (subject.origin and any(map(subject.origin.has_role, (*XYZ, *RA_DEC))))
    ]
    return estimates.rows_after_filters(source, limits) / estimates.rows_after_filters(source, [])


def rows_found(lookup: Lookup) -> float:
    return lookup.rows


def _is_spatial(condition: Expr) -> bool:
    is_offset = any(is_call(each.subject, "abs") for each in comparisons_in(condition))
    return any(searches_in([condition])) if is_offset else any(shapes_in(condition))


def _is_fixed(value: Expr) -> bool:
    return isinstance(value, Literal) or not sources_of(value)


def is_key(table: Table, column: Column) -> bool:
    """Say whether a column tells rows apart, if only within a snapshot."""
    name = table.tree.standing_for(column.name) if table.tree else column.name
    return table.primary_key == (name,) or name in (table.roles.get("id"), table.tree and table.tree.node)


def rows_per_value(table: Table, column: Column) -> float:
    """Return how many rows share one value of a column."""
    snapshots, spread, tree = max(len(table.snapshots), 1), column.distribution, table.tree
    if column.name == table.roles.get("snapshot") or column.time:
        return table.row_count / snapshots
    if is_key(table, column):
        return snapshots if len(table.primary_key) != 1 and column.name == table.roles.get("id") else 1
    if tree and column.name in (tree.root, tree.main_leaf):
        return max(snapshots, tree.survey.crowding if tree.survey and column.name == tree.root else 0)
    if column.type.is_float:
        return 1
    return max(table.row_count / (spread.maximum - spread.minimum + 1 if spread else _TEXT_VALUES), 1)


def lookup_by(
    table: Table, column: Column, rows: float, searches: float, snapshot_share: float, *, is_range: bool = False
) -> Lookup:
    """Describe a search for values of a column. `rows` have them, in all snapshots."""
    tree, snapshot = table.tree, table.roles.get("snapshot")
    name = tree.standing_for(column.name) if tree else column.name
    is_clustered = bool(tree and name in (tree.node, tree.root, tree.main_leaf))
    is_indexed = False
    if column.indexed:
        indexes = (table.primary_key, *table.indexes, (tree.node,) if tree else ())
        if snapshot_share < 1 and any(
            each[:2] in ((snapshot, column.name), (column.name, snapshot)) for each in indexes
        ):
            rows, is_indexed = rows * snapshot_share, True
        elif column.name == KEY_COLUMN and table.curve:
            rows, is_indexed, is_clustered = (
                rows * snapshot_share,
                snapshot_share < 1 or len(table.snapshots) < 2,
                not tree,
            )
        else:
            is_indexed = column.name == snapshot or any(each[:1] == (column.name,) for each in indexes)
    return Lookup("range" if is_range else "value", (column,), rows, searches, is_indexed, is_clustered)


def region_lookup(table: Table, roles: Sequence[str], rows: float, shapes: float, snapshot_share: float) -> Lookup:
    """Describe a search by the spatial key. `rows` lie in the shapes, in all snapshots."""
    columns = tuple(table.column(table.roles[role]) for role in roles)
    searches = shapes * _PLACES_PER_SHAPE * max(len(table.snapshots) * snapshot_share, 1)
    return Lookup("region", columns, rows * snapshot_share, searches, is_clustered=not table.tree)
