"""The bound tree: a query whose names are resolved and whose values have types and units.

The binder makes it, passes change its queries in place, and the emitter writes it as SQL. Expressions may be
shared, so a pass replaces them and never changes them.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from tapservice.adql.context import NOWHERE, Span
from tapservice.metadata import Column, DataType, Table

Value = bool | int | float | str | None
REPEATED = "repeated"


class Origin(NamedTuple):
    table: Table
    column: Column


@dataclass(eq=False)
class Expr:
    """A value. `meta` describes it as a result column would; geometries are arrays of doubles with an xtype."""

    meta: Column
    span: Span = field(default=NOWHERE, kw_only=True)

    @property
    def type(self) -> DataType:
        return self.meta.type

    @property
    def unit(self) -> str:
        return self.meta.unit

    @property
    def origin(self) -> Origin | None:
        """The stored column that this merely copies, through any subqueries."""
        return None

    @property
    def children(self) -> tuple[Expr, ...]:
        return ()

    @property
    def key(self) -> Hashable:
        """Equal for two expressions that give the same SQL."""
        return id(self)

    def at(self, span: Span) -> Expr:
        """Return the same value, as it is used at another place in the text."""
        return replace(self, span=span)


@dataclass(eq=False)
class Literal(Expr):
    """A constant. The binder folds variables and arithmetic on constants into one of these."""

    value: Value

    @property
    def key(self) -> Hashable:
        return self.value, self.meta.type


@dataclass(eq=False)
class ColumnRef(Expr):
    """A column of a table or subquery in FROM."""

    source: Source
    sql_name: str
    copies: Origin | None = None
    definition: Expr | None = None  # what the subquery selects under this name

    @property
    def origin(self) -> Origin | None:
        return self.copies

    @property
    def key(self) -> Hashable:
        return self.source.alias, self.sql_name

    def at(self, span: Span) -> Expr:
        # Four times as fast as `replace`, and a query may name hundreds of columns.
        return ColumnRef(self.meta, self.source, self.sql_name, self.copies, self.definition, span=span)


@dataclass(eq=False)
class Call(Expr):
    """An operator or function. `sql` spells it for PostgreSQL, with {0}, {1}... for the arguments.

    `name` is what passes look for: a function's name in lower case, or one of and, or (both with any number of
    arguments), not, =, <>, <, <=, >, >=, between, in, +, -, *, /, negate, convert (a change of type that keeps the
    value) and indicator (a condition as 1 or 0).
    """

    name: str
    args: tuple[Expr, ...]
    sql: str
    detail: object = None  # whatever the function wants to tell a pass

    @property
    def children(self) -> tuple[Expr, ...]:
        return self.args

    @cached_property
    def key(self) -> Hashable:
        # A frozenset remembers its hash, where a tuple would hash the whole subtree again at each level.
        return frozenset([(self.sql, *[arg.key for arg in self.args])])


@dataclass(eq=False)
class Aggregate(Call):
    """A call that makes one value of a group's rows."""


@dataclass(eq=False)
class Windowed(Call):
    """A call with OVER. Its arguments include the window's keys."""


@dataclass(eq=False)
class Subquery(Expr):
    """A query in brackets: a value by itself, or the argument of IN, EXISTS, ANY or ALL."""

    query: Query

    @property
    def origin(self) -> Origin | None:
        return self.query.outputs[0].origin

    @property
    def key(self) -> Hashable:
        return id(self.query)


class Repeat(NamedTuple):
    """Each row that meets the conditions appears once for each element of the array, in the column REPEATED."""

    array: Expr
    conditions: Sequence[Expr] = ()


@dataclass(eq=False)
class Source:
    """A table, subquery or WITH query in FROM: exactly one of `table` and `query` is set."""

    alias: str  # ours, for the SQL
    label: str  # the user's, for messages
    span: Span
    table: Table | None = None
    query: Query | None = None
    common: CommonTable | None = None  # set if `query` is defined by WITH, and so perhaps shared
    lateral: bool = False  # `query` may refer to the sources before it
    replacement: Expr | None = None  # SQL that a pass puts in the table's place, with the same column names
    # Conditions by which its rows are looked up anew for each row of the sources before it, whatever a planner expects.
    probe: list[Expr] = field(default_factory=list)
    repeat: Repeat | None = None

    def column(self, name: str) -> ColumnRef:
        """Refer to a column of `table` by its published name."""
        assert self.table is not None
        column = self.table.column(name)
        return ColumnRef(column, self, column.sql_name, Origin(self.table, column))


@dataclass(eq=False)
class Join:
    """USING and NATURAL have become conditions, and a cross join is an inner one with none."""

    kind: str  # INNER, LEFT, RIGHT or FULL
    left: Source | Join
    right: Source | Join
    on: list[Expr]  # conjuncts


@dataclass(eq=False)
class Output:
    name: str
    expr: Expr
    meta: Column
    origin: Origin | None
    named: bool = True  # by the user or by its column, rather than by us


@dataclass(eq=False)
class Ordering:
    by: Expr | int  # an int is an index into the outputs
    direction: str  # as SQL: "", "DESC", "DESC NULLS LAST"...


@dataclass(eq=False)
class CommonTable:
    alias: str
    query: Query


@dataclass(eq=False, kw_only=True)
class Query:
    outputs: list[Output] = field(default_factory=list)
    common_tables: list[CommonTable] = field(default_factory=list)
    order_by: list[Ordering] = field(default_factory=list)
    limit: int | None = None
    offset: int | None = None
    span: Span = NOWHERE


@dataclass(eq=False, kw_only=True)
class Select(Query):
    from_items: list[Source | Join] = field(default_factory=list)  # as separated by commas
    where: list[Expr] = field(default_factory=list)  # conjuncts
    group_by: list[Expr] = field(default_factory=list)
    having: list[Expr] = field(default_factory=list)
    distinct: bool = False

    def sources(self) -> list[Source]:
        return [each for item in self.from_items for each in parts_of(item) if isinstance(each, Source)]

    def joins(self) -> list[Join]:
        return [each for item in self.from_items for each in parts_of(item) if isinstance(each, Join)]

    def conditions(self) -> list[Expr]:
        """Return the conjuncts of WHERE and of every ON."""
        return self.where + [condition for join in self.joins() for condition in join.on]

    def results(self) -> list[Expr]:
        """Return the expressions that are computed after grouping."""
        ordering = [each.by for each in self.order_by if isinstance(each.by, Expr)]
        return [output.expr for output in self.outputs] + self.having + ordering

    def expressions(self) -> list[Expr]:
        return self.results() + self.conditions() + self.group_by

    def substitute(self, change: Callable[[Expr], Expr | None]) -> None:
        """Replace each expression for which `change` gives another, the outermost first, but not within subqueries."""
        done: dict[Expr, Expr] = {}

        def changed(expr: Expr) -> Expr:
            if expr not in done:
                new = change(expr)
                if new is None and isinstance(expr, Call) and (args := tuple(map(changed, expr.args))) != expr.args:
                    new = replace(expr, args=args)
                done[expr] = new or expr
            return done[expr]

        for output in self.outputs:
            output.expr = changed(output.expr)
        for ordering in self.order_by:
            ordering.by = changed(ordering.by) if isinstance(ordering.by, Expr) else ordering.by
        for exprs in (self.where, self.group_by, self.having, *(join.on for join in self.joins())):
            exprs[:] = map(changed, exprs)


@dataclass(eq=False, kw_only=True)
class SetOperation(Query):
    """Its outputs have the expressions of the first operand."""

    operator: str  # as SQL: "UNION", "EXCEPT ALL"...
    operands: list[Query]


def parts_of(item: Source | Join) -> Iterator[Source | Join]:
    """Yield the sources and joins of a FROM item from left to right, each join after its sides."""
    if isinstance(item, Join):
        yield from parts_of(item.left)
        yield from parts_of(item.right)
    yield item


def exchanged(item: Source | Join, old: Source | Join, new: Source) -> Source | Join:
    """Return a FROM item with a source in the place of one of its parts. Only the joins above that are new."""
    if isinstance(item, Source) or item is old or old not in parts_of(item):
        return new if item is old else item
    return replace(item, left=exchanged(item.left, old, new), right=exchanged(item.right, old, new))


def walk(*roots: Expr) -> Iterator[Expr]:
    """Yield expressions and all within them, once each, without entering subqueries."""
    pending, seen = list(reversed(roots)), set()
    while pending:
        expr = pending.pop()
        if expr not in seen:
            seen.add(expr)
            yield expr
            pending.extend(reversed(expr.children))


def calls_in(*roots: Expr) -> list[Call]:
    """Return the calls that `walk` would yield, without visiting the plain columns and constants."""
    pending = [each for each in reversed(roots) if isinstance(each, Call)]
    found: dict[Call, None] = {}
    while pending:
        if (call := pending.pop()) not in found:
            found[call] = None
            pending += [each for each in reversed(call.args) if isinstance(each, Call)]
    return list(found)


def selects_in(root: Query) -> list[Select]:
    """Return every SELECT that a query runs, once each, the outer ones first."""
    queries, seen = [root], {root}
    for query in queries:
        if isinstance(query, Select):
            inner = [source.query for source in query.sources() if source.query]
            compound = [each for each in query.expressions() if not isinstance(each, ColumnRef)]
            inner += [expr.query for expr in walk(*compound) if isinstance(expr, Subquery)]
        else:
            assert isinstance(query, SetOperation)
            inner = query.operands
        for each in inner:
            if each not in seen:
                seen.add(each)
                queries.append(each)
    return [query for query in queries if isinstance(query, Select)]


def columns_in(*roots: Expr) -> Iterator[ColumnRef]:
    """Yield the columns that expressions depend on, with those that their subqueries take from outside."""
    for expr in walk(*roots):
        if isinstance(expr, ColumnRef):
            yield expr
        elif isinstance(expr, Subquery):
            selects = selects_in(expr.query)
            own = {source for select in selects for source in select.sources()}
            for inner in walk(*(each for select in selects for each in select.expressions())):
                if isinstance(inner, ColumnRef) and inner.source not in own:
                    yield inner


def unconverted(expr: Expr) -> Expr:
    """Look through the changes of type that the binder added."""
    while isinstance(expr, Call) and expr.name == "convert":
        expr = expr.args[0]
    return expr
