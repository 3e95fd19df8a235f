"""Binds ADQL's functions for the sky. As values, points, circles and polygons are DALI's arrays of degrees."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

from tapservice.adql import build, coercion
from tapservice.adql.registry import Invocation, geometry_function
from tapservice.adql.spatial import shape_kinds
from tapservice.adql.spatial.lengths import require_unit
from tapservice.adql.spatial.shape_kinds import Separation, ShapeTest
from tapservice.adql.tree import Call, Expr, Literal, is_call, walk
from tapservice.metadata import Column, DataType

GEOMETRIES = {
    xtype: Column("", DataType.DOUBLE, "deg", xtype=xtype, arraysize=size)
    for xtype, size in (("point", "2"), ("circle", "3"), ("polygon", "*"))
}
_EQUATORIAL = ("", "ICRS", "J2000", "FK5", "UNKNOWN", "UNKNOWNFRAME")
_DEEPEST = 4
_ANGLE = build.typed(DataType.DOUBLE, "deg")


class _Geometry(NamedTuple):
    kind: str
    array: Expr
    numbers: list[Expr]  # empty for a polygon whose vertices are not written out in the query


def _is_geometry(expr: Expr) -> bool:
    return bool(expr.meta.arraysize) and expr.meta.xtype in GEOMETRIES


def _geometry(call: Invocation, expr: Expr, *kinds: str) -> _Geometry:
    """Take a geometry apart. That of a constructor gives its arguments back, in which the passes can find columns."""
    kinds = kinds or tuple(GEOMETRIES)
    if build.is_null(expr):
        expr = Literal(GEOMETRIES[kinds[0]], None, span=expr.span)
    if not _is_geometry(expr) or expr.meta.xtype not in kinds:
        wanted = " or ".join(f"a {kind}" for kind in kinds)
        found = coercion.described(expr, call.context)
        raise call.error(f"{call.name.upper()} needs {wanted}, but {found}. Make one with {kinds[0].upper()}.", expr)
    kind = expr.meta.xtype
    if isinstance(expr, Call) and expr.name == kind:
        return _Geometry(kind, expr, list(expr.args))
    require_unit(expr, "deg", call.context)
    array = coercion.conform(expr, GEOMETRIES[kind])
    return _Geometry(kind, array, [] if kind == "polygon" else _elements(call, array, int(GEOMETRIES[kind].arraysize)))


def _elements(call: Invocation, array: Expr, count: int) -> list[Expr]:
    # Each element repeats the SQL of the whole array, so nesting multiplies it.
    depths = [each.annotation for each in walk(array) if is_call(each, "coordinate")]
    depth = 1 + max((each for each in depths if isinstance(each, int)), default=0)
    if depth > _DEEPEST:
        raise call.error("These geometries are nested too deeply. Compute the inner one in a subquery.", array)
    return [Call(_ANGLE, "coordinate", (array,), n + 1, annotation=depth) for n in range(count)]


def _numbers(call: Invocation) -> list[Expr]:
    """Return a constructor's arguments as angles, without the coordinate system and with each point as two."""
    args = call.args
    if build.is_null(first := args[0]) or coercion.family(first.meta) == coercion.TEXT:
        count = sum(2 if _is_geometry(arg) else 1 for arg in args)
        # A leading NULL is the coordinate system only if there is one argument too many without it.
        if not build.is_null(first) or (count % 2 == 0) == (call.name == "circle"):
            _check_system(call, first)
            args = args[1:]
    numbers: list[Expr] = []
    for arg in args:
        if _is_geometry(arg) and len(numbers) % 2 == 0 and (not numbers or call.name == "polygon"):
            numbers += _geometry(call, arg, "point").numbers
        else:
            numbers.append(build.convert(coercion.number(arg, call.name.upper(), call.context), DataType.DOUBLE))
            require_unit(numbers[-1], "deg", call.context)
    return numbers


def _check_system(call: Invocation, system: Expr) -> None:
    name = system.value.upper().split() if isinstance(system, Literal) and isinstance(system.value, str) else []
    if name and name[0] not in _EQUATORIAL:
        message = f"Coordinates are used as they are, and not converted to or from {call.context.quote(system.span)}."
        call.context.warn(message, system.span)


def _check_latitudes(call: Invocation, latitudes: Sequence[Expr]) -> None:
    for latitude in latitudes:
        if abs(value := build.constant(latitude) or 0) > 90:
            message = f"A declination lies between -90 and 90 degrees, but this is {value:g}. It comes after the RA."
            raise call.error(message, latitude)


def _construct(call: Invocation, kind: str, numbers: Sequence[Expr]) -> Expr:
    _check_latitudes(call, numbers[1::2])
    return build.call(kind, GEOMETRIES[kind], numbers, call.span)


def _exactly(call: Invocation, count: int, spelling: str) -> list[Expr]:
    if len(numbers := _numbers(call)) != count:
        raise call.error(f"{call.name.upper()} needs {count} numbers, not {len(numbers)}. Write {spelling}.")
    return numbers


@geometry_function(
    "POINT(ra DOUBLE, dec DOUBLE) -> POINT",
    "POINT(system VARCHAR, ra DOUBLE, dec DOUBLE) -> POINT",
    description="A position on the sky, in degrees.",
)
def point(call: Invocation) -> Expr:
    return _construct(call, "point", _exactly(call, 2, "POINT(ra, dec)"))


@geometry_function(
    "CIRCLE(ra DOUBLE, dec DOUBLE, radius DOUBLE) -> CIRCLE",
    "CIRCLE(centre POINT, radius DOUBLE) -> CIRCLE",
    "CIRCLE(system VARCHAR, ra DOUBLE, dec DOUBLE, radius DOUBLE) -> CIRCLE",
    description="The part of the sky within a radius of a centre, in degrees.",
)
def circle(call: Invocation) -> Expr:
    numbers = _exactly(call, 3, "CIRCLE(ra, dec, radius)")
    if (build.constant(numbers[2]) or 0) < 0:
        raise call.error("The radius of a CIRCLE cannot be negative.", numbers[2])
    return _construct(call, "circle", numbers)


@geometry_function(
    "POLYGON(vertex1 POINT, vertex2 POINT, vertex3 POINT, ...) -> POLYGON",
    "POLYGON(ra1 DOUBLE, dec1 DOUBLE, ra2 DOUBLE, dec2 DOUBLE, ra3 DOUBLE, dec3 DOUBLE, ...) -> POLYGON",
    description="The smaller part of the sky that great circles from vertex to vertex enclose, in degrees.",
)
def polygon(call: Invocation) -> Expr:
    numbers = _numbers(call)
    if len(numbers) < 6 or len(numbers) % 2:
        raise call.error(
            f"POLYGON needs an RA and a Dec for each of three or more vertices, not {len(numbers)} numbers."
        )
    return _construct(call, "polygon", numbers)


@geometry_function(
    "BOX(ra DOUBLE, dec DOUBLE, width DOUBLE, height DOUBLE) -> POLYGON",
    "BOX(centre POINT, width DOUBLE, height DOUBLE) -> POLYGON",
    "BOX(system VARCHAR, ra DOUBLE, dec DOUBLE, width DOUBLE, height DOUBLE) -> POLYGON",
    description="The polygon of four great circles at right angles to a cross of this width and height, in degrees.",
)
def box(call: Invocation) -> Expr:
    numbers = _exactly(call, 4, "BOX(ra, dec, width, height)")
    _check_latitudes(call, numbers[1:2])
    for side in numbers[2:]:
        if not 0 <= (build.constant(side) or 0) < 180:
            raise call.error("A side of a BOX is from 0 to under 180 degrees. Use BETWEEN for a wider strip.", side)
    return call.result(GEOMETRIES["polygon"], numbers)


def _relate(call: Invocation, name: str, first: _Geometry, second: _Geometry) -> Expr:
    """The arguments are those of the two geometries in turn: ra, dec and any radius, or a polygon's array.

    The options are their kinds. A point in a region whose numbers are at hand is a shape's test, which keys can serve.
    """
    args = [arg for each in (first, second) for arg in ([each.array] if each.kind == "polygon" else each.numbers)]
    options: Hashable = first.kind, second.kind
    if options == ("point", "circle"):
        options = ShapeTest(shape_kinds.CIRCLE)
    elif options == ("point", "polygon") and is_call(second.array, "box", "polygon"):
        args = [*first.numbers, *second.array.args]
        options = ShapeTest(shape_kinds.SKY_BOX if second.array.name == "box" else shape_kinds.POLYGON)
    return build.indicator(build.predicate(name, *args, span=call.span, options=options))


@geometry_function(
    "CONTAINS(inner REGION, outer REGION) -> INTEGER",
    description="1 if the first point, circle or polygon lies wholly in the second, else 0.",
)
def contains(call: Invocation) -> Expr:
    inner, outer = (_geometry(call, arg) for arg in call.args)
    if outer.kind == "point" != inner.kind:
        call.context.warn(f"A {inner.kind} does not fit in a point. CONTAINS takes the point first.", call.span)
    return _relate(call, "contains", inner, outer)


@geometry_function(
    "INTERSECTS(first REGION, second REGION) -> INTEGER",
    description="1 if two points, circles or polygons have a point in common, else 0.",
)
def intersects(call: Invocation) -> Expr:
    first, second = sorted((_geometry(call, arg) for arg in call.args), key=lambda each: [*GEOMETRIES].index(each.kind))
    return _relate(call, "contains" if first.kind == "point" else "intersects", first, second)


@geometry_function(
    "DISTANCE(first POINT, second POINT) -> DOUBLE",
    "DISTANCE(ra1 DOUBLE, dec1 DOUBLE, ra2 DOUBLE, dec2 DOUBLE) -> DOUBLE",
    description="The angle between two positions on the sky, in degrees.",
)
def distance(call: Invocation) -> Expr:
    if len(call.args) == 2:
        numbers = [number for arg in call.args for number in _geometry(call, arg, "point").numbers]
    else:
        numbers = call.doubles()
        for number in numbers:
            require_unit(number, "deg", call.context)
        _check_latitudes(call, numbers[1::2])
    meta = Column("", DataType.DOUBLE, "deg", "pos.angDistance")
    return call.result(meta, numbers, options=Separation(shape_kinds.CIRCLE))


@geometry_function("COORD1(position POINT) -> DOUBLE", description="The RA of a point.")
@geometry_function("COORD2(position POINT) -> DOUBLE", description="The Dec of a point.")
def coordinate(call: Invocation) -> Expr:
    point = _geometry(call, call.args[0], "point").array
    return build.call("coordinate", _ANGLE, [point], call.span, options=int(call.name[-1]))


@geometry_function(
    "AREA(region REGION) -> DOUBLE", description="The area of a point, circle or polygon, in square degrees."
)
def area(call: Invocation) -> Expr:
    region = _geometry(call, call.args[0])
    meta = Column("", DataType.DOUBLE, "deg**2", "phys.angArea")
    return call.result(meta, [region.array], options=region.kind)


@geometry_function("CENTROID(region REGION) -> POINT", description="The centre of a point, circle or polygon.")
def centroid(call: Invocation) -> Expr:
    region = _geometry(call, call.args[0])
    return call.result(GEOMETRIES["point"], [region.array], options=region.kind)
