"""Compiles ADQL: parses the text, binds it into a tree, and has a dialect rewrite that tree and emit its SQL."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import product

from tapservice.adql import functions, limits, tree  # noqa: F401 - importing registers the functions
from tapservice.adql.binder.script import BoundScript, Variable, bind_script
from tapservice.adql.binder.tree_roots import match_roots
from tapservice.adql.context import Context, QueryWarning
from tapservice.adql.dialects import Dialect
from tapservice.adql.dialects.postgres import POSTGRES
from tapservice.adql.result import CompiledQuery, result_columns
from tapservice.adql.result_layout import layout_of
from tapservice.adql.syntax.parser import parse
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
        return self.script.tables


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
) -> BoundQuery:
    """Resolve a query's names in `catalog` and check it, or raise QueryError. `variables` overrides DECLARE and SET."""
    known = next((each for each in LANGUAGES if each.lower() == language.lower()), None)
    if known is None:
        raise QueryError(f"Unknown query language {language[:40]!r}. Use one of {', '.join(LANGUAGES)}.")
    if len(text) > limits.MAX_LENGTH:
        raise QueryError(
            f"The query has {len(text):,} characters, and the limit is {limits.MAX_LENGTH:,}. " + limits.UPLOAD_INSTEAD
        )
    context = Context(text, catalog, known.partition("-")[0])
    with _within_depth():
        script = bind_script(parse(context), context, variables or {})
        query = script.query
        layout = layout_of(query, result_columns(query.outputs), script.tables, context)
        if max_rows is not None:
            query.limit = min(max_rows, limits.MAX_ROWS if query.limit is None else query.limit)
        check_particle_ids(query, script.tables, context)
        for check, select in product((*CHECKS, match_roots), tree.selects_in(query)):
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
    )


@contextmanager
def _within_depth() -> Iterator[None]:
    try:
        yield
    except RecursionError:
        raise QueryError(limits.TOO_DEEP) from None
