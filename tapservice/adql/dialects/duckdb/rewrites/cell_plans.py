"""Chooses which side of a spatial join lists its cells, and finds the parts of the query that make up each side."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from tapservice.adql import tree
from tapservice.adql.analysis import estimates
from tapservice.adql.analysis.comparisons import comparisons_in
from tapservice.adql.analysis.dependencies import outer_sources, sources_of
from tapservice.adql.dialects.duckdb.rewrites.enclosures import Part, flatten, is_preserved, runs, sources_in
from tapservice.adql.spatial.keyed_tables import keyed_table_of
from tapservice.adql.spatial.pairings import Pairing, pairings_in
from tapservice.adql.spatial.searches import shapes_in
from tapservice.adql.tree import Aggregate, ColumnRef, Expr, Join, Literal, Query, Select, TableRef

SAME_CELL = "same cell"  # the annotation of the equalities that a rewrite has added
_FEW_ROWS = 2  # testing a position against each costs no more than finding its cell
_WIDENING = 30  # a guess at how many more pairs the largest radius makes than each row's own
_FEWEST_POINTS = 100_000  # to plan for: an estimate may be far too low, and a fine grid costs little


class Side(NamedTuple):
    select: Select
    parts: list[Part]  # items of its FROM list, or one side of a join
    rows: float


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
        return float(max(self.points.rows, _FEWEST_POINTS))

    @property
    def density(self) -> float:
        """The positions in the whole box; on the sky, in the cube's cross-section if it were as full as the survey."""
        if self.pairing.on_sky and (target := keyed_table_of(self.pairing.position, self.pairing.kind.roles)):
            return self.point_count * max(target.density / max(target.table.row_count, 1), 1)
        return self.point_count


def best_plan(select: Select, root: Query) -> CellPlan | None:
    """Return the cheapest way to treat one of the spatial joins in a SELECT's conditions that are left."""
    if not any(any(pairings_in(conditions)) for conditions in [select.conditions(), *select.conjunctions()]):
        return None
    for _ in select.joins():  # an ON that joins WHERE may make another outer join an inner one
        tested = [tree.unconverted(arg) for _, _, args in shapes_in(*select.where) for arg in args]
        flatten(select, {each.source for each in tested if isinstance(each, ColumnRef)})
    owners = {source: each for each in tree.selects_in(root) for source in each.sources()}
    plans = [each for each in _plans(select, owners) if _is_movable(each, root)]
    return min(plans, key=lambda each: each.shapes.rows * (_WIDENING if each.pairing.is_widened else 1), default=None)


def _plans(select: Select, owners: dict[TableRef, Select]) -> Iterator[CellPlan]:
    for join in (None, *(each for each in select.joins() if each.kind != "FULL")):
        conditions = join.on if join else select.where
        for pairing in pairings_in(conditions):
            if _is_joined(pairing, select, conditions):
                continue
            if join:
                shapes, points = (_side_of(join, each, select) for each in (pairing.shapes, pairing.points))
            else:
                points = _side_in(owners, pairing.points, select)
                shapes = _side_in(owners, pairing.shapes, select, apart_from=points.parts if points else ())
            if not (shapes and points) or {*shapes.parts} & {*points.parts}:
                continue
            if select in (shapes.select, points.select) and min(map(_most_rows, (shapes, points))) > _FEW_ROWS:
                yield CellPlan(pairing, select, join, shapes, points)


def _is_joined(pairing: Pairing, select: Select, conditions: Sequence[Expr]) -> bool:
    """Say whether cells or ids already give the two sides something to hash."""
    links, reached = [sources_of(each) for each in select.conditions() if _is_link(each)], pairing.points
    while more := [each for each in links if each & reached and not each <= reached]:
        reached.update(*more)
    equalities = [each for each in conditions if tree.is_call(each, "=")]
    return bool(pairing.shapes & reached.union(*(estimates.joined_by_ids(each, equalities) for each in pairing.points)))


def _is_link(condition: Expr) -> bool:
    return tree.is_call(condition, "=") and condition.annotation == SAME_CELL


def _side_of(join: Join, sources: set[TableRef], select: Select) -> Side | None:
    return next((_side(select, [each]) for each in (join.left, join.right) if sources <= sources_in([each])), None)


def _side_in(
    owners: dict[TableRef, Select], sources: set[TableRef], tester: Select, apart_from: Sequence[Part] | None = None
) -> Side | None:
    """Find the parts with some sources, for a test in the WHERE of their own query or of a subquery.

    With `apart_from`, other items that select among their rows are added: a list of ids, say, or an earlier search.
    """
    select, *others = {owners[each] for each in sources}
    if others or _runs_after_grouping(tester, select):
        return None
    parts = [item for item in select.from_items if sources & sources_in([item])]
    while len(parts) == 1 and isinstance(join := parts[0], Join) and _holds(join, tester):
        parts = [side for side in (join.left, join.right) if sources & sources_in([side])]
        if len(parts) > 1:
            return None
    if any(_holds(each, tester) for each in parts):
        return None
    if apart_from is not None and parts[0] in select.from_items:
        free = [each for each in select.from_items if each not in apart_from and not _holds(each, tester)]
        free = [each for each in free if not outer_sources(Select(from_items=[each]))]
        while more := [each for each in free if each not in parts and _selects_among(each, parts, select.where)]:
            parts = [each for each in select.from_items if each in parts or each in more]
    return _side(select, parts)


def _side(select: Select, parts: list[Part]) -> Side:
    rows = estimates.rows_of_sources(select)
    counts = [rows[each] for each in sources_in(parts)]
    # One row of `redshifts` selects many haloes, but so few ids select as few.
    return Side(select, parts, min(max(counts), 1000 * min(counts)) if len(counts) > 1 else counts[0])


def _selects_among(item: Part, parts: Sequence[Part], conditions: Sequence[Expr]) -> bool:
    theirs, ours = sources_in([item]), sources_in(parts)
    for condition in conditions:
        used = sources_of(condition)
        if used & theirs and used & ours and used <= theirs | ours:
            if _is_link(condition) or any(estimates.joined_by_ids(each, [condition]) for each in used):
                return True
            columns = [subject for subject, operator, _ in comparisons_in(condition) if operator == "="]
            if any(estimates.is_unique(each) and sources_of(each) <= theirs for each in columns):
                return True
    return False


def _holds(part: Part, tester: Select) -> bool:
    return tester in tree.selects_in(Select(from_items=[part]))


def _runs_after_grouping(tester: Select, select: Select) -> bool:
    """A subquery there can use only the columns that the rows are grouped by."""
    results = tree.walk(*select.results(), parts=lambda each: () if isinstance(each, Aggregate) else each.children)
    is_grouped = select.group_by or select.having or select.aggregates()
    return bool(is_grouped) and runs(tester, *(each for each in results if isinstance(each, tree.Subquery)))


def _most_rows(side: Side) -> float:
    """Return how many rows a side certainly does not exceed."""
    source, *others = sources_in(side.parts)
    if others or not source.table:
        return math.inf if others else estimates.most_rows(source.query or Select())
    limits = comparisons_in(*side.select.where)
    named = [each.subject for each in limits if each.operator == "=" and isinstance(each.value, Literal)]
    is_one = any(estimates.is_unique(each) and sources_of(each) == {source} for each in named)
    return 1 if is_one else source.table.row_count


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
