"""Warns where a query reaches beyond half the box, yet sees only the nearest periodic image of each row."""

import math
from collections.abc import Iterator

from tapservice.adql import build
from tapservice.adql.analysis.comparisons import comparisons_in
from tapservice.adql.analysis.definitions import definitions
from tapservice.adql.context import Context
from tapservice.adql.spatial import shape_kinds
from tapservice.adql.spatial.searches import unscaled
from tapservice.adql.spatial.shape_kinds import ShapeTest, separation_of
from tapservice.adql.tree import Call, Expr, Select, calls_in, is_call, unconverted

_REPLICAS = (
    "For a light cone, or any count that far out, join a list of integers i, j and k, and use the plain distance of "
    "the replica at x + i * {side:g}, y + j * {side:g}, z + k * {side:g}; the manual's page on positions has the query."
)


def beyond_half_the_box(select: Select, context: Context) -> None:
    calls = calls_in(*select.expressions())
    for call in calls:
        if isinstance(test := call.options, ShapeTest) and test.shape is shape_kinds.SHELL and test.box_size:
            _warn_of_reach(call, test.box_size, call.args[7], call.args[6], context)
        limits = [(side, each) for each in comparisons_in(call) if (side := _side_of_distance(each.subject))]
        if limits:
            side, first = limits[0]
            _warn_of_reach(call, side, limits[-1][1].value, first.value if first.operator != "<" else None, context)
    for side, distance, outer in _shells_in(select.conditions()):
        if _greatest(outer) > side / 2:
            context.warn(f"{_misses(context.quote(distance.span), side)}. {_REPLICAS.format(side=side)}", outer.span)
    if not (distances := [each for each in calls if _measures_to_nearest(each)]):
        return
    for call in calls_in(*select.conditions(), *_inner_conditions(select)):
        if isinstance(test := call.options, ShapeTest) and test.shape is shape_kinds.CONE:
            side = test.box_size or math.inf
            if _greatest(call.args[10]) > side / 2:
                context.warn(
                    f"This cone is deeper than half the box, so it selects a row, once, by any of its images, while "
                    f"{distances[0].name} measures to the nearest. {_REPLICAS.format(side=side)}",
                    call.span,
                )


def _shells_in(conditions: list[Expr]) -> Iterator[tuple[float, Expr, Expr]]:
    """Yield the box, the distance and the outer radius of each shell that is spelt as two comparisons."""
    limits = [*comparisons_in(*(each for each in conditions if not is_call(each, "between")))]
    from_below = {each.subject.key for each in limits if each.operator == ">"}
    for subject, operator, value in limits:
        if operator == "<" and subject.key in from_below and (side := _side_of_distance(subject)):
            yield side, subject, value


def _misses(words: str, side: float) -> str:
    return f"{words} measures to the nearest image, so beyond half the box, {side / 2:g}, it misses rows"


def _inner_conditions(select: Select) -> list[Expr]:
    return [
        each for source in select.sources() if isinstance(source.query, Select) for each in source.query.conditions()
    ]


def _measures_to_nearest(call: Call) -> bool:
    return bool((apart := separation_of(call)) and apart.box_size) or call.name == "sim_in_shell"


def _side_of_distance(expr: Expr) -> float | None:
    while inner := definitions(expr := unconverted(expr)):
        expr = inner[0]
    distance, factor = unscaled(expr)
    if distance is not expr:
        return (side := _side_of_distance(distance)) and side * factor
    return apart.box_size if (apart := separation_of(expr)) and apart.within is shape_kinds.SPHERE else None


def _greatest(radius: Expr) -> float:
    spread = origin.column.distribution if (origin := unconverted(radius).origin) else None
    return spread.maximum if spread else build.constant(radius) or 0


def _warn_of_reach(call: Call, side: float, outer: Expr, inner: Expr | None, context: Context) -> None:
    farthest, words = side * math.sqrt(3) / 2, context.quote(call.span)
    if inner and (build.constant(inner) or 0) > farthest:
        found = f"{words} holds nothing: in a box of side {side:g}, the nearest image is never beyond {farthest:.4g}"
    elif call.name in ("sim_in_shell", "between") and _greatest(outer) > side / 2:
        found = _misses(words, side)
    else:
        return
    context.warn(f"{found}. {_REPLICAS.format(side=side)}", call.span)
