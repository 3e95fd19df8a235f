"""Compiles ADQL: parses the text, binds it into a tree, and has a dialect rewrite that tree and emit its SQL."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import product

from tapservice.adql import build, functions, limits, tree  # noqa: F401 - importing registers the functions
from tapservice.adql.binder.script import BoundScript, Variable, bind_script
from tapservice.adql.binder.tree_roots import match_roots
from tapservice.adql.context import Context, QueryWarning
from tapservice.adql.dialects import Dialect
from tapservice.adql.dialects.postgres import POSTGRES
from tapservice.adql.result import CompiledQuery
from tapservice.adql.result_layout import layout_of, result_columns
from tapservice.adql.syntax.parser import parse
from tapservice.adql.table_calls import TableCall, make_standalone, tables_in
from tapservice.adql.warnings import CHECKS, check_particle_ids
from tapservice.adql.workload.estimation import estimate_workload
from tapservice.adql.workload.model import Workload
from tapservice.errors import QueryError
from tapservice.metadata import Catalog, Table

__all__ = ["LANGUAGES", "SUPPORT_SQL", "CompiledQuery", "QueryWarning", "Variable", "compile_query"]

LANGUAGES = ("ADQL", "ADQL-2.0", "ADQL-2.1", "PostgreSQL")
SUPPORT_SQL = POSTGRES.helpers


@dataclass(frozen=True)
class BoundQuery:
    """A query that has passed every check, before an engine is chosen. Translating uses its tree up."""

    script: BoundScript
    layout: Table
    context: Context

    @property
    def tables(self) -> tuple[Table, ...]:
        """Those that its engine must read. The script's include those that are given to table functions."""
        return tables_in(self.script.query) if self.calls else self.script.tables

    @property
    def calls(self) -> tuple[TableCall, ...]:
        return self.script.calls

    @property
    def simulations(self) -> tuple[str, ...]:
        """The names of those that its tables belong to or were made from, and of those that functions are given."""
        catalog = self.context.catalog
        of_tables = [found.name for table in self.script.tables if (found := catalog.simulation_of(table))]
        return tuple(dict.fromkeys([*of_tables, *(name for name, _ in self.context.named_simulations)]))

    def argument(self, name: str, parameter: str, *, counted: bool = False) -> "BoundQuery":
        """Return a query that is given to a table function, or one that counts its rows."""
        query = next(each for each in self.calls if each.table.name == name).queries[parameter]
        if counted:
            count = tree.Aggregate(build.BIGINT, "count", (), tree.Clauses(0))
            query = replace(query, outputs=[tree.Output("n", count, count.meta, None)])
        make_standalone(query)
        layout = Table("", "", result_columns(query.outputs))
        return BoundQuery(BoundScript(query, tables_in(query), None, ()), layout, self.context)

    def after_calls(self) -> "BoundQuery":
        """Return the main query, which reads the functions' results as it would any table."""
        return replace(self, script=replace(self.script, tables=self.tables, calls=()))


def compile_query(
    text: str,
    catalog: Catalog,
    *,
    language: str = "ADQL",
    max_rows: int | None = None,
    variables: Mapping[str, str] | None = None,
) -> CompiledQuery:
    """Bind a query and translate it for PostgreSQL."""
    return translate(bind_query(text, catalog, language=language, max_rows=max_rows, variables=variables), POSTGRES)


def bind_query(
    text: str,
    catalog: Catalog,
    *,
    language: str = "ADQL",
    max_rows: int | None = None,
    variables: Mapping[str, str] | None = None,
    results: Mapping[str, Table] | None = None,
) -> BoundQuery:
    """Resolve a query's names in `catalog` and check it, or raise QueryError.

    `variables` overrides DECLARE and SET, and `results` are those of the table functions that have been computed.
    """
    known = next((each for each in LANGUAGES if each.lower() == language.lower()), None)
    if known is None:
        raise QueryError(f"Unknown query language {language[:40]!r}. Use one of {', '.join(LANGUAGES)}.")
    if len(text) > limits.MAX_LENGTH:
        raise QueryError(
            f"The query has {len(text):,} characters, and the limit is {limits.MAX_LENGTH:,}. " + limits.UPLOAD_INSTEAD
        )
    context = Context(text, catalog, known.partition("-")[0])
    with _within_depth():
        script = bind_script(parse(context), context, variables or {}, results or {})
        query = script.query
        tables = (*script.tables, *(each.table for each in script.calls))
        layout = layout_of(query, result_columns(query.outputs), tables, context)
        layout = replace(layout, description=" ".join(each.summary for each in script.calls))
        if max_rows is not None:
            query.limit = min(max_rows, limits.MAX_ROWS if query.limit is None else query.limit)
        parts = [*(part for each in script.calls for part in each.queries.values()), query]
        for part in parts:
            check_particle_ids(part, script.tables, context)
        selects = dict.fromkeys(select for part in parts for select in tree.selects_in(part))
        for check, select in product((*CHECKS, match_roots), selects):
            check(select, context)
    return BoundQuery(script, layout, context)


def workload_of(bound: BoundQuery) -> Workload:
    """Estimate the work of a query that has not been translated."""
    with _within_depth():
        return estimate_workload(bound.script.query)


def translate(bound: BoundQuery, dialect: Dialect) -> CompiledQuery:
    """Apply a dialect's rewrites in their order, and emit its SQL."""
    script, query, context = bound.script, bound.script.query, bound.context
    with _within_depth():
        for rewrite_query in dialect.query_rewrites:
            rewrite_query(query, context)
        for rewrite, select in product(dialect.select_rewrites, tree.selects_in(query)):
            rewrite(select, context)
        emitter = dialect.emitter()
        sql = emitter.emit(query)
    return CompiledQuery(
        sql=sql,
        columns=bound.layout.columns,
        origins=tuple(output.origin for output in query.outputs),
        tables=script.tables,
        warnings=tuple(context.warnings),
        into=script.into,
        roles=dict(bound.layout.roles),
        box_size=bound.layout.box_size,
        variables=script.variables,
        layout=bound.layout,
        scans=emitter.scans(),
        reading=emitter.reading_plan(),
        simulations=bound.simulations,
    )


@contextmanager
def _within_depth() -> Iterator[None]:
    try:
        yield
    except RecursionError:
        raise QueryError(limits.TOO_DEEP) from None
