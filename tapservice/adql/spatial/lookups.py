"""Search by key for shapes that change from row to row, as in the particles round each of many haloes.

The table is replaced by just those of its rows that lie in the key ranges of the current shape. The conditions stay
where they were, and they fail on NULL, so the rows left out could not have changed the result, in an outer join either.
A few constant shapes take this way too.
"""

import math
from collections.abc import Sequence

from tapservice.adql import build, limits
from tapservice.adql.dialects.postgres.storage import table_sql
from tapservice.adql.emitter import Emitter
from tapservice.adql.spatial import estimates
from tapservice.adql.spatial.chains import is_cheap_to_repeat, is_row_by_row, subqueries_of
from tapservice.adql.spatial.helpers import invoke
from tapservice.adql.spatial.keys_sql import first_state
from tapservice.adql.spatial.lineage import is_volatile, sources_of
from tapservice.adql.spatial.ordering import JoinOrder
from tapservice.adql.spatial.ranges import key_ranges
from tapservice.adql.spatial.searches import Search, searches_in
from tapservice.adql.spatial.targets import Target
from tapservice.adql.tree import Expr, Select, Source, columns_in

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
        if not sources_of(*search.parameters) & estimates.tied_by_ids(source, conditions)
        if not search.is_widened or estimates.rows_left(source, conditions) > _FEW_ROWS
    ]
    options.sort(key=lambda option: _preference(*option))
    chosen: dict[Source, tuple[Search, list[Expr]]] = {}
    for search, conditions in options:
        source = search.target.source
        if source not in chosen and order.place_after(source, sources_of(*search.parameters)):
            chosen[source] = search, conditions
    for source, (search, conditions) in chosen.items():
        source.replacement = _lookup(search, _snapshot_conditions(search.target, conditions, order))
    if chosen:
        order.apply()


def _preference(search: Search, conditions: list[Expr]) -> tuple[bool, bool, float]:
    """Looking up the larger side of a join means fewer searches."""
    return not _varies(search), search.is_widened, -estimates.rows_left(search.target.source, conditions)


def _is_better_looked_up(search: Search, select: Select) -> bool:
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


def _varies(search: Search) -> bool:
    usable = search.form.sql_cover and not search.keyless and not is_volatile(*search.parameters)
    return usable and search.constant_shape() is None


def _is_cheap_to_repeat(target: Target) -> bool:
    inner = [search for query in subqueries_of(target.chain) for search in searches_in(query.conditions())]
    return is_cheap_to_repeat(target.chain) and not any(_varies(each) and not each.is_widened for each in inner)


def _snapshot_conditions(target: Target, conditions: Sequence[Expr], order: JoinOrder) -> list[Expr]:
    """Return the conditions on the snapshot to repeat beside the key range, since the index begins with it."""
    repeated = []
    for condition in conditions:
        if not target.on_snapshot(condition) or is_volatile(condition):
            continue
        if order.place_after(target.source, sources_of(condition) - {target.source}):
            repeated.append(condition)
    return repeated


def _lookup(search: Search, conditions: list[Expr]) -> Expr:
    target, source, count = search.target, search.target.source, len(search.parameters)
    loops = [f"{_ranges(search)} AS ranges (low, high)"]
    named = any(map(target.names_snapshots, conditions + target.inner_conditions))
    if not named and (snapshots := target.all_snapshots()):
        loops.append(f"unnest({snapshots.values}) AS snapshot")
        sql = "({0} = snapshot.snapshot" + " OR {0} IS NULL AND snapshot.snapshot IS NULL" * snapshots.has_nulls + ")"
        conditions = [*conditions, build.call("each snapshot", build.BOOLEAN, sql, [snapshots.column])]
    within = build.call("within", build.BOOLEAN, "({0} BETWEEN ranges.low AND ranges.high)", [target.key()])
    truths = estimates.corrections(target.key(), target.table.row_count, _ROWS_PER_RANGE)
    args = [*search.parameters, build.connect("and", [*conditions, within, *truths])]
    # OFFSET 0 keeps the planner from turning this into a join that scans the whole table.
    rows = f"SELECT * FROM {_escaped(_relation(target.chain))} AS {source.alias} WHERE {{{count}}} OFFSET 0"
    sql = f"LATERAL (SELECT found.* FROM {', '.join(loops)}, LATERAL ({rows}) AS found)"
    return build.call("lateral", build.BOOLEAN, sql, args)


def _relation(chain: Sequence[Source]) -> str:
    """Return SQL for the first source of a chain, in a form through which a key range reaches the table's index.

    So WITH queries are spelt out, since a shared one would be stored and then read in full for each range.
    """
    source, *inner = chain
    if source.table:
        return table_sql(source.table)
    assert source.query
    kept = inner[0].replacement
    inner[0].replacement = build.call("relation", build.BOOLEAN, _escaped(_relation(inner)), [])
    sql = f"({Emitter(limits.MAX_SQL_LENGTH).query(source.query)})"
    inner[0].replacement = kept
    return sql


def _escaped(sql: str) -> str:
    return sql.replace("{", "{{").replace("}", "}}")


def _ranges(search: Search) -> str:
    """Return the template of a table of key ranges, with the shape's parameters as its arguments."""
    target, grid = search.target, search.target.grid
    if shape := search.constant_shape():
        ends = [",".join(str(each[end]) for each in key_ranges(search, shape) or ()) for end in (0, 1)]
        return f"unnest(ARRAY[{ends[0]}]::bigint[], ARRAY[{ends[1]}]::bigint[])"
    # Cells with less than a row each save less than their searches cost. The sky is a surface, so there a cell
    # splits into four that hold rows.
    ideal = grid.bits - round(math.log(max(target.density, 1), 4 if target.on_sky else 8))
    constants = grid.box_size, grid.bits, first_state(grid.curve), ideal
    return invoke(f"cover_{search.form.name}", len(search.parameters), *constants)
