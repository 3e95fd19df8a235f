"""The functions for positions in a periodic box."""

import math
from collections.abc import Sequence

from tapservice.adql import build, registry
from tapservice.adql.registry import Invocation, Kind
from tapservice.adql.spatial import forms
from tapservice.adql.spatial.forms import Form, Separation, Test
from tapservice.adql.spatial.helpers import invoke
from tapservice.adql.spatial.keys_sql import first_state
from tapservice.adql.spatial.lengths import require_unit
from tapservice.adql.spatial.lineage import position_tables
from tapservice.adql.tree import Expr
from tapservice.metadata import KEY_BITS, Column, DataType, Table
from tapservice.space import curves


def _form(name: str, parameters: str, returns: str = "INTEGER") -> str:
    return f"{name}({', '.join(f'{each} DOUBLE' for each in parameters.split())}) -> {returns}"


def _unit(table: Table) -> str:
    return column.unit if (column := table.role("x")) else ""


def _box(call: Invocation, coordinates: Sequence[Expr], lengths: Sequence[Expr] = ()) -> tuple[Table, float]:
    """Return the table that the coordinates come from and its box side, having checked the units of all."""
    tables = position_tables(coordinates)
    if not tables:
        raise call.error(
            f"{call.name} takes the side of the box from the table that its coordinates come from, but none of them "
            "comes from a table with a periodic box. Use pdist(L, x, y, z, x2, y2, z2), which is given the side."
        )
    table = tables[0]
    for length in (*coordinates, *lengths):
        require_unit(length, _unit(table), call.context)
    for other in tables[1:]:
        if other.box_size != table.box_size and _unit(other) == _unit(table):
            raise call.error(
                f"{call.name} cannot mix boxes: that of {table.qualified_name} has the side {table.box_size:g}, and "
                f"that of {other.qualified_name} {other.box_size:g}. Use pdist(L, x, y, z, x2, y2, z2) to name one."
            )
    assert table.box_size
    return table, float(table.box_size)


def _test(call: Invocation, form: Form, args: list[Expr], box_size: float) -> Expr:
    sql = invoke(f"in_{form.name}", len(args), box_size)
    return build.indicator(call.result(build.BOOLEAN, sql, args, detail=Test(form, box_size)))


def _warn_if_below(call: Invocation, value: Expr, floor: Expr | None, reason: str) -> None:
    number, least = build.constant(value), build.constant(floor) if floor else 0
    if number is not None and least is not None and number < least:
        call.context.warn(f"This {call.name} holds nothing, because {reason}.", value.span)


def _refuse_no_direction(call: Invocation, tip: Sequence[Expr], base: Sequence[Expr], message: str) -> None:
    if [each.key for each in tip] == [each.key for each in base]:
        raise call.error(message, tip[0])


@registry.function(
    _form("sim_in_sphere", "x y z cx cy cz r"),
    description="1 if (x, y, z) lies within r of (cx, cy, cz) in the periodic box, else 0.",
)
def sim_in_sphere(call: Invocation) -> Expr:
    args = call.doubles()
    _warn_if_below(call, args[6], None, "its radius is negative")
    return _test(call, forms.SPHERE, args, _box(call, args[:6], args[6:])[1])


@registry.function(
    _form("sim_in_shell", "x y z cx cy cz r1 r2"),
    description="1 if the shortest periodic distance of (x, y, z) from (cx, cy, cz) is from r1 to r2, else 0.",
)
def sim_in_shell(call: Invocation) -> Expr:
    args = call.doubles()
    _warn_if_below(call, args[7], args[6], "its outer radius, which comes last, is less than its inner one")
    return _test(call, forms.SHELL, args, _box(call, args[:6], args[6:])[1])


@registry.function(
    _form("sim_in_box", "x y z x0 y0 z0 x1 y1 z1"),
    description="1 if a periodic image of (x, y, z) has x0 <= x < x1, and likewise for y and z, else 0. "
    "The corners may lie outside the simulation's box.",
)
def sim_in_box(call: Invocation) -> Expr:
    args = call.doubles()
    _, side = _box(call, args)
    for axis, low, high in zip("xyz", args[3:6], args[6:], strict=True):
        advice = f"The order is x0, y0, z0, x1, y1, z1; to reach across a face, add {side:g} to {axis}1"
        _warn_if_below(call, high, low, f"{axis}1 is less than {axis}0. {advice}")
    return _test(call, forms.BOX, args, side)


@registry.function(
    _form("sim_in_cylinder", "x y z ax ay az bx by bz r"),
    description="1 if a periodic image of (x, y, z) lies within r of the axis from a to b and between its ends, "
    "else 0.",
)
def sim_in_cylinder(call: Invocation) -> Expr:
    args = call.doubles()
    _refuse_no_direction(call, args[6:9], args[3:6], "The two ends of this cylinder are the same point. Move one.")
    _warn_if_below(call, args[9], None, "its radius is negative")
    return _test(call, forms.CYLINDER, args, _box(call, args[:9], args[9:])[1])


@registry.function(
    _form("sim_in_cone", "x y z ax ay az dx dy dz degrees depth"),
    description="1 if a periodic image of (x, y, z) lies within `depth` of the apex a, and within a half-angle of "
    "`degrees` from the direction d, else 0.",
)
def sim_in_cone(call: Invocation) -> Expr:
    args = call.doubles()
    zero = [build.literal(0.0)] * 3
    _refuse_no_direction(call, args[6:9], zero, "The direction of this cone is (0, 0, 0). Give one such as 0, 0, 1.")
    _warn_if_below(call, args[9], None, "its angle is negative")
    _warn_if_below(call, args[10], None, "its depth is negative")
    require_unit(args[9], "deg", call.context)
    return _test(call, forms.CONE, args, _box(call, args[:6], args[10:])[1])


def _length(unit: str, ucd: str) -> Column:
    return Column("", DataType.DOUBLE, unit, ucd)


@registry.function(
    _form("sim_distance", "x y z x2 y2 z2", "DOUBLE"),
    description="The shortest distance between two positions in the periodic box.",
)
def sim_distance(call: Invocation) -> Expr:
    args = call.doubles()
    table, side = _box(call, args)
    meta = _length(_unit(table), "pos.distance")
    return call.result(meta, invoke("box_distance", 6, side), args, detail=Separation(forms.SPHERE, side))


@registry.function(
    _form("sim_offset", "x cx", "DOUBLE"),
    description="x - cx by the shortest way round the periodic box: from -L/2 to L/2.",
)
def sim_offset(call: Invocation) -> Expr:
    args = call.doubles()
    table, side = _box(call, args)
    meta = _length(_unit(table), "pos.cartesian;arith.diff")
    return call.result(meta, invoke("box_offset", 2, side), args, detail=Separation(forms.BOX, side))


@registry.function(
    _form("sim_mean", "x", "DOUBLE"),
    description="The mean of a coordinate in the periodic box, in [0, L). It is the plain mean of a group that spans "
    "less than half the box, wherever that lies, and the circular mean of a wider one.",
    kind=Kind.AGGREGATE,
)
def sim_mean(call: Invocation) -> Expr:
    if call.distinct:
        raise call.error("sim_mean does not take DISTINCT. Select the distinct values in a subquery.")
    args = call.doubles()
    table, side = _box(call, args)

    def over(aggregate: str, sql: str) -> Expr:
        return call.aggregate(build.DOUBLE, aggregate, [build.call("term", build.DOUBLE, sql, args)])

    # A narrow group is whole in at least one of two views of the box: cut at its face, or cut through its middle.
    views = invoke("box_wrap", 1, side), invoke("box_offset", 1, 0, side)
    parts = [over(aggregate, view) for view in views for aggregate in ("max", "min", "avg")]
    parts += [over("avg", f"{wave}({{0}} * {math.tau / side!r})") for wave in ("sin", "cos")]
    half = repr(side / 2)
    sql = (
        f"cosmotap.box_wrap(CASE WHEN {{0}} - {{1}} < {half} THEN {{2}} WHEN {{3}} - {{4}} < {half} THEN {{5}} "
        f"ELSE atan2({{6}}, {{7}}) * {side / math.tau!r} END, {side!r})"
    )
    return call.result(_length(_unit(table), "pos.cartesian;stat.mean"), sql, parts)


@registry.function(
    _form("sim_phkey", "x y z"),
    description="The Peano-Hilbert key of a position, on the grid and curve of its table's column phkey.",
)
def sim_phkey(call: Invocation) -> Expr:
    args = call.doubles()
    table, side = _box(call, args)
    sql = invoke("position_key", 3, side, KEY_BITS, first_state(table.curve or curves.DEFAULT_CURVE))
    return call.result(build.INTEGER, f"{sql}::integer", args)


def _given_side(call: Invocation, side: Expr) -> Expr:
    if (value := build.constant(side)) is not None and value <= 0:
        raise call.error(f"The side of the box must be positive, but it is {value:g}.", side)
    return side


@registry.function(
    _form("pdist", "L x y z x2 y2 z2", "DOUBLE"),
    description="The shortest distance between two positions in a periodic box of side L, as on CosmoSim.",
)
def pdist(call: Invocation) -> Expr:
    side, *args = call.doubles()
    value = build.constant(_given_side(call, side))
    unit = next((arg.unit for arg in args if arg.unit), "")
    for arg in args:
        require_unit(arg, unit, call.context)
    if value and (tables := position_tables(args)) and all(each.box_size != value for each in tables):
        found = f"the box of {tables[0].qualified_name} has the side {tables[0].box_size:g}, not {value:g}"
        if unit == _unit(tables[0]):
            call.context.warn(f"pdist wraps at the wrong place: {found}. sim_distance knows the side.", side.span)
    detail = Separation(forms.SPHERE, value) if value else None
    return call.result(_length(unit, "pos.distance"), invoke("box_distance", 7), [*args, side], detail=detail)


@registry.function(
    "hilbertKey(bits INTEGER, L DOUBLE, dimensions INTEGER, x DOUBLE, y DOUBLE, z DOUBLE) -> BIGINT",
    description="The key of a position on the libhilbert curve, with 2^bits cells along a box of side L, as on "
    "CosmoSim. There must be 3 dimensions.",
)
def hilbert_key(call: Invocation) -> Expr:
    bits = build.constant(call.integer(0))
    if bits is None or not 1 <= bits <= curves.MAX_BITS:
        raise call.error(f"hilbertKey needs a constant number of bits from 1 to {curves.MAX_BITS}.", call.args[0])
    if build.constant(call.number(2)) != 3:
        raise call.error("hilbertKey works in 3 dimensions. Write hilbertKey(bits, L, 3, x, y, z).", call.args[2])
    args = [*call.doubles()[3:], _given_side(call, call.double(1))]
    return call.result(build.BIGINT, invoke("position_key", 4, bits, first_state("libhilbert")), args)
