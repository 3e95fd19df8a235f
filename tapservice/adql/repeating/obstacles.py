"""Lists what keeps a query from giving the same rows for ever, each with its place and what to write instead."""

from collections.abc import Iterator

from tapservice.adql import BoundQuery, tree
from tapservice.adql.context import QueryWarning, Span
from tapservice.adql.repeating import orders
from tapservice.adql.repeating.rounding import shows_summed_digits
from tapservice.adql.repeating.ties import Prover
from tapservice.metadata import TAP_SCHEMA, Catalog, DataType, Simulation, Table

_RAND = (
    "RAND() gives other numbers each time. Write sim_random(id, seed) for a number, ORDER BY sim_random(id, seed), id "
    "to shuffle, or sim_sample(id, fraction) = 1 for a sample, where id is a column that tells the rows apart."
)
_STRING_AGG = "STRING_AGG joins its values in no particular order. Select them as rows, or use MIN, MAX or COUNT."
_AS_TEXT = (
    "The last digits of a sum or mean of floats change from run to run, and a text is compared exactly. Select the "
    "number itself, or ROUND it first."
)

Fault = tuple[str, Span]


def obstacles(bound: BoundQuery, row_count: int | None) -> list[QueryWarning]:
    """The query must have been bound without a row limit. `row_count` is that of its whole result, if known."""
    faults = sorted({*_changing_sources(bound), *_open_choices(bound, row_count)}, key=lambda each: each[::-1])
    return [QueryWarning(message, *bound.context.position(span)) for message, span in faults]


def queries_of(bound: BoundQuery) -> list[tree.Query]:
    """Return every query that runs, those given to table functions included."""
    parts = [bound.script.query, *(part for call in bound.calls for part in call.queries.values())]
    return list(dict.fromkeys(query for part in parts for query in tree.queries_in(part)))


def sources_of(bound: BoundQuery) -> list[tree.TableRef]:
    return [source for each in queries_of(bound) if isinstance(each, tree.Select) for source in each.sources()]


def _changing_sources(bound: BoundQuery) -> Iterator[Fault]:
    catalog = bound.context.catalog
    places = {table.qualified_name: call.span for call in bound.calls for table in call.function.reads}
    places |= {each.table.qualified_name: each.span for each in reversed(sources_of(bound)) if each.table}
    live: dict[str, Span] = {}
    for table in bound.script.tables:
        span = places.get(table.qualified_name, bound.script.query.span)
        if catalog.simulation(table.schema):
            live.setdefault(table.schema, span)
        else:
            yield _unpublished(table), span
    for name, span in bound.context.named_simulations:
        live.setdefault(name, span)
    for name, span in live.items():
        if (simulation := catalog.simulation(name)) and not simulation.release:
            yield _unreleased(simulation, catalog), span


def _unpublished(table: Table) -> str:
    if table.schema == TAP_SCHEMA:
        return f"{table.qualified_name} changes whenever data are published. Query the tables of a release."
    return (
        f"{table.qualified_name} is a user's table, which may change or go. Put the query that made it into WITH, "
        "or its values into IN (...)."
    )


def _unreleased(simulation: Simulation, catalog: Catalog) -> str:
    cause = f"{simulation.name} is not a release, so its tables and description may change."
    if releases := catalog.release_names(simulation.name):
        return f"{cause} Its newest release is {releases[-1]}: write that in its place."
    return f"{cause} It has no release yet. Ask the operator to make one: cosmotap release {simulation.name} LABEL."


def _open_choices(bound: BoundQuery, row_count: int | None) -> Iterator[Fault]:
    context, prover, main = bound.context, Prover(bound.calls), bound.script.query
    queries = queries_of(bound)
    calls = {each: tree.calls_in(*each.expressions()) for each in queries if isinstance(each, tree.Select)}
    # It does not matter which rows these keep.
    tests = [call for found in calls.values() for call in found if call.name == "exists"]
    harmless = {each.query for each in tree.subqueries_in(*tests)}
    if main.limit is not None and row_count is not None and row_count < main.limit and not main.offset:
        harmless.add(main)
    for query in queries:
        if query not in harmless and (fault := orders.limit_fault(query, prover, context)):
            yield fault, query.span
    for select, found in calls.items():
        for call in found:
            if call.name == "rand":
                yield _RAND, call.span
            elif call.name == "string_agg":
                yield _STRING_AGG, call.span
            elif call.name == "cast" and call.type is DataType.TEXT and shows_summed_digits(call.args[0]):
                yield _AS_TEXT, call.span
            elif isinstance(call, tree.Windowed) and (fault := orders.window_fault(call, select, prover, context)):
                yield fault, call.span
    for each in bound.calls:
        if not each.function.is_repeatable:
            cause = f"{each.table.name} does not promise the same rows each time."
            yield f"{cause} Cite the query that it is given, or ask its author to declare is_repeatable.", each.span
