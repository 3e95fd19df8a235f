"""Search by key for shapes that change from row to row, as in the particles round each of many haloes.

The table is replaced by just those of its rows that lie in the key ranges of the current shape. The conditions stay
where they were, and they fail on NULL, so the rows left out could not have changed the result, in an outer join either.
"""

import math
from collections.abc import Sequence

from tapservice.adql import build
from tapservice.adql.spatial import estimates
from tapservice.adql.spatial.helpers import invoke
from tapservice.adql.spatial.keys_sql import first_state
from tapservice.adql.spatial.lineage import is_volatile, sources_of
from tapservice.adql.spatial.ordering import JoinOrder
from tapservice.adql.spatial.searches import Search, searches_in
from tapservice.adql.spatial.targets import Target
from tapservice.adql.tree import Call, Expr, Select, Subquery, walk

_SMALL_TABLE = 1000  # rows, such as those of `redshifts`
# Rows in a cell at the mean density, below which a finer cell saves less than its search in the index costs.
_ROWS_PER_CELL = 1


def look_up_by_key(select: Select) -> None:
    if not any(map(_varies, searches_in(select.conditions()))):
        return
    order = JoinOrder(select)
    options = [
        (estimates.rows_left(search.target, conditions), search, conditions)
        for source in select.sources()[::-1]
        for conditions in [order.conditions_on(source)]
        for search in searches_in(conditions)
        if search.target.source is source and _varies(search) and _is_cheap_to_repeat(search.target)
    ]
    # Looking up the larger side means fewer searches.
    chosen = [
        (search, conditions)
        for _, search, conditions in sorted(options, key=lambda option: -option[0])
        if not sources_of(*search.parameters) & estimates.tied_by_ids(search.target.source, conditions)
    ]
    lookups: dict[object, tuple[Search, list[Expr]]] = {}
    for search, conditions in chosen:
        source = search.target.source
        if source not in lookups and order.place_after(source, sources_of(*search.parameters)):
            lookups[source] = search, conditions
    for search, conditions in lookups.values():
        search.target.source.replacement = _lookup(search, _snapshot_conditions(search.target, conditions, order))
    if lookups:
        order.apply()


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
    inner = [condition for query in target.subqueries for condition in query.conditions()]
    return repeated if any(map(target.names_snapshots, repeated + inner)) else repeated + target.in_any_snapshot()


def _lookup(search: Search, conditions: list[Expr]) -> Expr:
    target, grid = search.target, search.target.grid
    within = build.call("within", build.BOOLEAN, "({0} BETWEEN ranges.low AND ranges.high)", [target.key()])
    args = [*search.parameters, build.connect("and", [*conditions, within])]
    count, source = len(search.parameters), target.source
    if source.query:
        args.append(Subquery(build.BOOLEAN, source.query))
        relation = f"{{{count + 1}}}"
        for each in target.chain:
            each.common = None  # a shared WITH query would be stored, and then read in full for each range
    else:
        relation = target.table.relation.replace("{", "{{").replace("}", "}}")

    # Rows on the sky lie on a surface, on which a halving of the cells makes four of each.
    levels = math.log(max(target.rows_per_index_run / _ROWS_PER_CELL, 1), 4 if target.on_sky else 8)
    ideal = grid.bits - round(levels)
    cover = invoke(f"cover_{search.form.name}", count, grid.box_size, grid.bits, first_state(grid.curve), ideal)
    # OFFSET 0 keeps the planner from turning this into a join that scans the whole table.
    rows = f"SELECT * FROM {relation} AS {source.alias} WHERE {{{count}}} OFFSET 0"
    sql = f"LATERAL (SELECT found.* FROM {cover} AS ranges, LATERAL ({rows}) AS found)"
    return build.call("lateral", build.BOOLEAN, sql, args)
