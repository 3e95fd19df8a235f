"""Searches by key for shapes that change from row to row, as in the particles round each of many haloes.

The table is replaced by just those of its rows that lie in the key ranges of the current shape. The conditions stay
where they were, and they fail on NULL, so the rows left out could not have changed the result, in an outer join either.
A few constant shapes take this way too.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from tapservice.adql import build
from tapservice.adql.analysis import estimates
from tapservice.adql.analysis.chains import is_cheap_to_repeat, is_row_by_row, subqueries_of
from tapservice.adql.analysis.dependencies import is_volatile, sources_of
from tapservice.adql.analysis.join_order import JoinOrder
from tapservice.adql.dialects.postgres.access_paths import KeyLookup
from tapservice.adql.dialects.postgres.rewrites.hints import selectivity_hints
from tapservice.adql.dialects.postgres.rewrites.literal_ranges import key_ranges
from tapservice.adql.spatial.keyed_tables import KeyedTable
from tapservice.adql.spatial.searches import ShapeSearch, searches_in
from tapservice.adql.tree import Expr, Join, Select, TableRef, columns_in

_FEW_SNAPSHOTS = 4
_FEW_ROWS = 300  # testing each of them costs less than one search by key
_ROWS_PER_RANGE = 300  # the most that the planner is to expect


def look_up_by_key(select: Select) -> None:
    searches = list(searches_in(select.conditions()))
    if not any(_varies(search) or _is_better_looked_up(search, select) for search in searches):
        return
    order = JoinOrder(select)
    options = [
        (search, conditions)
        for source in select.sources()[::-1]
        for conditions in [order.conditions_on(source)]
        for search in searches_in(conditions)
        if search.target.source is source and _is_cheap_to_repeat(search.target)
        if _varies(search) or _is_better_looked_up(search, select)
        if not sources_of(*search.parameters) & estimates.joined_by_ids(source, conditions)
        if not search.is_widened or estimates.rows_after_filters(source, conditions) > _FEW_ROWS
    ]
    options.sort(key=lambda option: _preference(*option))
    chosen: dict[TableRef, tuple[ShapeSearch, list[Expr]]] = {}
    for search, conditions in options:
        source = search.target.source
        if source not in chosen and order.move_after(source, sources_of(*search.parameters)):
            chosen[source] = search, conditions
    for source, (search, conditions) in chosen.items():
        source.access = _lookup(search, _snapshot_conditions(search.target, conditions, order))
    if chosen:
        order.apply()


def _preference(search: ShapeSearch, conditions: list[Expr]) -> tuple[bool, bool, float]:
    """Looking up the larger side of a join means fewer searches."""
    return not _varies(search), search.is_widened, -estimates.rows_after_filters(search.target.source, conditions)


def _is_better_looked_up(search: ShapeSearch, select: Select) -> bool:
    """Say whether a constant shape is one of those for which PostgreSQL plans badly when given literal ranges.

    Under TOP it would scan in the hope of early matches, though they all lie together. And it is slow to weigh every
    range in every snapshot and partition.
    """
    target, shape = search.target, search.constant_shape()
    conditions = select.conditions() + target.inner_conditions
    if not shape or search.keyless or len(select.sources()) > 1:
        return False
    if target.table.shards:
        return False  # each range would be a round trip to a shard
    stops_early = select.limit is not None and is_row_by_row(select) and not select.order_by
    many_snapshots = target.snapshot and len(target.table.snapshots) > _FEW_SNAPSHOTS
    if not (stops_early or (many_snapshots and not any(map(target.names_snapshots, conditions)))):
        return False
    columns = [target.column_of(column) for column in columns_in(*conditions)]
    if any(each and each.indexed and each != target.snapshot for each in columns):
        return False  # that column's index may be the better way in
    return key_ranges(search, shape) is not None


def _varies(search: ShapeSearch) -> bool:
    usable = search.kind.has_row_cover and not search.keyless and not is_volatile(*search.parameters)
    return usable and search.constant_shape() is None


def _is_cheap_to_repeat(target: KeyedTable) -> bool:
    inner = [search for query in subqueries_of(target.chain) for search in searches_in(query.conditions())]
    return is_cheap_to_repeat(target.chain) and not any(_varies(each) and not each.is_widened for each in inner)


def _snapshot_conditions(target: KeyedTable, conditions: Sequence[Expr], order: JoinOrder) -> list[Expr]:
    """Return the conditions on the snapshot to repeat beside the key range, since the index begins with it."""
    repeated = []
    for condition in conditions:
        if not target.on_snapshot(condition) or is_volatile(condition):
            continue
        if order.move_after(target.source, sources_of(condition) - {target.source}):
            repeated.append(condition)
    return repeated


def _lookup(search: ShapeSearch, conditions: list[Expr]) -> KeyLookup:
    target = search.target
    named = any(map(target.names_snapshots, conditions + target.inner_conditions))
    snapshots, key = None if named else target.all_snapshots(), target.key()
    hints = selectivity_hints(key, target.table.row_count, _ROWS_PER_RANGE)
    rows = replace(_private_copy(target.chain), lateral=False)
    return KeyLookup(conditions, rows, key, _ranges(search), snapshots, hints)


def _private_copy(chain: Sequence[TableRef]) -> TableRef:
    """Copy the subqueries round a table, so that no later rewrite keeps a key range from reaching its index.

    WITH queries are inlined too, since a shared one would be stored and then read in full for each range.
    """
    source, *inner = chain

    def copied(item: TableRef | Join) -> TableRef | Join:
        if isinstance(item, Join):
            return Join(item.kind, copied(item.left), copied(item.right), [*item.on])
        return _private_copy(inner) if item is inner[0] else replace(item)

    if isinstance(query := source.query, Select):
        outputs, items = [replace(each) for each in query.outputs], [copied(each) for each in query.from_items]
        query = replace(query, outputs=outputs, from_items=items, where=[*query.where])
    return replace(source, query=query, common=None, access=None)


def _ranges(search: ShapeSearch) -> Expr:
    """Return a call that gives the shape's key ranges as rows."""
    target, grid = search.target, search.target.grid
    if shape := search.constant_shape():
        return build.call("listed_ranges", build.BIGINT, [], options=tuple(key_ranges(search, shape) or ()))
    # Cells with less than a row each save less than their searches cost. The sky is a surface, so there a cell
    # splits into four that hold rows.
    ideal_shift = grid.bits - round(math.log(max(target.density, 1), 4 if target.on_sky else 8))
    return build.call("covering_ranges", build.BIGINT, search.parameters, options=(search.kind, grid, ideal_shift))
