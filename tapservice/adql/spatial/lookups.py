"""Search by key for shapes that change from row to row, as in the particles round each of many haloes.

The table is replaced by just those of its rows that lie in the key ranges of the current shape. The conditions stay
where they were, and they fail on NULL, so the rows left out could not have changed the result, in an outer join either.
A few constant shapes take this way too.
"""

import math
from collections.abc import Sequence

from tapservice.adql import build, limits
from tapservice.adql.emitter import Emitter
from tapservice.adql.spatial import estimates
from tapservice.adql.spatial.helpers import invoke
from tapservice.adql.spatial.keys_sql import first_state
from tapservice.adql.spatial.lineage import is_volatile, sources_of
from tapservice.adql.spatial.ordering import JoinOrder
from tapservice.adql.spatial.ranges import key_ranges
from tapservice.adql.spatial.searches import Search, searches_in
from tapservice.adql.spatial.targets import Target, is_row_by_row
from tapservice.adql.tree import Call, Expr, Select, Source, Subquery, columns_in, walk

_SMALL_TABLE = 1000  # rows, such as those of `redshifts`
_FEW_SNAPSHOTS = 4
_PLANNERS_SHARE = 0.005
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
    ]
    # Looking up the larger side of a join means fewer searches.
    options.sort(key=lambda option: (not _varies(option[0]), -estimates.rows_left(option[0].target, option[1])))
    chosen: dict[Source, tuple[Search, list[Expr]]] = {}
    for search, conditions in options:
        source = search.target.source
        if source not in chosen and order.place_after(source, sources_of(*search.parameters)):
            chosen[source] = search, conditions
    for source, (search, conditions) in chosen.items():
        source.replacement = _lookup(search, _snapshot_conditions(search.target, conditions, order))
    if chosen:
        order.apply()


def _is_better_looked_up(search: Search, select: Select) -> bool:
    """Say whether a constant shape is one of those for which PostgreSQL plans badly when given literal ranges.

    Under TOP it would scan in the hope of early matches, though they all lie together. And it is slow to weigh every
    range in every snapshot and partition.
    """
    target, shape = search.target, search.constant_shape()
    conditions = select.conditions() + target.inner_conditions
    if not shape or search.keyless or len(select.sources()) > 1:
        return False
    if target.table.remote_leaves:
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
    """Say whether the subqueries round the table, run once for each key range, would do little else than use it."""
    for query, source in zip(target.subqueries, target.chain[1:], strict=True):
        others = [each for each in query.sources() if each is not source]
        if not all(each.table and each.table.row_count <= _SMALL_TABLE for each in others):
            return False
        conditions = query.conditions()
        unusual = [each for each in conditions if not (isinstance(each, Call) and each.name == "=")]
        if any(isinstance(expr, Subquery) for expr in walk(*unusual)) or any(map(_varies, searches_in(conditions))):
            return False
        if query.common_tables or query.order_by or any(join.kind != "INNER" for join in query.joins()):
            return False
    return True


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
    within = build.call("within", build.BOOLEAN, _within(target), [target.key()])
    args = [*search.parameters, build.connect("and", [*conditions, within])]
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
        return source.table.relation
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


def _within(target: Target) -> str:
    """Return the template of the test for a range of keys, padded with truths that correct the planner's estimate.

    It takes any range with unknown ends, and any equality of expressions, to hold a fixed share of the table. For a
    large table that is millions of rows too many, for which it would read the next table of the query in full.
    """
    rows = target.table.row_count
    corrections = math.ceil(math.log(max(rows * _PLANNERS_SHARE / _ROWS_PER_RANGE, 1), 1 / _PLANNERS_SHARE))
    truths = [f"({{0}} < {-1 - number})::integer = 0" for number in range(corrections)]
    return f"({' AND '.join(['{0} BETWEEN ranges.low AND ranges.high', *truths])})"
