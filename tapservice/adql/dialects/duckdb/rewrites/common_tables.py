"""Gives each use of a plain WITH query its own copy, so that each reads only the rows and columns that it needs."""

from collections import Counter
from dataclasses import replace

from tapservice.adql import tree
from tapservice.adql.analysis.chains import allows_pushdown
from tapservice.adql.analysis.dependencies import outer_sources
from tapservice.adql.analysis.nesting import outermost_first, output_index
from tapservice.adql.context import Context
from tapservice.adql.tree import ColumnRef, Expr, Query, Select, TableRef

_MOST_COPIES = 200


def copy_plain_common_tables(root: Query, context: Context) -> None:
    sources = [source for select in tree.selects_in(root) for source in select.sources()]
    uses = Counter(source.common for source in sources if source.common)
    shared = [source for source in sources if source.common and uses[source.common] > 1 and _is_plain(source)]
    if not 0 < len(shared) <= _MOST_COPIES:
        return
    copies = {source: _copy(source) for source in shared}
    for source, copy in copies.items():
        source.query, source.common = copy, None
    for query in reversed(outermost_first(root)):  # a column remembers what its subquery selects
        if isinstance(query, Select):
            query.substitute(lambda expr: _refreshed(expr, expr.source) if isinstance(expr, ColumnRef) else None)


def _is_plain(source: TableRef) -> bool:
    """Say whether it only picks rows and computes columns of one table, so that a second scan is its whole cost."""
    while query := source.query:
        if not (isinstance(query, Select) and len(query.sources()) == 1 and allows_pushdown(source)):
            return False
        if query.common_tables or query.order_by or tree.subqueries_in(*query.expressions()) or outer_sources(query):
            return False
        [source] = query.sources()
    return True


def _copy(source: TableRef) -> Select:
    query = source.query
    assert isinstance(query, Select)
    [old] = query.sources()
    new = replace(old, common=None, query=old.query and _copy(old))
    copy = replace(query, outputs=[replace(each) for each in query.outputs], from_items=[new], where=[*query.where])
    copy.substitute(lambda expr: _refreshed(expr, new) if isinstance(expr, ColumnRef) else None)
    return copy


def _refreshed(column: ColumnRef, source: TableRef) -> Expr:
    if not isinstance(source.query, Select) or (index := output_index(column)) is None:
        return column if column.source is source else replace(column, source=source)
    return replace(column, source=source, definition=source.query.outputs[index].expr)
