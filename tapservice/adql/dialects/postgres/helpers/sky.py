"""Defines the helpers for spherical geometry. Angles are in degrees, and a polygon is ra, dec, ra, dec...

A polygon's inside is the smaller of the two parts into which it cuts the sky, and includes its edges.
"""

from tapservice.adql.dialects.postgres.helpers.definitions import Helpers, cross, dot, doubles, each_axis
from tapservice.space.sky import SKY_CENTRE

HELPERS = Helpers()
_ON_EDGE = 1e-15  # radians: what rounding can do to a point that lies on an edge


def component(axis: str, ra: str, dec: str) -> str:
    return f"sind({dec})" if axis == "z" else f"cosd({dec}) * {'cosd' if axis == 'x' else 'sind'}({ra})"


def _assign(vector: str, ra: str, dec: str) -> str:
    """Return statements that put a unit vector in three variables. A vector is a template such as `a@`."""
    return "".join(f"{vector.replace('@', axis)} := {component(axis, ra, dec)};" for axis in "xyz")


def _assign_cross(vector: str, left: str, right: str) -> str:
    return "".join(f"{vector.replace('@', c)} := {each};" for c, each in zip("xyz", cross(left, right), strict=True))


def _each_edge(
    statements: str, polygon: str = "polygon", start: str = "a@", end: str = "e@", normal: str = "n@"
) -> str:
    """Return a loop over the edges that have a length. An edge's normal is as long as the sine of that length."""
    return f"""
        {_assign(end, f"{polygon}[cardinality({polygon}) - 1]", f"{polygon}[cardinality({polygon})]")}
        FOR i IN 1 .. cardinality({polygon}) - 1 BY 2 LOOP
            {each_axis(f"{start} := {end};")}
            {_assign(end, f"{polygon}[i]", f"{polygon}[i + 1]")}
            {_assign_cross(normal, start, f"({end} - {start})")}
            CONTINUE WHEN {dot(normal, normal)} = 0;
            {statements}
        END LOOP;"""


def _define(name: str, parameters: str, returns: str, vectors: str, body: str) -> None:
    variables = "".join(each_axis(f"{vector}@ float8 := 0;") for vector in vectors)
    HELPERS.plpgsql(name, parameters, returns, f"DECLARE {variables} total float8 := 0; part float8; BEGIN {body} END")


# The haversine of the angle and that of its supplement: one of the two is always precise.
_SHARED = "cos(radians(dec1)) * cos(radians(dec2))"
HELPERS.sql(
    "sky_distance",
    doubles("ra1 dec1 ra2 dec2"),
    f"""2 * degrees(atan2(
        sqrt(abs(sin(radians(dec1 - dec2) / 2) ^ 2 + {_SHARED} * sin(radians(ra1 - ra2) / 2) ^ 2)),
        sqrt(abs(sin(radians(dec1 + dec2) / 2) ^ 2 + {_SHARED} * cos(radians(ra1 - ra2) / 2) ^ 2))))""",
)
HELPERS.sql(
    "geometry", "numbers float8[]", "CASE WHEN array_position(numbers, NULL) IS NULL THEN numbers END", "float8[]"
)

_CENTRE = [f"{SKY_CENTRE} + {component(axis, 'ra', 'de')}" for axis in "xyz"]
for _name, _sizes, _radius in (
    ("circle", "r", "least(r, 180)"),
    ("sky_box", "width height", "atand(sqrt(tand(width / 2) ^ 2 + tand(height / 2) ^ 2))"),
):
    _corners = [f"{middle} {sign} 2 * sind({_radius} / 2)" for sign in "-+" for middle in _CENTRE]
    HELPERS.cover(_name, f"ra de {_sizes}", ", ".join(_corners))

# The triangles from the antipode of p to each edge add up to the area of the side that does not hold p.
_BETWEEN_ENDS = dot("(a@ - p@)", "(e@ - p@)")
TRIANGLE = f"2 * atan2({dot('(p@ - a@)', 'n@')}, {_BETWEEN_ENDS})"
IS_ON_EDGE = f"{_BETWEEN_ENDS} <= 0 AND abs{dot('(p@ - a@)', 'n@')} <= {_ON_EDGE} * sqrt{dot('n@', 'n@')}"
_POINT_AND_POLYGON = f"{doubles('ra de')}, polygon float8[]"
_define(
    "in_polygon",
    _POINT_AND_POLYGON,
    "boolean",
    "paen",
    _assign("p@", "ra", "de")
    + _each_edge(f"IF {IS_ON_EDGE} THEN RETURN true; END IF; total := total + {TRIANGLE};")
    + "RETURN abs(total) > 2 * pi();",
)

# In steradians, positive if the smaller side lies to the left as seen from outside the sphere.
SIGNED_TRIANGLE = f"-2 * atan2({dot('(p@ + a@)', 'n@')}, {_BETWEEN_ENDS})"
SMALLER_SIDE = "total - 4 * pi() * round(total / (4 * pi()))"
_define(
    "signed_area",
    "polygon float8[]",
    "float8",
    "paen",
    _assign("p@", "polygon[1] + 180", "-polygon[2]")
    + _each_edge(f"total := total + {SIGNED_TRIANGLE};")
    + f"RETURN {SMALLER_SIDE};",
)

# The sum p of the edges' normals, each as long as its edge, points to the centre, or away if the sign `part` is -1.
EDGE_WEIGHT = f"atan2(sqrt{dot('n@', 'n@')}, {dot('a@', 'e@')}) / sqrt{dot('n@', 'n@')}"
DIRECTION = "ARRAY[cosmotap.box_wrap(atan2d(part * py, part * px), 360), atan2d(part * pz, sqrt(px * px + py * py))]"
_define(
    "centroid",
    "polygon float8[]",
    "float8[]",
    "paen",
    _each_edge(f"part := {EDGE_WEIGHT}; {each_axis('p@ := p@ + n@ * part;')}")
    + f"""
    part := sign(cosmotap.signed_area(polygon));
    IF part = 0 THEN RETURN NULL; END IF;
    RETURN {DIRECTION};""",
)

# To the nearest vertex, or to the foot of the perpendicular on an edge if that lies between the edge's ends.
# The vector m is the product of n and p.
TO_FOOT = (
    f"CASE WHEN {dot('m@', 'a@')} <= 0 AND {dot('m@', 'e@')} >= 0 "
    f"THEN atan2d(abs{dot('n@', 'p@')}, sqrt{dot('m@', 'm@')}) END"
)
_define(
    "edge_distance",
    _POINT_AND_POLYGON,
    "float8",
    "paenm",
    _assign("p@", "ra", "de")
    + "total := cosmotap.sky_distance(ra, de, polygon[1], polygon[2]);"
    + _each_edge(f"""
        {_assign_cross("m@", "n@", "p@")}
        total := least(total, cosmotap.sky_distance(ra, de, polygon[i], polygon[i + 1]), {TO_FOOT});""")
    + "RETURN total;",
)


def _side(normal: str, point: str, start: str) -> str:
    """Return 1 or -1 for the side of an edge on which a point lies, and 0 if rounding could have put it there."""
    height = dot(normal, f"({point} - {start})")
    return f"(sign{height} * (abs{height} > {_ON_EDGE} * sqrt{dot(normal, normal)})::integer)"


# Each edge has the other's ends on opposite sides, in the order that puts the crossing on this side of the sky.
CROSSING = (
    f"abs({_side('n@', 'c@', 'a@')} - {_side('n@', 'd@', 'a@')} "
    f"+ {_side('m@', 'e@', 'c@')} - {_side('m@', 'a@', 'c@')}) = 4"
)
_TWO_POLYGONS = "polygon float8[], other float8[]"
_define(
    "edges_cross",
    _TWO_POLYGONS,
    "boolean",
    "aencdm",
    _each_edge(_each_edge(f"IF {CROSSING} THEN RETURN true; END IF;", "other", "c@", "d@", "m@")) + "RETURN false;",
)

HELPERS.sql(
    "vertices_inside",
    _TWO_POLYGONS,
    "sum(cosmotap.in_polygon(polygon[i], polygon[i + 1], other)::integer) "
    "FROM generate_series(1, cardinality(polygon) - 1, 2) AS i",
    "bigint",
)
HELPERS.sql(
    "polygon_within",
    _TWO_POLYGONS,
    "2 * cosmotap.vertices_inside(polygon, other) = cardinality(polygon) AND NOT cosmotap.edges_cross(polygon, other)",
    "boolean",
)
HELPERS.sql(
    "polygons_meet",
    _TWO_POLYGONS,
    "cosmotap.edges_cross(polygon, other) "
    "OR cosmotap.vertices_inside(polygon, other) + cosmotap.vertices_inside(other, polygon) > 0",
    "boolean",
)

# The sides are great circles, so in the tangent plane at the centre they are straight lines.
IS_BOX = "width >= 0 AND width < 180 AND height >= 0 AND height < 180"
EAST = "tand(width / 2) * CASE WHEN corner < 2 THEN -1 ELSE 1 END"
NORTH = "tand(height / 2) * CASE WHEN corner IN (0, 3) THEN -1 ELSE 1 END"
OUTWARD = "cosd(de) - north * sind(de)"
CORNER = (
    "ARRAY[cosmotap.box_wrap(ra + atan2d(east, outward), 360), "
    "atan2d(sind(de) + north * cosd(de), sqrt(east * east + outward * outward))]"
)
HELPERS.plpgsql(
    "sky_box",
    doubles("ra de width height"),
    "float8[]",
    f"""
    DECLARE
        corners float8[]; east float8; north float8; outward float8;
    BEGIN
        IF NOT ({IS_BOX}) THEN RETURN NULL; END IF;
        FOR corner IN 0 .. 3 LOOP
            east := {EAST}; north := {NORTH}; outward := {OUTWARD};
            corners := corners || {CORNER};
        END LOOP;
        RETURN corners;
    END""",
)
