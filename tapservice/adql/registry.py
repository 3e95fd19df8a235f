"""Registers ADQL's functions, and gives each the means to check its arguments and build its call.

A function is one decorated Python function in `functions/` that builds a call, and a spelling in each dialect.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property, partial
from typing import Any

from tapservice.adql import build, coercion
from tapservice.adql.context import Context, Span
from tapservice.adql.tree import Aggregate, Clauses, Expr, Literal, Window, Windowed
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


class FunctionKind(StrEnum):
    SCALAR = "scalar"
    AGGREGATE = "aggregate"  # may take DISTINCT, FILTER and OVER
    WINDOW = "window"  # needs OVER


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
    window_keys: Sequence[Expr] = ()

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
        self, meta: Column, args: Sequence[Expr], fold: Callable[..., Any] | None = None, options: Hashable = None
    ) -> Expr:
        """Make the call under this function's name; see `build.call`."""
        return build.call(self.name, meta, args, self.span, fold, options)

    def aggregate(self, meta: Column, args: Sequence[Expr], within_group: Expr | None = None, name: str = "") -> Expr:
        """Make an aggregate or window function, under this one's name, with the user's DISTINCT, FILTER and OVER."""
        clauses = Clauses(len(args), self.distinct, bool(within_group), bool(self.filter), self.window)
        operands = (*args, *filter(None, (within_group, self.filter)), *self.window_keys)
        return (Windowed if self.window else Aggregate)(meta, name or self.name, operands, clauses, span=self.span)


Binding = Callable[[Invocation], Expr]


@dataclass(frozen=True)
class Function:
    name: str
    forms: tuple[str, ...]
    description: str
    feature: Feature
    kind: FunctionKind
    aliases: tuple[str, ...]
    bind: Binding

    def takes(self, count: int) -> bool:
        return any(count == least or (more and count > least) for least, more in self._arities)

    @cached_property
    def _arities(self) -> list[tuple[int, bool]]:
        lists = [form[form.index("(") + 1 : form.rindex(")")].split(",") for form in self.forms]
        return [(sum(each.strip() not in ("", "...") for each in args), "..." in args[-1]) for args in lists]


FUNCTIONS: dict[str, Function] = {}  # by name and alias, in lower case


def function(
    *forms: str,
    description: str,
    feature: Feature = Feature.UDF,
    kind: FunctionKind = FunctionKind.SCALAR,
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


core_function = partial(function, feature=Feature.CORE)
geometry_function = partial(function, feature=Feature.GEOMETRY)
aggregate_function = partial(function, kind=FunctionKind.AGGREGATE)
window_function = partial(function, kind=FunctionKind.WINDOW)
