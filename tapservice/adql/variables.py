"""Writes new values of variables into a query's text, so that the text alone gives the same rows."""

from collections.abc import Iterable, Mapping

from tapservice.adql.binder.casts import scalar_type
from tapservice.adql.binder.script import Variable, by_variable, constant_in
from tapservice.adql.context import Context
from tapservice.adql.syntax import nodes
from tapservice.adql.syntax.parser import parse
from tapservice.errors import QueryError
from tapservice.metadata import DataType


def overrides_in(parameters: Mapping[str, str]) -> dict[str, str]:
    """Pick the parameters `@name` of a request, and take off the @."""
    return {name[1:]: value for name, value in parameters.items() if name.startswith("@")}


def declared_among(text: str, overrides: Mapping[str, str]) -> dict[str, str]:
    """Keep the values of those variables that the query declares or sets."""
    declared = {each.variable.text.lower() for each in parse(Context(text)).assignments} if overrides else set()
    return {name: value for name, value in overrides.items() if f"@{name.lower()}" in declared}


def with_values(text: str, overrides: Mapping[str, str], variables: Iterable[Variable] = ()) -> str:
    """Put each value in the place of the query's own. A query that cannot be read is returned as it is.

    `variables` are the compiled query's. Without them, one that is SET from an expression counts as text only if its
    new value is no number.
    """
    if not overrides:
        return text
    context, given = Context(text), by_variable(overrides)
    texts = {f"@{each.name.lower()}" for each in variables if each.type == DataType.TEXT}
    pieces, done = [], 0
    try:
        for each in parse(context).assignments:
            if (name := each.variable.text.lower()) not in given:
                continue
            if _is_text(each, context):
                texts.add(name)
            value = _spelt(given[name], name in texts)
            start, end = each.value.span if each.value else (each.span[1], each.span[1])
            gap = "" if text[end : end + 1] in " \t\r\n,;)" else " "
            pieces += [text[done:start], value if each.value else f" = {value}", gap]
            done = end
    except (QueryError, RecursionError):
        return text
    return "".join([*pieces, text[done:]])


def _is_text(assignment: nodes.Assignment, context: Context) -> bool:
    if assignment.type:
        return scalar_type(assignment.type, context) == DataType.TEXT
    return isinstance(assignment.value, nodes.Constant) and isinstance(assignment.value.value, str)


def _spelt(value: str, is_text: bool) -> str:
    if is_text or constant_in(value) is None:
        return "'" + value.replace("'", "''") + "'"
    return value.strip().removeprefix("+")
