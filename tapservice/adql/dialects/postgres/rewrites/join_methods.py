"""Applies the methods of joining on a range. Each leaves out only pairs of rows that the range's own test would."""

from dataclasses import replace

from tapservice.adql import build, tree
from tapservice.adql.analysis.chains import Chain, allows_pushdown, expose, is_cheap_to_repeat, subqueries_of
from tapservice.adql.analysis.id_ranges import IdRange, StoredColumn, ranges_in
from tapservice.adql.dialects.postgres.access_paths import REPEATED, ParallelProbe, Probe, Repeat
from tapservice.adql.dialects.postgres.rewrites.hints import selectivity_hints
from tapservice.adql.tree import Call, ColumnRef, Expr, Ordering, Select, SortOrder, Subquery, TableRef
from tapservice.metadata import DataType

ADDED = "added to a range"  # the annotation of our equalities
_ROWS_PER_PROBE = 2700  # the most that the planner is to expect. It then lets a ninth pass the range's own test.
_ROWS_PER_SHARED_WALK = 120  # as many, since there it takes a range for a ninth of the table


def can_probe(chain: Chain) -> bool:
    is_plain = not any(each.access for each in chain)
    if any(any(ranges_in(query.conditions())) for query in subqueries_of(chain)):
        return False  # that subquery has a plan of its own
    return is_plain and all(map(allows_pushdown, chain[:-1])) and is_cheap_to_repeat(chain)


def scan_index(found: IdRange, points: StoredColumn) -> None:
    """Read the rows of each range from the index on the points."""
    _probe_between(points, points.name, found.low, found.high)


def scan_index_in_parallel(found: IdRange, points: StoredColumn) -> None:
    """Do the same in a form that workers can share, as they cannot a plain probe."""
    key = points.source.column(points.name)
    hints = selectivity_hints(key, points.table.row_count, _ROWS_PER_SHARED_WALK)
    within = build.and_or("and", [_between(key, found.low, found.high), *hints])
    points.source.access = ParallelProbe([within], points.name, found.low, found.high)


def scan_preceding_ids(found: IdRange, host: StoredColumn) -> None:
    """Read the rows just before each point, as far back as the longest main branch reaches."""
    point = build.convert(found.point, DataType.BIGINT)
    longest = host.statistics.longest_branch
    safe = build.call("greatest", build.BIGINT, [point, build.literal(longest - 2**63)])  # no point may overflow
    _probe_between(host, host.tree.node, build.call("-", build.BIGINT, [safe, build.literal(longest)]), point)


def follow_descendants(found: IdRange, host: StoredColumn) -> None:
    """Follow the links from each point to its root."""
    node, descendant = (host.chain[-1].column(name) for name in (host.tree.node, host.tree.descendant))
    links = host.table.postgres, node.sql_name, descendant.sql_name
    ancestors = build.call("ancestors", build.BIGINT, [found.point], options=links)
    _probe(host.chain, [build.predicate("in_array", node, ancestors)])


def scan_whole_tree(found: IdRange, host: StoredColumn) -> None:
    """Read the whole tree of each point."""
    rows = _again(host)
    node = rows.column(host.tree.node)
    before = rows.select(rows.column(host.tree.root), build.predicate("<=", node, found.point))
    before.order_by, before.limit = [Ordering(node, SortOrder(descending=True, has_nulls=False))], 1
    _probe(host.chain, [build.predicate("=", host.chain[-1].column(host.tree.root), Subquery(build.BIGINT, before))])


def hash_on_column(found: IdRange, points: StoredColumn, host: StoredColumn, name: str) -> None:
    """Equate the roots or main leaves, which PostgreSQL can hash."""
    ours, theirs = (expose(each.chain, each.chain[-1].column(name)) for each in (points, host))
    # With the index on the hosts' roots, it might read a whole tree for each point.
    unindexed = build.call("+", build.BIGINT, [theirs, build.literal(0)])
    _equate(found, ours, theirs if name == host.tree.main_leaf else unindexed)
    for side in (points, host):
        if can_probe(side.chain):
            inline_common_tables(side.chain)


def hash_on_listed_ids(found: IdRange, points: StoredColumn, ends: TableRef, filters: list[Expr]) -> None:
    """Repeat each range for every stored id in it, which PostgreSQL can hash with the points."""
    rows = _again(points)
    ids = rows.select(rows.column(points.name), _between(rows.column(points.name), found.low, found.high))
    ids.distinct = True
    ends.access = Repeat(filters, build.call("array", build.BIGINT, [Subquery(build.BIGINT, ids)]))
    _equate(found, found.point, ColumnRef(build.BIGINT, ends, REPEATED))


def hash_on_blocks(found: IdRange, points: TableRef, filters: list[Expr]) -> None:
    """Repeat each point for the blocks whose ranges may hold it. This needs neither an index nor a tree."""
    points.access = Repeat(filters, build.call("blocks_round", build.BIGINT, [found.point]))
    block = build.call("block_of", build.BIGINT, [found.low, found.high])
    _equate(found, block, ColumnRef(build.BIGINT, points, REPEATED))


def _equate(found: IdRange, left: Expr, right: Expr) -> None:
    found.conditions.append(Call(build.BOOLEAN, "=", (left, right), annotation=ADDED))


def _between(value: Expr, low: Expr, high: Expr) -> Expr:
    return build.and_or("and", [build.predicate(">=", value, low), build.predicate("<=", value, high)])


def _again(column: StoredColumn) -> TableRef:
    first = column.chain[-1]
    return TableRef(f"{first.alias}_again", first.label, first.span, table=column.table)


def _probe_between(column: StoredColumn, name: str, low: Expr, high: Expr) -> None:
    key = column.chain[-1].column(name)
    hints = selectivity_hints(key, column.table.row_count, _ROWS_PER_PROBE)
    _probe(column.chain, [_between(key, low, high), *hints])


def _probe(chain: Chain, conditions: list[Expr]) -> None:
    """Look up in the table itself, where no filter of a subquery can tempt the planner to another index."""
    source, *inner = chain
    if not inner:
        source.access = Probe(conditions)
        return
    assert isinstance(source.query, Select)
    copy = replace(inner[0])  # a WITH query may have other users
    _probe((copy, *inner[1:]), conditions)
    items = [tree.with_part_replaced(item, inner[0], copy) for item in source.query.from_items]
    source.query, source.common, source.lateral = replace(source.query, from_items=items), None, True


def inline_common_tables(chain: Chain) -> None:
    """A WITH query that is used twice would be stored whole, out of reach of the filters on each use."""
    for source in chain:
        source.common = None
