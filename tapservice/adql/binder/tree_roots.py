"""Compares roots with depth-first ids in tables that name a root by its source's id, as CosmoSim's Rockstar tables do.

Such a `treeRootId` keeps the value that it has in the source. Where it meets a depth-first id, one is put in the
other's terms.
"""

from dataclasses import replace

from tapservice.adql import build
from tapservice.adql.analysis.chains import expose, is_row_by_row, subqueries_of
from tapservice.adql.analysis.id_ranges import stored_column
from tapservice.adql.context import Context
from tapservice.adql.tree import Call, Expr, Literal, Origin, Select, Subquery, TableRef, calls_in, is_call, unconverted
from tapservice.metadata import UPLOAD_SCHEMA, USER_SCHEMA, Table
from tapservice.metadata.trees import Tree

_EQUALITIES = ("=", "<>", "any", "is distinct from", "is not distinct from")
_COMBINING = (*_EQUALITIES, "<", "<=", ">", ">=", "between", "-")
_ABSENT = -(2**63)  # equal to no id


def match_roots(select: Select, context: Context) -> None:
    changes: dict[Expr, Expr] = {}
    for call in calls_in(*select.expressions()):
        if call.name in _COMBINING and (ranked := next(filter(None, map(_ranked_table, call.args)), None)):
            is_of_rows = is_row_by_row(select) or call in calls_in(*select.conditions())
            if changed := _matched(call, ranked, is_of_rows, context):
                changes[call] = changed
    if changes:
        select.substitute(changes.get)


def _origin(expr: Expr) -> Origin | None:
    expr = unconverted(expr)
    return _origin(expr.args[0]) if is_call(expr, "min", "max") else expr.origin


def _ranked_table(expr: Expr) -> Table | None:
    """Return the table, if this is one of the depth-first ids of a table that names its roots otherwise."""
    origin = _origin(expr)
    if origin and (tree := origin.table.tree) and tree.survey and tree.survey.root_is_source_id:
        name = tree.standing_for(origin.column.name)
        return origin.table if name in tree.columns and name != tree.root else None
    return None


def _matched(call: Call, table: Table, is_of_rows: bool, context: Context) -> Expr | None:
    tree, own_id, args = table.tree or Tree(), table.roles["id"], list(call.args)
    named = {
        n: origin.table for n, origin in enumerate(map(_origin, args)) if origin and origin.column.name == tree.root
    }
    roots = [n for n, other in named.items() if other.storage == table.storage]
    if any(other.schema in (USER_SCHEMA, UPLOAD_SCHEMA) for other in named.values()):
        advice = f"If this one is copied from there, compare it with {own_id}."
        context.warn(f"In {table.qualified_name}, {tree.root} is the root's {own_id}. {advice}", call.span)
    if not roots:
        return None
    if call.name not in _EQUALITIES:
        for index in roots:
            args[index] = _looked_up(table, tree.node, own_id, args[index], context)
        return replace(call, args=tuple(args))
    [root], other = roots, 1 - roots[0]
    node = stored_column(args[other])
    if is_of_rows and node and node.is_node and all(map(is_row_by_row, subqueries_of(node.chain))):
        args[other] = expose(node.chain, node.chain[-1].column(own_id))
    else:
        index, wanted, given = (other, own_id, tree.node) if call.name == "any" and root else (root, tree.node, own_id)
        found = [_looked_up(table, wanted, given, args[index], context), build.literal(_ABSENT)]
        branches = [build.call("coalesce", build.BIGINT, found), Literal(build.BIGINT, None)]
        args[index] = build.call("case", build.BIGINT, [build.predicate("is not null", args[index]), *branches])
    return replace(call, args=tuple(args))


def _looked_up(table: Table, wanted: str, given: str, value: Expr, context: Context) -> Expr:
    rows = TableRef(context.new_alias(), table.name, value.span, table=table)
    column = rows.column(wanted)
    select = rows.select(column, build.predicate("=", rows.column(given), value))
    return Subquery(column.meta, replace(select, limit=1))
