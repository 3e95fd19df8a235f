"""Follows a table reference in one query's FROM, through its subqueries, down to a stored table."""

from tapservice.adql import tree
from tapservice.adql.analysis.dependencies import is_volatile
from tapservice.adql.tree import Aggregate, ColumnRef, Expr, Output, Select, TableRef, Windowed
from tapservice.metadata import Column

Chain = tuple[TableRef, ...]
_SMALL_TABLE = 1000  # rows, such as those of `redshifts`


def trace(expr: Expr) -> tuple[Chain, Column | None]:
    """Return the chain of references to the stored column that a value merely copies, and that column."""
    chain: list[TableRef] = []
    inner: Expr | None = expr
    while inner and isinstance(column := tree.unconverted(inner), ColumnRef):
        if chain and not (isinstance(query := chain[-1].query, Select) and column.source in query.sources()):
            break
        chain.append(column.source)
        if column.source.table:
            return tuple(chain), column.origin and column.origin.column
        inner = column.definition
    return (), None


def allows_pushdown(source: TableRef) -> bool:
    """Say whether a condition on a subquery's result would do the same inside it."""
    query = source.query
    if not isinstance(query, Select) or query.limit is not None or query.offset is not None:
        return False
    return is_row_by_row(query) and not is_volatile(*query.expressions())


def is_row_by_row(select: Select) -> bool:
    """Say whether each row of the result comes from one row of the tables."""
    if select.distinct or select.group_by or select.having:
        return False
    return not any(isinstance(expr, Aggregate | Windowed) for expr in tree.walk(*select.results()))


def subqueries_of(chain: Chain) -> list[Select]:
    return [source.query for source in chain if isinstance(source.query, Select)]


def conditions_within(chain: Chain) -> list[Expr]:
    return [condition for query in subqueries_of(chain) for condition in query.conditions()]


def expose(chain: Chain, column: ColumnRef) -> ColumnRef:
    """Make each subquery of the chain select a column of the table, and refer to it from outside them."""
    for source in reversed(chain[:-1]):
        column = add_output(source, column)
    return column


def add_output(source: TableRef, value: Expr) -> ColumnRef:
    """Make a subquery select a value if it does not yet, and refer to that."""
    assert source.query
    outputs = source.query.outputs
    index = next((n for n, output in enumerate(outputs) if output.expr.key == value.key), len(outputs))
    if index == len(outputs):
        outputs.append(Output(value.meta.name, value, value.meta, value.origin))
    return ColumnRef(value.meta, source, tree.output_name(index), value.origin, value)


def is_cheap_to_repeat(chain: Chain) -> bool:
    """Say whether the subqueries round the table, run once for each look-up in it, would do little else."""
    for query, source in zip(subqueries_of(chain), chain[1:], strict=True):
        others = [each for each in query.sources() if each is not source]
        if not all(each.table and each.table.row_count <= _SMALL_TABLE for each in others):
            return False
        if tree.subqueries_in(*(each for each in query.conditions() if not tree.is_call(each, "="))):
            return False
        if query.common_tables or query.order_by or any(join.kind != "INNER" for join in query.joins()):
            return False
    return True
