"""Binds the functions that choose among their arguments."""

from collections.abc import Callable

from tapservice.adql import build, coercion
from tapservice.adql.context import Context, Span
from tapservice.adql.registry import Feature, Invocation, function
from tapservice.adql.tree import Expr, Literal

_FOLDS: dict[str, Callable[..., float]] = {"coalesce": lambda first, *_: first, "greatest": max, "least": min}


def choice(tests: list[Expr], values: list[Expr], subject: str, span: Span, context: Context) -> Expr:
    """Make a CASE. The last of `values` is for when no test holds."""
    tests = [coercion.condition(test, subject, context) for test in tests]
    meta = coercion.common_meta(values, subject, context)
    values = [coercion.conform(value, meta) for value in values]
    if all(isinstance(test, Literal) for test in tests) and all(isinstance(value, Literal) for value in values):
        chosen = next((i for i, test in enumerate(tests) if isinstance(test, Literal) and test.value), -1)
        return values[chosen]
    return build.call("case", meta, tests + values, span)


@function(
    "IIF(condition BOOLEAN, if_true DOUBLE, if_false DOUBLE) -> DOUBLE",
    description="The second argument where the condition holds, else the third.",
    aliases=("IF",),
)
def iif(call: Invocation) -> Expr:
    return choice(call.args[:1], call.args[1:], "IIF", call.span, call.context)


@function(
    "COALESCE(value DOUBLE, ...) -> DOUBLE",
    description="The first argument that is not NULL.",
    feature=Feature.CONDITIONAL,
)
@function("GREATEST(a DOUBLE, b DOUBLE, ...) -> DOUBLE", description="The largest argument that is not NULL.")
@function("LEAST(a DOUBLE, b DOUBLE, ...) -> DOUBLE", description="The smallest argument that is not NULL.")
def one_of(call: Invocation) -> Expr:
    meta = coercion.common_meta(call.args, call.name.upper(), call.context)
    args = [coercion.conform(arg, meta) for arg in call.args]
    fold = _FOLDS[call.name] if coercion.family(meta) == coercion.NUMBER else None
    return call.result(meta, args, fold)


@function(
    "ISNULL(value DOUBLE, fallback DOUBLE) -> DOUBLE",
    "ISNULL(value DOUBLE) -> INTEGER",
    description="With two arguments, COALESCE, as in T-SQL. With one, 1 if it is NULL and else 0, as in MySQL.",
)
@function("IFNULL(value DOUBLE, fallback DOUBLE) -> DOUBLE", description="COALESCE of two values.", aliases=("NVL",))
def isnull(call: Invocation) -> Expr:
    if len(call.args) == 1:
        return build.indicator(build.predicate("is null", *call.args, span=call.span))
    return one_of(Invocation("coalesce", call.args, call.span, call.context))


@function("NULLIF(value DOUBLE, other DOUBLE) -> DOUBLE", description="NULL where the two are equal, else the first.")
def nullif(call: Invocation) -> Expr:
    value, other = coercion.comparable(call.args[0], call.args[1], call.context)
    return call.result(coercion.common_meta([value], "NULLIF", call.context), [value, other])
