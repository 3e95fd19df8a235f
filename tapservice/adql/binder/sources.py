"""Binds FROM: tables, subqueries and joins."""

from typing import NamedTuple

from tapservice.adql import build, coercion, limits, names, operators, tree
from tapservice.adql.analysis.dependencies import is_random
from tapservice.adql.binder.expressions import bind_condition
from tapservice.adql.binder.grouping import refuse_aggregates
from tapservice.adql.binder.scope import NamedValue, Scope, VisibleTable, matching, without_default_schema
from tapservice.adql.binder.table_functions import bind_table_call
from tapservice.adql.context import Context, Span
from tapservice.adql.syntax import nodes
from tapservice.adql.syntax.lexer import Token
from tapservice.errors import UnknownTableError
from tapservice.metadata import UPLOAD_SCHEMA, USER_SCHEMA, Table


class BoundItem(NamedTuple):
    item: tree.TableRef | tree.Join
    ranges: list[VisibleTable]
    columns: list[NamedValue]


def bind_from(items: list[nodes.Node], outer: Scope) -> tuple[list[tree.TableRef | tree.Join], Scope]:
    """Return the items of a FROM, and the scope that they make."""
    scope = Scope(outer.binder, outer)
    bound = []
    for item in items:
        bound.append(_item(item, outer, scope))
        if len(scope.ranges + bound[-1].ranges) > limits.MAX_TABLES:
            raise outer.context.error(f"One FROM can hold at most {limits.MAX_TABLES} tables.", item.span)
        scope = Scope(outer.binder, outer, [], scope.ranges + bound[-1].ranges, scope.columns + bound[-1].columns)
    return [each.item for each in bound], scope


def _item(node: nodes.Node, outer: Scope, lateral: Scope) -> BoundItem:
    """`lateral` also holds the tables to the left, which only a LATERAL subquery sees."""
    if outer.context.aliases >= limits.MAX_TABLE_USES:
        raise outer.context.error(f"A query can use tables at most {limits.MAX_TABLE_USES} times.", node.span)
    if isinstance(node, nodes.Join):
        return _join(node, outer, lateral)
    if isinstance(node, nodes.TableName):
        return _named_table(node, outer)
    if isinstance(node, nodes.TableCall):
        return _function_result(node, outer, lateral)
    assert isinstance(node, nodes.DerivedTable)
    query = outer.binder.bind_query(node.query, lateral if node.lateral else outer)
    rename_outputs(query, node.column_names, outer.context)
    label = node.alias.text if node.alias else ""
    return _derived(
        tree.TableRef(outer.context.new_alias(), label, node.span, query=query, lateral=node.lateral), outer
    )


def rename_outputs(query: tree.Query, column_names: list[Token] | None, context: Context) -> None:
    if column_names and len(column_names) != len(query.outputs):
        message = f"There are {len(column_names)} names here for a query of {len(query.outputs)} columns."
        raise context.error(message, column_names[0].span)
    for output, name in zip(query.outputs, column_names or (), strict=False):
        output.name, output.named = name.text, True


def _derived(source: tree.TableRef, scope: Scope) -> BoundItem:
    assert source.query is not None
    outputs = enumerate(source.query.outputs)
    columns = [NamedValue(each.name, source.output(index)) for index, each in outputs if not each.is_hidden]
    return BoundItem(source, [VisibleTable(source.label, columns, opaque=scope.binder.lost_table)], columns)


def _function_result(node: nodes.TableCall, outer: Scope, lateral: Scope) -> BoundItem:
    """Its arguments see the tables to the left only so that the message can say why they cannot use them."""
    label, context = (node.alias or node.name.parts[-1]).text, outer.context
    table = bind_table_call(node, lateral)
    source = tree.TableRef(context.new_alias(), label, node.span, table=table)
    if table is None:
        outer.binder.lost_table = True
        return BoundItem(source, [VisibleTable(label, [], opaque=True)], [])
    columns = [NamedValue(each.name, source.column(each.name)) for each in table.columns]
    if not node.column_names:
        return BoundItem(source, [VisibleTable(label, columns, table, aliased=True)], columns)
    outputs = [tree.Output(name, value, value.meta, value.origin) for name, value in columns]
    rename_outputs(query := tree.Select(outputs=outputs, from_items=[source]), node.column_names, context)
    return _derived(tree.TableRef(context.new_alias(), label, node.span, query=query), outer)


def _named_table(node: nodes.TableName, scope: Scope) -> BoundItem:
    parts = without_default_schema(node.path.parts)
    source = tree.TableRef(scope.context.new_alias(), (node.alias or parts[-1]).text, node.span)
    common_tables = [each for level in scope.chain() for each in reversed(level.common_tables)]
    for name, common in common_tables:
        if len(parts) == 1 and parts[0].matches(name.text):
            source.query, source.common = common.query, common
            return _derived(source, scope)
    tables = _tables_called(parts, scope.context)
    if len(tables) != 1:
        message = _no_such_table(node.path, tables, [name.text for name, _ in common_tables], scope.context)
        scope.binder.lost_table = True
        if not tables:
            scope.binder.error_type = UnknownTableError
        scope.binder.unknown(message, node.path.span)
        return BoundItem(source, [VisibleTable(source.label, [], opaque=True)], [])
    table = source.table = tables[0]
    scope.binder.tables[table.qualified_name] = table
    columns = [NamedValue(each.name, source.column(each.name)) for each in table.columns]
    return BoundItem(
        source, [VisibleTable(node.alias.text if node.alias else table.name, columns, table, bool(node.alias))], columns
    )


def _tables_called(parts: list[Token], context: Context) -> list[Table]:
    *schema, name = parts
    if not schema:
        # What other users share must not change the meaning of a bare name.
        named = [each for each in context.catalog.tables_called(name.text) if name.matches(each.name)]
        return [each for each in named if not each.schema.startswith(f"{USER_SCHEMA}_")]
    tables = context.catalog.tables_of(schema[0].text) if len(schema) == 1 else ()
    return [each for each in tables if name.matches(each.name) and schema[0].matches(each.schema)]


def _no_such_table(path: nodes.Path, found: list[Table], common_names: list[str], context: Context) -> str:
    words, name = context.quote(path.span), path.parts[-1].text
    if found:
        return f"More than one table is called {words}. Write {names.listing(map(names.listed_name, found[:10]))}."
    schema = path.parts[0].text if len(path.parts) > 1 else ""
    if note := context.catalog.withdrawal_note(schema):
        return note
    # Look within the schema that was meant, if one comes close.
    schemas = [schema] if schema else []
    if schema and not context.catalog.schema(schema):
        schemas = names.nearest(schema, sorted(context.catalog.schema_names()))[:1]
    tables = context.catalog.tables_of(schemas[0]) if schemas else context.catalog.tables
    close = names.nearest(name, sorted({each.name for each in tables} | set(common_names)))
    spellings = [each for each in close if each in common_names]
    spellings += [names.listed_name(table) for each in close for table in tables if table.name == each]
    advice = names.suggestion(spellings[:5]) or " TAP_SCHEMA.tables lists the tables that you can use."
    if not spellings and schema.upper() == UPLOAD_SCHEMA:
        advice = " Send the table with the query, in the UPLOAD parameter."
    return f"There is no table {words}.{advice}"


def _join(node: nodes.Join, outer: Scope, lateral: Scope) -> BoundItem:
    binder, context = outer.binder, outer.context
    kind = node.kind.removesuffix(" OUTER") or "INNER"
    binder.descend(2, node.span)
    left = _item(node.left, outer, lateral)
    if kind in ("INNER", "LEFT"):
        lateral = Scope(binder, outer, [], lateral.ranges + left.ranges, lateral.columns + left.columns)
    right = _item(node.right, outer, lateral)
    binder.depth -= 2
    join = tree.Join(kind, left.item, right.item, [])
    scope = Scope(binder, outer, [], left.ranges + right.ranges, left.columns + right.columns)
    if node.on:
        join.on = build.operands_of("and", bind_condition(node.on, scope, "ON"))
        refuse_aggregates(join.on, "ON", context)
        if kind == "FULL" and not any(_equates_sides(each, join) for each in join.on):
            advice = "Otherwise, combine a LEFT JOIN with the right table's unmatched rows by UNION ALL."
            raise context.error(f"FULL JOIN needs an equality between its two sides. {advice}", node.on.span)
    elif node.natural or node.using:
        shared = node.using or _shared_names(left, right, node.span, context)
        return BoundItem(join, scope.ranges, _merge(shared, join, left, right, scope))
    return BoundItem(join, scope.ranges, scope.columns)


def _equates_sides(condition: tree.Expr, join: tree.Join) -> bool:
    if not (tree.is_call(condition, "=")) or is_random(condition):
        return False
    first, second = ({column.source for column in tree.columns_in(arg)} for arg in condition.args)
    left, right = set(tree.parts_of(join.left)), set(tree.parts_of(join.right))
    return bool(first and second) and ((first <= left and second <= right) or (first <= right and second <= left))


def _shared_names(left: BoundItem, right: BoundItem, span: Span, context: Context) -> list[Token]:
    on_right = {each.name.lower() for each in right.columns}
    shared = {each.name.lower(): each.name for each in left.columns if each.name.lower() in on_right}
    if not shared:
        context.warn("These tables share no column name, so NATURAL JOIN pairs every row with every other.", span)
    return [Token("NAME", name, span) for name in shared.values()]


def _merge(shared: list[Token], join: tree.Join, left: BoundItem, right: BoundItem, scope: Scope) -> list[NamedValue]:
    """Add the conditions of USING or NATURAL, and return the join's columns, with each shared one once and first."""
    context = scope.context
    merged, used = [], set()
    for name in {name.text if name.exact else name.text.lower(): name for name in shared}.values():
        pair = []
        for side, bound in (("left", left), ("right", right)):
            if found := scope.pick(name, bound.columns, name.span):
                pair.append(found)
            elif not any(each.opaque for each in bound.ranges):
                advice = names.suggestion(names.nearest(name.text, [each.name for each in bound.columns]))
                scope.binder.unknown(f"There is no column {name.text} on the {side} of this join.{advice}", name.span)
        if len(pair) < 2:
            continue
        join.on.append(operators.compare("=", pair[0], pair[1], name.span, context))
        value = pair[join.kind == "RIGHT"]
        if join.kind == "FULL":
            meta = coercion.common_meta(pair, "USING", context)
            value = build.call("coalesce", meta, [coercion.conform(each, meta) for each in pair])
        originals = matching(name, scope.columns)
        merged.append(NamedValue(originals[0].name, value))
        used.update(originals)
    return merged + [each for each in scope.columns if each not in used]
