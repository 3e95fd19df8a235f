"""Makes RAND() draw once for each row that it filters, or that a LATERAL subquery is joined to.

PostgreSQL tests a condition as soon as the columns in it are at hand, and may read a subquery or a join many times
over. So a condition with RAND() is made to name every table of its join, and what more tables join is stored first.
"""

import re
from collections import Counter
from dataclasses import replace
from functools import reduce

from tapservice.adql import build, tree
from tapservice.adql.analysis.chains import add_output, allows_pushdown, is_row_by_row
from tapservice.adql.analysis.dependencies import is_random, outer_sources, sources_of
from tapservice.adql.binder.queries import select_all
from tapservice.adql.context import Context
from tapservice.adql.dialects.postgres.emitter import PostgresEmitter
from tapservice.adql.tree import ColumnRef, CommonTable, Expr, Join, Query, Select, SetOperation, TableRef


def draw_once_per_row(root: Query, context: Context) -> None:
    if rewriter := store_draws(root, context):
        for select in rewriter.selects:
            rewriter.tie_to_rows(select)


def store_draws(root: Query, context: Context) -> "_DrawRewriter | None":
    """Make WITH queries of the subqueries that draw only once, and warn. Return None if nothing is drawn."""
    selects = tree.selects_in(root)
    if not any(call.name == "rand" for select in selects for call in tree.calls_in(*select.expressions())):
        return None
    rewriter = _DrawRewriter(selects, context)
    for select in reversed(selects):
        rewriter.store_subqueries(select)
        select.substitute(_drawn_once)
        _warn_of_repeats(select, context)
    root.common_tables[:0] = rewriter.shared
    for select in selects:
        _join_laterals(select)
        _warn_of_brackets(select, context)
    return rewriter


def _drawn_once(expr: Expr) -> Expr | None:
    if tree.is_call(expr, "between") and _is_drawn(expr.args[0]):
        return replace(expr, name="is_between")
    return None


def _warn_of_repeats(select: Select, context: Context) -> None:
    """A few functions, such as sim_mean, compute an argument more than once."""
    for root in (*(output.expr for output in select.outputs), *select.conditions()):
        uses: Counter[Expr] = Counter()
        for call in tree.calls_in(root):
            marks = [f"<{index}>" for index in range(len(call.args))]
            uses.update(call.args[int(index)] for index in re.findall(r"<(\d+)>", PostgresEmitter().call(call, marks)))
        if repeated := next((arg for arg, count in uses.items() if count > 1 and _is_drawn(arg)), None):
            advice = "Select it in a subquery first, and use that column."
            context.warn(
                f"This random value is needed more than once, and drawn anew each time. {advice}", repeated.span
            )


def _is_drawn(expr: Expr) -> bool:
    """Say whether a value may change each time that it is computed. An independent subquery is computed once."""
    return is_random(expr) or any(_draws(each.query) and outer_sources(each.query) for each in tree.subqueries_in(expr))


def _draws(query: Query) -> bool:
    inner = [common.query for common in query.common_tables]
    if isinstance(query, SetOperation):
        return any(map(_draws, inner + query.operands))
    inner += [source.query for source in query.sources() if source.query and not source.common]
    return any(map(_is_drawn, query.expressions())) or any(map(_draws, inner))


def _is_drawn_lateral(item: TableRef | Join) -> bool:
    return isinstance(item, TableRef) and item.lateral and item.query is not None and _draws(item.query)


def _drawn_sources(select: Select) -> list[TableRef]:
    return [
        each for each in select.sources() if each.query and not (each.common or each.lateral) and _draws(each.query)
    ]


def _drawing_parts(query: Query | None) -> list[Query]:
    """Return a query, then its operands and the subqueries in its FROM that draw, and so on."""
    assert query
    inner = [each.query for each in _drawn_sources(query)] if isinstance(query, Select) else query.operands
    return [query, *(part for each in inner for part in _drawing_parts(each))]


class _DrawRewriter:
    def __init__(self, selects: list[Select], context: Context) -> None:
        self.selects, self._context = selects, context
        laterals = [each for select in selects for each in select.sources()[1:] if _is_drawn_lateral(each)]
        self._repeated = {query for each in laterals for query in _drawing_parts(each.query)}
        self.shared: list[CommonTable] = []  # for the outermost query, since a variable may be used anywhere
        self._readers: dict[Query, Query] = {}

    def store_subqueries(self, select: Select) -> None:
        """Make WITH queries of them: PostgreSQL runs one that draws no more than once."""
        if select not in self._repeated:
            self._store_joined(select)
        for expr in tree.subqueries_in(*select.expressions()):
            if _draws(expr.query) and not outer_sources(expr.query):
                expr.query = self._reader(expr.query)

    def _store_joined(self, select: Select) -> None:
        for source in _drawn_sources(select) if len(select.sources()) > 1 else ():
            self._store(source, select)

    def _reader(self, query: Query) -> Query:
        if query not in self._readers:
            reader = select_all(query, self._context)
            self._store(reader.sources()[0], reader)
            self._readers[query] = self._readers[reader] = reader
        return self._readers[query]

    def _store(self, source: TableRef, select: Select) -> None:
        assert source.query
        inner = tree.selects_in(source.query)
        known = {*self.shared, *(common for each in (source.query, *inner) for common in each.common_tables)}
        used = {each.common for query in inner for each in query.sources() if each.common}
        source.common = CommonTable(self._context.new_alias(), source.query)
        stands_alone = used <= known and not outer_sources(source.query)
        (self.shared if stands_alone else select.common_tables).append(source.common)

    def tie_to_rows(self, select: Select) -> None:
        while join := next((each for each in reversed(select.joins()) if _needs_enclosing(each, select)), None):
            self.tie_to_rows(self._enclose(join, select))
        for join in select.joins():
            join.on[:] = [_evaluated_per_row(condition, tree.sources_in(join)) for condition in join.on]
            if _is_drawn_lateral(join.right):
                self._run_for_each(tree.sources_in(join.right)[0].query, tree.sources_in(join.left))
        select.where[:] = [_evaluated_per_row(condition, select.sources()) for condition in select.where]

    def _run_for_each(self, lateral: Query | None, sources: list[TableRef]) -> None:
        """Whole rows have no statistics, so the planner will not keep the result for one to serve another."""
        for query in _drawing_parts(lateral)[::-1]:
            query.offset = query.offset or 0
            if isinstance(query, Select):
                query.where.append(_row_dependency(sources, whole=True))
                self._store_joined(query)

    def _enclose(self, join: Join, select: Select) -> Select:
        """Put a subquery in the place of a join, and give it the conditions that concern it alone."""
        inside, inner = set(tree.sources_in(join)), Select(from_items=[join], span=select.span)
        source = TableRef(self._context.new_alias(), "", select.span)
        above = [each for each in select.joins() if each is not join and join in tree.parts_of(each)]
        if all(each.kind == "INNER" or (each.kind == "LEFT" and join in tree.parts_of(each.left)) for each in above):
            for conditions in (select.where, *(each.on for each in above if each.kind == "INNER")):
                own = [each for each in conditions if sources_of(each) <= inside and not _is_drawn(each)]
                conditions[:] = [each for each in conditions if each not in own]
                inner.where += own
        select.from_items = [tree.with_part_replaced(item, join, source) for item in select.from_items]
        users = tree.selects_in(select)
        source.query = inner
        add_output(source, build.literal(1))
        for user in users:
            user.substitute(
                lambda e: add_output(source, e) if isinstance(e, ColumnRef) and e.source in inside else None
            )
        if outer_sources(inner) & set(select.sources()):
            source.lateral, inner.offset = True, 0
        else:
            source.common = CommonTable(self._context.new_alias(), inner)
            select.common_tables.append(source.common)
        return inner


def _join_laterals(select: Select) -> None:
    items = select.from_items
    if ends := [index + 1 for index, item in enumerate(items) if any(map(_is_drawn_lateral, tree.parts_of(item)))]:
        items[: ends[-1]] = [reduce(_crossed, items[: ends[-1]])]


def _warn_of_brackets(select: Select, context: Context) -> None:
    for inner in (join.right for join in select.joins() if isinstance(join.right, Join)):
        for source in filter(_is_drawn_lateral, tree.sources_in(inner)):
            advice = "Join it to those tables directly, without brackets."
            problem = "This LATERAL subquery may draw once for all rows of the tables before its own join."
            context.warn(f"{problem} {advice}", source.span)


def _crossed(left: TableRef | Join, right: TableRef | Join) -> Join:
    """In `a, LATERAL b JOIN c`, the join binds first. It is regrouped, so that b is joined to the rows of a."""
    if (
        isinstance(right, Join)
        and right.kind in ("INNER", "LEFT")
        and any(map(_is_drawn_lateral, tree.parts_of(right)))
    ):
        return replace(right, left=_crossed(left, right.left))
    return Join("INNER", left, right, [])


def _needs_enclosing(join: Join, select: Select) -> bool:
    return select.from_items != [join] and (any(map(_is_drawn, join.on)) or _is_drawn_lateral(join.right))


def _evaluated_per_row(condition: Expr, sources: list[TableRef]) -> Expr:
    if not _is_drawn(condition) or [bool(each.table) for each in sources] in ([], [True]):
        return condition
    return build.predicate("only_if", _row_dependency(sources), condition)


def _row_dependency(sources: list[TableRef], whole: bool = False) -> Expr:
    """Return a condition that always holds, but needs a row of every table behind the sources."""
    marks = [mark for source in sources for mark in _row_markers(source, whole)] or [build.literal(1)]
    return build.predicate("row_dependency", *marks)


def _row_markers(source: TableRef, whole: bool) -> list[Expr]:
    query, row = source.query, ColumnRef(build.BOOLEAN, source, "*")
    if isinstance(query, Select) and allows_pushdown(source):
        # If the planner does not take the subquery apart, that condition is a column with one value.
        return [add_output(source, _row_dependency(query.sources(), whole)), *[row] * whole]
    if query and (not isinstance(query, Select) or is_row_by_row(query)):
        query.offset = query.offset or 0  # or else the planner may take it apart
    name = source.table.columns[0].sql_name if source.table else tree.output_name(0)
    return [row if whole else ColumnRef(build.BOOLEAN, source, name)]
