"""The ways to join on a range. Each leaves out only pairs of rows that the range's own test would."""

from dataclasses import replace

from tapservice.adql import build, operators
from tapservice.adql.dialects.postgres.storage import table_sql
from tapservice.adql.forests.ranges import Range, Stored, ranges_in
from tapservice.adql.spatial import estimates
from tapservice.adql.spatial.chains import Chain, expose, is_cheap_to_repeat, is_transparent, subqueries_of
from tapservice.adql.tree import (
    REPEATED,
    ColumnRef,
    Expr,
    Ordering,
    Output,
    Repeat,
    Select,
    Source,
    Subquery,
    exchanged,
)
from tapservice.metadata import DataType

ADDED = "added to a range"  # the detail of our equalities
_ROWS_PER_PROBE = 2700  # the most that the planner is to expect. It then lets a ninth pass the range's own test.
_ROWS_PER_SHARED_WALK = 120  # as many, since there it takes a range for a ninth of the table

# A range belongs to the smallest block of ids that it begins in and leaves for no more than the next.
_BLOCK_BITS = (4, 8, 12, 16, 20, 28, 36)
BLOCKS_PER_POINT = 2 * len(_BLOCK_BITS) + 1
_SIZES = list(enumerate(_BLOCK_BITS, 1))
_BLOCK_OF = operators.helper(
    "block_of",
    "low bigint, high bigint",
    "CASE "
    + " ".join(f"WHEN (high >> {bits}) - (low >> {bits}) <= 1 THEN (low >> {bits} << 3) + {n}" for n, bits in _SIZES)
    + " WHEN low <= high THEN 0 END",
    "bigint",
)
_BLOCKS_ROUND = operators.helper(
    "blocks_round",
    "id bigint",
    f"ARRAY[0, {', '.join(f'((id >> {bits}) - {back} << 3) + {n}' for n, bits in _SIZES for back in (0, 1))}]",
    "bigint[]",
)

# The point need not be the id of a row, so the way up begins at the last row before it.
_ANCESTORS = """ARRAY(WITH RECURSIVE up (node, next) AS (
    (SELECT {node}, {next} FROM {table} AS nodes WHERE {node} <= {{0}} ORDER BY {node} DESC LIMIT 1)
    UNION ALL SELECT {node}, {next} FROM up JOIN {table} AS nodes ON {node} = up.next WHERE up.next < up.node
) SELECT node FROM up)"""


def can_probe(chain: Chain) -> bool:
    is_plain = not any(each.replacement or each.probe or each.repeat for each in chain)
    if any(any(ranges_in(query.conditions())) for query in subqueries_of(chain)):
        return False  # that subquery has a plan of its own
    return is_plain and all(map(is_transparent, chain[:-1])) and is_cheap_to_repeat(chain)


def walk_down(found: Range, points: Stored) -> None:
    """Read the rows of each range from the index on the points."""
    _probe_between(points, points.name, found.low, found.high)


def walk_in_parallel(found: Range, points: Stored) -> None:
    """Do the same in a form that workers can share, as they cannot a probe.

    PostgreSQL merges a UNION ALL into the query, yet reads it for each row of the tables that it names. COALESCE
    keeps it from every other index.
    """
    source, table, key = points.source, points.table, points.source.column(points.name)
    names = {each.sql_name: each.indexed and each.name != points.name for each in table.columns}
    names |= {table.sky_key: True} if table.sky_key else {}
    values = ", ".join(f"COALESCE({name}) AS {name}" if is_hidden else name for name, is_hidden in names.items())
    rows = f"SELECT {values}, {{0}} AS low, {{1}} AS high FROM {table_sql(table)} AS nodes"
    sql = f"LATERAL (SELECT * FROM ({rows} UNION ALL {rows} WHERE false) AS {source.alias} WHERE {{2}})"
    truths = estimates.corrections(key, table.row_count, _ROWS_PER_SHARED_WALK)
    within = build.connect("and", [_between(key, found.low, found.high), *truths])
    source.replacement = build.call("walk", build.BOOLEAN, sql, [found.low, found.high, within])


def look_back(found: Range, host: Stored) -> None:
    """Read the rows just before each point, as far back as the longest main branch reaches."""
    point = build.convert(found.point, DataType.BIGINT)
    longest = host.survey.longest_branch
    args = [point, build.literal(longest - 2**63), build.literal(longest)]  # no point may overflow
    _probe_between(host, host.tree.node, build.call("back", build.BIGINT, "(GREATEST({0}, {1}) - {2})", args), point)


def climb(found: Range, host: Stored) -> None:
    """Follow the links from each point to its root."""
    node, descendant = (host.chain[-1].column(name) for name in (host.tree.node, host.tree.descendant))
    sql = _ANCESTORS.format(node=node.sql_name, next=descendant.sql_name, table=table_sql(host.table))
    ancestors = build.call("ancestors", build.BIGINT, sql, [found.point], detail=host.table)
    _probe(host.chain, [build.call("in array", build.BOOLEAN, "({0} = ANY ({1}))", [node, ancestors])])


def search_tree(found: Range, host: Stored) -> None:
    """Read the whole tree of each point."""
    tree, rows = host.tree, _again(host)
    node = rows.column(tree.node)
    before = _select(rows, tree.root, _compare("<=", node, found.point))
    before.order_by, before.limit = [Ordering(node, "DESC")], 1
    _probe(host.chain, [_compare("=", host.chain[-1].column(tree.root), Subquery(build.BIGINT, before))])


def share_column(found: Range, points: Stored, host: Stored, name: str) -> None:
    """Equate the roots or main leaves, which PostgreSQL can hash."""
    ours, theirs = (expose(each.chain, each.chain[-1].column(name)) for each in (points, host))
    # With the index on the hosts' roots, it might read a whole tree for each point.
    unindexed = build.call("+", build.BIGINT, "({0} + 0)", [theirs])
    _equate(found, ours, theirs if name == host.tree.main_leaf else unindexed)
    for side in (points, host):
        if can_probe(side.chain):
            spell_out(side.chain)


def list_points(found: Range, points: Stored, ends: Source, filters: list[Expr]) -> None:
    """Repeat each range for every stored id in it, which PostgreSQL can hash with the points."""
    rows = _again(points)
    ids = _select(rows, points.name, _between(rows.column(points.name), found.low, found.high))
    ids.distinct = True
    ends.repeat = Repeat(build.call("array", build.BIGINT, "ARRAY{0}", [Subquery(build.BIGINT, ids)]), filters)
    _equate(found, found.point, ColumnRef(build.BIGINT, ends, REPEATED))


def share_block(found: Range, points: Source, filters: list[Expr]) -> None:
    """Repeat each point for the blocks whose ranges may hold it. This needs neither an index nor a tree."""
    points.repeat = Repeat(build.call("blocks round", build.BIGINT, f"{_BLOCKS_ROUND}({{0}})", [found.point]), filters)
    block = build.call("block of", build.BIGINT, f"{_BLOCK_OF}({{0}}, {{1}})", [found.low, found.high])
    _equate(found, block, ColumnRef(build.BIGINT, points, REPEATED))


def _equate(found: Range, left: Expr, right: Expr) -> None:
    found.conditions.append(build.call("=", build.BOOLEAN, "({0} = {1})", [left, right], detail=ADDED))


def _compare(sign: str, left: Expr, right: Expr) -> Expr:
    return build.call(sign, build.BOOLEAN, f"({{0}} {sign} {{1}})", [left, right])


def _between(value: Expr, low: Expr, high: Expr) -> Expr:
    return build.connect("and", [_compare(">=", value, low), _compare("<=", value, high)])


def _again(column: Stored) -> Source:
    first = column.chain[-1]
    return Source(f"{first.alias}_again", first.label, first.span, table=column.table)


def _select(rows: Source, name: str, condition: Expr) -> Select:
    value = rows.column(name)
    return Select(outputs=[Output(name, value, value.meta, None)], from_items=[rows], where=[condition])


def _probe_between(column: Stored, name: str, low: Expr, high: Expr) -> None:
    key = column.chain[-1].column(name)
    truths = estimates.corrections(key, column.table.row_count, _ROWS_PER_PROBE)
    _probe(column.chain, [_between(key, low, high), *truths])


def _probe(chain: Chain, conditions: list[Expr]) -> None:
    """Look up in the table itself, where no filter of a subquery can tempt the planner to another index."""
    source, *inner = chain
    if not inner:
        source.probe = conditions
        return
    assert isinstance(source.query, Select)
    copy = replace(inner[0])  # a WITH query may have other users
    _probe((copy, *inner[1:]), conditions)
    items = [exchanged(item, inner[0], copy) for item in source.query.from_items]
    source.query, source.common, source.lateral = replace(source.query, from_items=items), None, True


def spell_out(chain: Chain) -> None:
    """A WITH query that is used twice would be stored whole, out of reach of the filters on each use."""
    for source in chain:
        source.common = None
