"""Binds values and conditions."""

import operator
import re
from collections.abc import Callable
from typing import Any

from tapservice.adql import build, coercion, names, operators
from tapservice.adql.analysis.dependencies import is_random
from tapservice.adql.binder import calls, casts
from tapservice.adql.binder.scope import Scope
from tapservice.adql.context import Context, Span
from tapservice.adql.functions.conditional import choice
from tapservice.adql.syntax import nodes
from tapservice.adql.tree import ColumnRef, Expr, Literal, Quantifier, Subquery
from tapservice.errors import QueryError
from tapservice.metadata import Column, DataType


def bind(node: nodes.Node, scope: Scope) -> Expr:
    binder = scope.binder
    depth = binder.depth
    binder.descend(1, node.span)
    try:
        expr = _BINDERS[type(node)](node, scope)
    except QueryError:
        if not binder.skips_errors:
            raise
        expr = build.literal(None, node.span)
    binder.depth = depth
    return expr


def bind_condition(node: nodes.Node, scope: Scope, subject: str) -> Expr:
    return coercion.condition(bind(node, scope), subject, scope.context)


def _number(node: nodes.Number, scope: Scope) -> Expr:
    text = node.token.text
    value = int(text, 16) if text[:2].lower() == "0x" and len(text) < 20 else coercion.parse_number(text)
    if value is None:
        raise scope.context.error(f"The number {scope.context.quote(node.span)} is too large.", node.span)
    return build.literal(value, node.span)


def _variable(node: nodes.Variable, scope: Scope) -> Expr:
    name, variables = node.token.text, scope.binder.variables
    if name.lower() in variables:
        return variables[name.lower()].at(node.span)
    advice = names.suggestion(names.nearest(name, variables)) or f" Begin the query with SET {name} = ..."
    return scope.binder.unknown(f"The variable {name} has no value.{advice}", node.span)


def _operation(node: nodes.Operation, scope: Scope) -> Expr:
    operands = [bind(operand, scope) for operand in node.operands]
    words = node.operator.split()
    negated = len(words) > 1 and words[0] == "NOT"
    result = _operate(" ".join(words[negated:]), operands, node.span, scope.context)
    return build.negation(result, node.span) if negated else result


def _operate(sign: str, operands: list[Expr], span: Span, context: Context) -> Expr:
    match sign, operands:
        case "AND" | "OR", _:
            conditions = [coercion.condition(each, sign, context) for each in operands]
            return operators.any_of(conditions, span) if sign == "OR" else build.and_or("and", conditions, span)
        case "=" | "<>" | "<" | "<=" | ">" | ">=", [left, right]:
            return operators.compare(sign, left, right, span, context)
        case "+" | "-" | "*" | "/" | "%", [left, right]:
            return operators.arithmetic(sign, left, right, span, context)
        case "-", [operand]:
            return operators.negative(operand, span, context)
        case "+", [operand]:
            return coercion.number(operand, "The operator +", context)
        case "NOT", [operand]:
            return build.negation(coercion.condition(operand, sign, context), span)
        case "BETWEEN", [value, low, high]:
            return operators.between(value, low, high, span, context)
        case "IN", [value, *items]:
            return operators.in_list(value, items, span, context)
        case "LIKE" | "ILIKE", _:
            return _like(sign, operands, span, context)
        case "||", _:
            return operators.concatenate(operands, span, context)
        case "&" | "|", _:
            args = [build.convert(coercion.integer(each, sign, context), DataType.BIGINT) for each in operands]
            fold = operator.and_ if sign == "&" else operator.or_
            return build.call(sign, build.BIGINT, args, span, fold)
        case "[]", [array, index]:
            return _element(array, index, span, context)
        case "ROW", _:
            raise context.error("Compare values one by one: a = x AND b = y, within EXISTS for a subquery.", span)
        case _, [left, right]:
            return build.predicate(sign.lower(), *coercion.comparable(left, right, context), span=span)
    args = operands if sign.endswith("NULL") else [coercion.condition(operands[0], sign, context)]
    return build.predicate(sign.lower(), *args, span=span)


def _like(sign: str, operands: list[Expr], span: Span, context: Context) -> Expr:
    value, pattern, *rest = (coercion.text(each, sign, context) for each in operands)
    # ADQL has no escape character unless one is given, while an engine may have a default.
    escape = rest[0] if rest else build.literal("")
    if not (isinstance(escape, Literal) and isinstance(escape.value, str) and len(escape.value) <= 1):
        raise context.error("ESCAPE needs one character in single quotes.", escape.span)
    text = pattern.value if isinstance(pattern, Literal) and isinstance(pattern.value, str) else ""
    if escape.value and (len(text) - len(text.rstrip(escape.value))) % 2:
        raise context.error("A pattern cannot end with its escape character.", pattern.span)
    if not rest and re.search(r"\\[_%]", text):
        context.warn("A backslash in a pattern stands for itself. To make it an escape, add ESCAPE '\\'.", pattern.span)
    if re.search(r"\[\^?\w-\w.*\]", text[:200]):
        context.warn("Square brackets in a pattern stand for themselves. Only % and _ are wildcards.", pattern.span)
    return build.predicate(sign.lower(), value, pattern, escape, span=span)


def _element(array: Expr, index: Expr, span: Span, context: Context) -> Expr:
    if not array.meta.arraysize:
        advice = "An array that was split at loading has columns such as Pos_0."
        raise context.error(f"Only an array has elements, but {coercion.described(array, context)}. {advice}", span)
    index = coercion.integer(index, "An array's index", context)
    if (position := build.constant(index)) is not None and not 0 < position < 2**31:
        raise context.error("The elements of an array count from 1.", index.span)
    return build.call("element", Column("", array.type, array.unit), [array, index], span)


def _query_use(node: nodes.QueryUse, scope: Scope) -> Expr:
    context = scope.context
    operand = bind(node.operand, scope) if node.operand else None
    query = scope.binder.bind_query(node.query, scope)
    subquery = Subquery(query.outputs[0].meta, query, span=node.query.span)
    if node.test == "EXISTS":
        return build.predicate("exists", subquery, span=node.span)
    if len(query.outputs) > 1:
        raise context.error(f"This subquery must select one column, not {len(query.outputs)}.", node.query.span)
    if operand is None:
        return subquery
    selected = query.outputs[0].expr
    if isinstance(selected, ColumnRef) and selected.key == operand.key:
        found = f"{context.quote(selected.span)} is no column of this subquery's tables"
        context.warn(f"{found}, so it is that of the outer query, compared with itself.", selected.span)
    left, _ = coercion.comparable(operand, subquery, context)
    if left.meta.arraysize and operand.type != subquery.type:
        raise context.error("Only arrays of one type can be compared with a subquery.", node.span)
    args = [operand if left.meta.xtype == "timestamp" else left, subquery]
    sign, quantifier = ("=", "ANY") if node.test.endswith("IN") else node.test.split()
    test = build.predicate("any", *args, span=node.span, options=Quantifier(sign, quantifier == "ALL"))
    return build.negation(test, node.span) if node.test == "NOT IN" else test


def _case(node: nodes.Case, scope: Scope) -> Expr:
    context = scope.context
    parts = [bind(each, scope) for each in node.branches]
    otherwise = bind(node.otherwise, scope) if node.otherwise else build.literal(None)
    tests = parts[::2]
    if node.operand:
        operand = bind(node.operand, scope)
        if is_random(operand):
            raise context.error(
                "Select a random value in a subquery first, so that each WHEN sees the same.", node.span
            )
        tests = [operators.compare("=", operand, each, each.span, context) for each in tests]
    return choice(tests, [*parts[1::2], otherwise], "CASE", node.span, context)


_BINDERS: dict[type, Callable[[Any, Scope], Expr]] = {
    nodes.Path: lambda node, scope: scope.column(node),
    nodes.Number: _number,
    nodes.Constant: lambda node, scope: build.literal(node.value, node.span),
    nodes.Variable: _variable,
    nodes.Operation: _operation,
    nodes.QueryUse: _query_use,
    nodes.Case: _case,
    nodes.Cast: lambda node, scope: casts.cast(bind(node.operand, scope), node.type, node.span, scope.context),
    nodes.FunctionCall: lambda node, scope: calls.bind_call(node, scope, bind),
}
