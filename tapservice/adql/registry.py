"""Where functions, passes and their helpers in the database register themselves.

A new function is one decorated Python function in any module that `tapservice.adql` imports.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from typing import Any

from tapservice.adql import build, coercion
from tapservice.adql.context import Context, Span
from tapservice.adql.tree import Aggregate, Expr, Literal, Select, Windowed
from tapservice.errors import QueryError
from tapservice.metadata import Column, DataType


class Feature(StrEnum):
    """How a function is declared to TAP clients: TAPRegExt's name after `#features-`."""

    CORE = ""  # mandatory in ADQL, so not declared
    UDF = "udf"
    GEOMETRY = "adqlgeo"
    STRING = "adql-string"
    SETS = "adql-sets"
    COMMON_TABLE = "adql-common-table"
    TYPE = "adql-type"
    CONDITIONAL = "adql-conditional"
    UNIT = "adql-unit"
    OFFSET = "adql-offset"


class Kind(StrEnum):
    SCALAR = "scalar"
    AGGREGATE = "aggregate"  # may take DISTINCT, FILTER and OVER
    WINDOW = "window"  # needs OVER


@dataclass(frozen=True)
class Window:
    sql: str  # what follows OVER, with {} for each of `keys`
    keys: tuple[Expr, ...]


@dataclass
class Invocation:
    """One use of a function, with its arguments bound and their number checked."""

    name: str  # in lower case
    args: list[Expr]
    span: Span
    context: Context
    distinct: bool = False
    filter: Expr | None = None
    window: Window | None = None

    def error(self, message: str, at: Expr | None = None) -> QueryError:
        return self.context.error(message, at.span if at else self.span)

    def number(self, index: int) -> Expr:
        """Return an argument that must be a number, in its own type."""
        return coercion.number(self.args[index], self.name.upper(), self.context)

    def double(self, index: int) -> Expr:
        return build.convert(self.number(index), DataType.DOUBLE)

    def doubles(self) -> list[Expr]:
        return [self.double(index) for index in range(len(self.args))]

    def integer(self, index: int) -> Expr:
        return coercion.integer(self.args[index], self.name.upper(), self.context)

    def text(self, index: int) -> Expr:
        return coercion.text(self.args[index], self.name.upper(), self.context)

    def string(self, index: int, meaning: str) -> str:
        """Return the value of an argument that must be a string constant."""
        arg = self.args[index]
        if not (isinstance(arg, Literal) and isinstance(arg.value, str)):
            raise self.error(f"{self.name.upper()} needs {meaning} here, in single quotes.", arg)
        return arg.value

    def result(
        self,
        meta: Column,
        sql: str,
        args: Sequence[Expr],
        fold: Callable[..., Any] | None = None,
        detail: object = None,
    ) -> Expr:
        """Make the call under this function's name; see `build.call`."""
        return build.call(self.name, meta, sql, args, self.span, fold, detail)

    def aggregate(self, meta: Column, function: str, args: Sequence[Expr], within_group: Expr | None = None) -> Expr:
        """Call an aggregate or window function of PostgreSQL's with the user's DISTINCT, FILTER and OVER."""
        operands = list(args)
        inside = build.slots(len(args)) or ("*" if function == "count" else "")
        sql = f"{function}({'DISTINCT ' * self.distinct}{inside})"
        for clause, expr in (("WITHIN GROUP (ORDER BY", within_group), ("FILTER (WHERE", self.filter)):
            if expr:
                sql += f" {clause} {{{len(operands)}}})"
                operands.append(expr)
        if not self.window:
            return Aggregate(meta, self.name, tuple(operands), sql, span=self.span)
        keys = [f"{{{len(operands) + index}}}" for index in range(len(self.window.keys))]
        sql = f"({sql} OVER ({self.window.sql.format(*keys)}))"
        return Windowed(meta, self.name, (*operands, *self.window.keys), sql, span=self.span)


Binding = Callable[[Invocation], Expr]
Pass = Callable[[Select, Context], None]


@dataclass(frozen=True)
class Function:
    name: str
    forms: tuple[str, ...]
    description: str
    feature: Feature
    kind: Kind
    aliases: tuple[str, ...]
    bind: Binding

    def takes(self, count: int) -> bool:
        return any(count == least or (more and count > least) for least, more in self._arities)

    @cached_property
    def _arities(self) -> list[tuple[int, bool]]:
        lists = [form[form.index("(") + 1 : form.rindex(")")].split(",") for form in self.forms]
        return [(sum(each.strip() not in ("", "...") for each in args), "..." in args[-1]) for args in lists]


FUNCTIONS: dict[str, Function] = {}  # by name and alias, in lower case
CHECKS: list[Pass] = []
REWRITES: list[Pass] = []  # each changes a SELECT in place, after all checks; `tapservice.adql` gives their order
SUPPORT: list[str] = []


def function(
    *forms: str,
    description: str,
    feature: Feature = Feature.UDF,
    kind: Kind = Kind.SCALAR,
    aliases: tuple[str, ...] = (),
) -> Callable[[Binding], Binding]:
    """Register a function, with one form such as `f(x DOUBLE, sim VARCHAR) -> INTEGER` for each number of arguments.

    A form that ends in `, ...)` takes any number more.
    """

    def register(bind: Binding) -> Binding:
        entry = Function(forms[0].partition("(")[0], forms, description, feature, kind, aliases, bind)
        FUNCTIONS.update({name.lower(): entry for name in (entry.name, *aliases)})
        return bind

    return register


def check(run: Pass) -> Pass:
    """Register a pass that reads each SELECT as the user wrote it, to warn or to refuse."""
    CHECKS.append(run)
    return run


def support(sql: str) -> None:
    """Register one idempotent statement that makes a helper in the schema `cosmotap`."""
    SUPPORT.append(sql.strip().rstrip(";") + ";")
