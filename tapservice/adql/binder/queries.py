"""Binds SELECT, WITH, set operations, ORDER BY and row limits."""

import re
from dataclasses import replace

from tapservice.adql import build, coercion, limits, tree
from tapservice.adql.analysis.snapshot_times import resolve_scale_factors
from tapservice.adql.binder import grouping
from tapservice.adql.binder.calls import sort_order
from tapservice.adql.binder.expressions import bind, bind_condition
from tapservice.adql.binder.scope import NamedValue, Scope, matching
from tapservice.adql.binder.sources import bind_from, rename_outputs
from tapservice.adql.context import Context
from tapservice.adql.syntax import nodes
from tapservice.adql.syntax.lexer import Token


def bind_query(node: nodes.Query | nodes.Select | nodes.SetOperation, outer: Scope) -> tree.Query:
    if not isinstance(node, nodes.Query):
        node = nodes.Query(node.span, [], node, [], None, None)
    outer.binder.descend(3, node.span)
    scope = Scope(outer.binder, outer)
    for each in node.common_tables:
        _define(each, scope)
    if isinstance(node.body, nodes.Select):
        query: tree.Query = _select(node.body, node.order_by, scope)
    else:
        query = (
            _combine(node.body, scope) if isinstance(node.body, nodes.SetOperation) else bind_query(node.body, scope)
        )
        if isinstance(node.body, nodes.Query) and (node.order_by or node.limit or node.offset or node.common_tables):
            query = select_all(query, scope.context)
        query.order_by += [_order_of_outputs(each, query, scope) for each in node.order_by]
    query.common_tables += [common for _, common in scope.common_tables]
    if node.limit and query.limit is not None:
        raise scope.context.error("A query takes TOP or LIMIT, not both.", node.limit.span)
    if node.limit:
        query.limit = _row_count(node.limit, "LIMIT", scope)
    if node.offset:
        query.offset = _row_count(node.offset, "OFFSET", scope)
    outer.binder.depth -= 3
    return query


def _define(node: nodes.CommonTable, scope: Scope) -> None:
    if len(scope.common_tables) >= limits.MAX_TABLES:
        raise scope.context.error(f"One WITH can define at most {limits.MAX_TABLES} queries.", node.name.span)
    if any(node.name.matches(name.text) for name, _ in scope.common_tables):
        raise scope.context.error(f"WITH defines {node.name.text} twice. Give each query its own name.", node.name.span)
    query = bind_query(node.query, scope)
    rename_outputs(query, node.column_names, scope.context)
    scope.common_tables.append((node.name, tree.CommonTable(scope.context.new_alias(), query)))


def _row_count(node: nodes.Node, clause: str, scope: Scope) -> int:
    value = build.constant(bind(node, Scope(scope.binder)))
    if value is None or value < 0 or value != int(value):
        raise scope.context.error(f"{clause} needs a constant whole number of rows, 0 or more.", node.span)
    return min(int(value), limits.MAX_ROWS)


def _select(node: nodes.Select, order_by: list[nodes.Ordering], outer: Scope) -> tree.Select:
    binder, context = outer.binder, outer.context
    if node.into and node.into is not binder.into:
        raise context.error("INTO belongs in the first SELECT of the main query.", node.into.span)
    select = tree.Select(distinct=node.quantifier == "DISTINCT", span=node.span)
    select.from_items, scope = bind_from(node.tables, outer)
    scope.hidden_aliases = [item.alias for item in node.items if isinstance(item, nodes.Item) and item.alias]
    for item in node.items:
        select.outputs += _star(item, scope) if isinstance(item, nodes.Star) else [_item(item, select, scope)]
        if len(select.outputs) > limits.MAX_COLUMNS:
            raise context.error(f"A query can select at most {limits.MAX_COLUMNS} columns.", item.span)
    if len(select.outputs) + len(node.group_by) + len(order_by) > limits.MAX_COLUMNS:
        raise context.error(f"A query can select, group and sort by at most {limits.MAX_COLUMNS} values.", node.span)
    if node.where:
        select.where = build.operands_of("and", bind_condition(node.where, scope, "WHERE"))
        grouping.refuse_aggregates(select.where, "WHERE", context)
    scope.aliases = [NamedValue(output.name, output.expr) for output in select.outputs if output.named]
    select.group_by = [grouping.grouping_key(_group(each, select, scope)) for each in node.group_by]
    grouping.refuse_aggregates(select.group_by, "GROUP BY", context)
    if node.having:
        select.having = [bind_condition(node.having, scope, "HAVING")]
        grouping.refuse_aggregates(select.having, "HAVING", context, windows_only=True)
    select.order_by = [_order(each, select, scope) for each in order_by]
    if node.top:
        select.limit = _row_count(node.top, "TOP", scope)
    if not binder.problems:
        resolve_scale_factors(select, context.catalog)
        grouping.check_grouping(select, context)
    return select


def _output(name: str, expr: tree.Expr, named: bool = True) -> tree.Output:
    return tree.Output(name, expr, expr.meta, expr.origin, named)


def _star(node: nodes.Star, scope: Scope) -> list[tree.Output]:
    if not scope.ranges:
        raise scope.context.error("SELECT * needs a table: add FROM SIM.TABLE.", node.span)
    found = scope.range(node.table.parts) if node.table else scope
    columns = found.columns if found and found.columns else [NamedValue("", build.literal(None))]
    return [_output(name, expr.at(node.span)) for name, expr in columns]


def _item(node: nodes.Item, select: tree.Select, scope: Scope) -> tree.Output:
    if isinstance(node.expr, nodes.Operation) and node.expr.operator == "=" and not node.alias:
        target = node.expr.operands[0]
        if isinstance(target, nodes.Path | nodes.Variable) and scope.context.text[node.span[0]] != "(":
            name = scope.context.quote(target.span)
            remedy = f"To name a value, write value AS {name}" if name[0] != "@" else f"Write SET {name} = (SELECT ...)"
            message = f"In T-SQL this assigns, and elsewhere it compares. {remedy}; to compare, use brackets."
            raise scope.context.error(message, node.span)
    expr = bind(node.expr, scope)
    if node.alias:
        if not node.alias.text:
            raise scope.context.error("A column's name cannot be empty.", node.alias.span)
        _warn_of_missing_comma(node.expr, node.alias, scope)
        return _output(node.alias.text, expr)
    if isinstance(node.expr, nodes.Path):
        published = isinstance(expr, tree.ColumnRef)
        return _output(expr.meta.name if published else node.expr.parts[-1].text, expr)
    return _output(_default_name(node.expr, expr) or f"expr_{len(select.outputs) + 1}", expr, named=False)


def _warn_of_missing_comma(value: nodes.Node, alias: Token, scope: Scope) -> None:
    """`SELECT x y, z` gives x under the name y."""
    if not isinstance(value, nodes.Path) or alias.matches(value.parts[-1].text):
        return
    if not scope.context.text[value.span[1] : alias.span[0]].strip() and matching(alias, scope.columns):
        words = scope.context.quote(value.span)
        message = f"Is a comma missing? This gives {words} under the name {alias.text}, which is another column's."
        scope.context.warn(f"{message} If that is meant, write AS.", alias.span)


def _default_name(node: nodes.Node, expr: tree.Expr) -> str:
    """Name AVG(mass) avg_mass, and the like: always a regular identifier that is not reserved."""
    if isinstance(node, nodes.Variable):
        words = ["var", node.token.text[1:]]
    elif isinstance(node, nodes.Cast) and isinstance(node.operand, nodes.Path):
        words = ["cast", node.operand.parts[-1].text]
    elif isinstance(node, nodes.FunctionCall):
        column = next((each for each in tree.walk(expr) if isinstance(each, tree.ColumnRef)), None)
        subject = "all" if isinstance(node.args, nodes.Star) else column.meta.name if column and node.args else "value"
        words = [node.name.parts[-1].text.lower(), subject]
    else:
        return ""
    return re.sub(r"[^A-Za-z0-9]+", "_", "_".join(words))


def _position(node: nodes.Node, query: tree.Query, clause: str, context: Context) -> int | None:
    if isinstance(node, nodes.Constant) and isinstance(node.value, str):
        advice = "Write a column's name bare, or in double quotes."
        raise context.error(f"{clause} {context.quote(node.span)} would use a constant text. {advice}", node.span)
    if not isinstance(node, nodes.Number):
        return None
    position = coercion.parse_number(node.token.text)
    if not isinstance(position, int) or not 1 <= position <= len(query.outputs):
        message = f"A number in {clause} is a position in the select list, from 1 to {len(query.outputs)}."
        raise context.error(message, node.span)
    return position - 1


def _group(node: nodes.Node, select: tree.Select, scope: Scope) -> tree.Expr:
    position = _position(node, select, "GROUP BY", scope.context)
    if position is not None:
        return select.outputs[position].expr
    expr = bind(node, scope)
    if isinstance(node, nodes.Path) and len(node.parts) == 1:
        namesakes = [each.expr for each in matching(node.parts[0], scope.aliases)]
        if namesakes and all(each.key != expr.key for each in namesakes):
            name = node.parts[0].text
            message = f"GROUP BY {name} uses the table's column, not the {name} of the select list."
            scope.context.warn(f"{message} To group by that, give it another name.", node.span)
    return expr


def _output_index(node: nodes.Node, query: tree.Query, scope: Scope) -> int | None:
    """Find the output that ORDER BY names by position or by name."""
    if not (isinstance(node, nodes.Path) and len(node.parts) == 1):
        return _position(node, query, "ORDER BY", scope.context)
    found = [index for index, output in enumerate(query.outputs) if node.parts[0].matches(output.name)]
    if len({query.outputs[index].expr.key for index in found}) > 1:
        message = f"More than one selected column is called {node.parts[0].text}. Add its table, or order by position."
        raise scope.context.error(message, node.span)
    return found[0] if found else None


def _order(node: nodes.Ordering, select: tree.Select, scope: Scope) -> tree.Ordering:
    index = _output_index(node.by, select, scope)
    expr = bind(node.by, scope) if index is None else select.outputs[index].expr
    if index is None:
        index = next((index for index, output in enumerate(select.outputs) if output.expr.key == expr.key), None)
    if index is None and select.distinct:
        advice = f"Select {scope.context.quote(node.by.span)} too."
        raise scope.context.error(f"With DISTINCT, ORDER BY can use only what is selected. {advice}", node.by.span)
    return tree.Ordering(expr if index is None else index, sort_order(node, _may_be_null(expr, select)))


def _may_be_null(expr: tree.Expr | None, query: tree.Query | None) -> bool:
    if not (isinstance(expr, tree.ColumnRef) and isinstance(query, tree.Select)):
        return True
    if any(_bounds(condition, expr) for condition in query.where):
        return False
    for join in query.joins():
        optional = join.right if join.kind == "LEFT" else join.left if join.kind == "RIGHT" else join
        if join.kind != "INNER" and expr.source in tree.parts_of(optional):
            return True
    if table := expr.source.table:
        spread = expr.meta.distribution
        return expr.meta.name not in table.primary_key and (spread is None or spread.nulls > 0)
    return _may_be_null(expr.definition, expr.source.query)


def _bounds(condition: tree.Expr, column: tree.ColumnRef) -> bool:
    """Whether the condition compares the column with constants, which no NULL passes."""
    return (
        tree.is_call(condition, "<", "<=", ">", ">=", "between")
        and condition.args[0].key == column.key
        and all(isinstance(each, tree.Literal) for each in condition.args[1:])
    )


def _order_of_outputs(node: nodes.Ordering, query: tree.Query, scope: Scope) -> tree.Ordering:
    index = _output_index(node.by, query, scope)
    if index is None:
        known = ", ".join(output.name for output in query.outputs[:20])
        message = f"This ORDER BY sorts a combined result, so it takes a position or one of its names: {known}."
        raise scope.context.error(message, node.by.span)
    return tree.Ordering(index, sort_order(node))


def select_all(query: tree.Query, context: Context) -> tree.Select:
    """Wrap a query in SELECT *, so that it can take a second ORDER BY or LIMIT."""
    source = tree.TableRef(context.new_alias(), "", query.span, query=query)
    outputs = [replace(each, expr=source.output(index)) for index, each in enumerate(query.outputs)]
    return tree.Select(outputs=outputs, from_items=[source], span=query.span)


def _combine(node: nodes.SetOperation, scope: Scope) -> tree.SetOperation:
    context = scope.context
    if len(node.operands) > limits.MAX_OPERANDS:
        raise context.error(f"{node.operator} can combine at most {limits.MAX_OPERANDS} queries.", node.span)
    operands = [bind_query(operand, scope) for operand in node.operands]
    first = operands[0]
    for operand in operands:
        if len(operand.outputs) != len(first.outputs) and not scope.binder.lost_table:
            counts = f"the first selects {len(first.outputs)} and this one {len(operand.outputs)}"
            raise context.error(
                f"The queries of {node.operator} need as many columns each, but {counts}.", operand.span
            )
    outputs = [
        _common_output(list(column), node.operator, context)
        for column in zip(*(operand.outputs for operand in operands), strict=False)
    ]
    operator, _, keeps = node.operator.partition(" ")
    return tree.SetOperation(
        operator=operator, keeps_duplicates=bool(keeps), operands=operands, outputs=outputs, span=node.span
    )


def _common_output(column: list[tree.Output], operator: str, context: Context) -> tree.Output:
    first = column[0]
    # An operand that is itself a set operation has more values than its first expression shows.
    values = [
        each.expr if each.expr.meta is each.meta else tree.Expr(each.meta, span=each.expr.span) for each in column
    ]
    meta = coercion.common_meta(values, operator, context)
    if all(each.meta.description == first.meta.description for each in column):
        meta = replace(meta, description=first.meta.description)
    origins = {each.origin and (each.origin.table.qualified_name, each.origin.column.name) for each in column}
    origin = first.origin if len(origins) == 1 else None
    if all(build.is_null(each) for each in values):
        return first
    return tree.Output(first.name, first.expr, first.meta if origin else meta, origin, first.named)
