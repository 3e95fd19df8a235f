"""Rewrites a query on live simulations for their newest releases."""

from itertools import pairwise

from tapservice.adql import BoundQuery, bind_query, names
from tapservice.adql.repeating.obstacles import sources_of
from tapservice.adql.syntax.lexer import tokenize
from tapservice.errors import QueryError
from tapservice.metadata import Example
from tapservice.metadata.renaming import with_simulation_name


def for_newest_releases(bound: BoundQuery) -> str:
    """Return the new text, or none if there is nothing to change, or the releases lack something that it needs."""
    catalog, text = bound.context.catalog, _with_full_names(bound)
    live = [name for name in bound.simulations if (found := catalog.simulation(name)) and not found.release]
    for name in live:
        if not (releases := catalog.release_names(name)):
            return ""
        tables = [each.name for each in catalog.tables_of(name)]
        text = with_simulation_name(Example("", text), name, releases[-1], tables).query
    try:
        again = bind_query(text, catalog, language=bound.context.language)
    except QueryError:
        return ""
    return text if live and set(live).isdisjoint(again.simulations) else ""


def _with_full_names(bound: BoundQuery) -> str:
    """A bare name never means a release's table."""
    text = bound.context.text
    following = {token.span[0]: after.text for token, after in pairwise(tokenize(text))}
    schemas = {each.span[0]: each.table.schema for each in sources_of(bound) if each.table and each.table.schema}
    for start in sorted(schemas, reverse=True):
        if not following.get(start, "").startswith("."):
            text = f"{text[:start]}{names.as_listed(schemas[start])}.{text[start:]}"
    return text
