"""Chooses which side of a spatial join lists its cells, and finds the parts of the query that make up each side."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from tapservice.adql import build, tree
from tapservice.adql.analysis import estimates
from tapservice.adql.analysis.comparisons import comparisons_in
from tapservice.adql.analysis.dependencies import outer_sources, sources_of
from tapservice.adql.dialects.duckdb.rewrites.enclosures import flatten, is_preserved
from tapservice.adql.dialects.duckdb.rewrites.join_sides import (
    Side,
    counted,
    is_link,
    most_rows,
    names_value,
    side_in,
    side_of,
)
from tapservice.adql.spatial.keyed_tables import keyed_table_of
from tapservice.adql.spatial.pairings import Pairing, pairings_in
from tapservice.adql.spatial.searches import shapes_in
from tapservice.adql.tree import ColumnRef, Expr, Join, Query, Select, TableRef
from tapservice.metadata import SnapshotView

_FEW_ROWS = 2  # testing a position against each costs no more than finding its cell
_WIDENING = 30  # a guess at how many more pairs the largest radius makes than each row's own
_FEWEST_POINTS = 100_000  # to plan for: an estimate may be far too low, and a fine grid costs little


class CellPlan(NamedTuple):
    pairing: Pairing
    select: Select
    join: Join | None  # whose ON has the test, unless WHERE has it
    shapes: Side
    points: Side

    @property
    def conditions(self) -> list[Expr]:
        return self.join.on if self.join else self.select.where

    @property
    def home(self) -> Select:
        """The outer of the two sides' queries."""
        return self.points.select if self.shapes.select is self.select else self.shapes.select

    @property
    def keeps_rows(self) -> bool:
        """Whether a row of the shapes matters even if nothing matches it, and so must not be repeated."""
        return is_preserved(self.shapes.parts[0], self.join) if self.join else self.shapes.select is not self.select

    @property
    def point_count(self) -> float:
        return float(max(self.points.rows, min(_FEWEST_POINTS, most_rows(self.points))))

    @property
    def density(self) -> float:
        """The positions in the whole box; on the sky, in the cube's cross-section if it were as full as the survey."""
        if self.pairing.on_sky and (target := keyed_table_of(self.pairing.position, self.pairing.kind.roles)):
            return self.point_count * max(target.density / max(target.table.row_count, 1), 1)
        return self.point_count


def best_plan(select: Select, root: Query, known: estimates.RowCounts) -> CellPlan | None:
    """Return the cheapest way to treat one of the spatial joins in a SELECT's conditions that are left."""
    if not any(any(pairings_in(conditions)) for conditions in [select.conditions(), *select.conjunctions()]):
        return None
    for _ in select.joins():  # an ON that joins WHERE may make another outer join an inner one
        tested = [tree.unconverted(arg) for _, _, args in shapes_in(*select.where) for arg in args]
        flatten(select, {each.source for each in tested if isinstance(each, ColumnRef)})
    _share_snapshots(select)
    owners = {source: each for each in tree.selects_in(root) for source in each.sources()}
    plans = [each for each in _plans(select, owners, known) if _is_movable(each, root)]
    return min(plans, key=lambda each: each.shapes.rows * (_WIDENING if each.pairing.is_widened else 1), default=None)


def _share_snapshots(select: Select) -> None:
    """Name a snapshot for both tables that must share it, so that the shapes of no other are listed."""
    named = {each.subject.key: each.value for each in comparisons_in(*select.where) if names_value(each)}
    for conditions in select.conjunctions():
        known = {each.subject.key for each in comparisons_in(*conditions) if names_value(each)}
        for subject, operator, other in [*comparisons_in(*conditions)]:
            other = tree.unconverted(other)
            is_snapshot = isinstance(subject, ColumnRef) and subject.origin and subject.origin.has_role("snapshot")
            if not (is_snapshot and operator == "=" and subject.key not in known and other.type.is_integer):
                continue
            view = isinstance(other, ColumnRef) and other.source.table and other.source.table.storage
            if isinstance(view, SnapshotView) and other.origin and other.origin.has_role("snapshot"):
                named[other.key] = build.literal(view.snapnum)
            if other.key in named:
                conditions.append(build.predicate("=", subject, named[other.key]))


def _plans(select: Select, owners: dict[TableRef, Select], known: estimates.RowCounts) -> Iterator[CellPlan]:
    for join in (None, *(each for each in select.joins() if each.kind != "FULL")):
        conditions = join.on if join else select.where
        for pairing in pairings_in(conditions):
            if _is_joined(pairing, select, conditions):
                continue
            if join:
                shapes, points = (side_of(join, each, select) for each in (pairing.shapes, pairing.points))
            else:
                points = side_in(owners, pairing.points, select)
                shapes = side_in(owners, pairing.shapes, select, apart_from=points.parts if points else ())
            if not (shapes and points) or {*shapes.parts} & {*points.parts}:
                continue
            if select in (shapes.select, points.select) and min(map(most_rows, (shapes, points))) > _FEW_ROWS:
                yield CellPlan(pairing, select, join, counted(shapes, known), counted(points, known))


def _is_joined(pairing: Pairing, select: Select, conditions: Sequence[Expr]) -> bool:
    """Say whether cells or ids already give the two sides something to hash."""
    links, reached = [sources_of(each) for each in select.conditions() if is_link(each)], pairing.points
    while more := [each for each in links if each & reached and not each <= reached]:
        reached.update(*more)
    equalities = [each for each in conditions if tree.is_call(each, "=")]
    return bool(pairing.shapes & reached.union(*(estimates.joined_by_ids(each, equalities) for each in pairing.points)))


def _is_movable(plan: CellPlan, root: Query) -> bool:
    """The shapes become a WITH query of the outer side's SELECT, and the positions a subquery that is not LATERAL."""
    shapes, points = Select(from_items=plan.shapes.parts), Select(from_items=plan.points.parts)
    if outer_sources(shapes) or outer_sources(points) & set(plan.points.select.sources()):
        return False
    if plan.home is plan.shapes.select:
        return True
    selects = tree.selects_in(plan.shapes.select)
    known = {*root.common_tables, *plan.home.common_tables}
    return all(source.common in known for each in selects for source in each.sources() if source.common)
