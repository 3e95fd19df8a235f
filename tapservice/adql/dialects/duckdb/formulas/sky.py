"""Defines spherical geometry, with lists in the place of PostgreSQL's loops over a polygon's edges.

An edge runs from the unit vector a to e, has the normal n, and ends at the vertex whose RA is `polygon[i]`.
"""

from tapservice.adql.dialects.duckdb.formulas.definitions import elements, formula, let, vector
from tapservice.adql.dialects.postgres.helpers import sky
from tapservice.adql.dialects.postgres.helpers.definitions import cross


def _edges() -> str:
    """Return a list of the edges that have a length, each as the list of its ten numbers."""
    numbers = f"[ax, ay, az, ex, ey, ez, {', '.join(cross('a@', '(e@ - a@)'))}, 2 * k - 1]"
    edge = let(numbers, **vector("a@", elements("ends[k]")), **vector("e@", elements("ends[k + 1]")))
    length = " + ".join(f"{each} * {each}" for each in elements("edge", 7))
    edges = f"list_transform(range(1, len(ends)), lambda k: {edge})"
    return f"list_filter({edges}, lambda edge: {length} IS DISTINCT FROM 0)"


def _each_edge(value: str, edges: str = "edges", names: str = "aen") -> str:
    parts = [vector(f"{name}@", elements("edge", 1 + 3 * index)) for index, name in enumerate(names)]
    return f"list_transform({edges}, lambda edge: {let(value, **parts[0], **parts[1], **parts[2])})"


def _total(term: str) -> str:
    """Unlike list_sum, this keeps a NULL."""
    return f"list_reduce({_each_edge(term)}, lambda total, term: total + term, 0e0)"


def _any(tests: str) -> str:
    return f"list_contains({tests}, true)"


def _seen_from(body: str) -> str:
    """Give an expression the vector `unit` as p."""
    return f"CASE WHEN unit[1] IS NOT NULL AND edges IS NOT NULL THEN {let(body, **vector('p@', elements('unit')))} END"


def _inside(vertices: str, polygon: str) -> str:
    return f"cosmotap.each_within({vertices}, cosmotap.edges_between({polygon}))"


_BOTH_UNITS = "cosmotap.units(polygon), cosmotap.units(other)"
_CROSS = "cosmotap.any_cross(cosmotap.edges_between(ours), cosmotap.edges_between(theirs))"
_UNIT_AND_EDGES = "cosmotap.unit_vector(ra, de), cosmotap.edges(polygon)"
_TO_VERTEX = "cosmotap.sky_distance(ra, de, polygon[{0}], polygon[{0} + 1])"
_TO_FOOT = let(sky.TO_FOOT, **vector("m@", cross("n@", "p@")))
_TO_EDGES = _each_edge(f"least({_TO_VERTEX.format('edge[10]::BIGINT')}, {_TO_FOOT})")
_TO_OUTLINE = f"least({_TO_VERTEX.format(1)}, list_min({_TO_EDGES}))"
_CENTRE = let(sky.DIRECTION, **vector("p@", [_total(f"n{axis} * ({sky.EDGE_WEIGHT})") for axis in "xyz"]))
_CORNER = let(let(sky.CORNER, outward=sky.OUTWARD), east=sky.EAST, north=sky.NORTH)

FORMULAS = {
    **sky.HELPERS.formulas,
    "geometry": formula("numbers", "CASE WHEN list_count(numbers) = len(numbers) THEN numbers END"),
    "unit_vector": formula("ra de", f"[{', '.join(sky.component(axis, 'ra', 'de') for axis in 'xyz')}]"),
    # The last vertex also comes first, where the first edge starts.
    "vertices": formula(
        "polygon",
        "CASE WHEN polygon IS NOT NULL THEN "
        "list_transform(list_prepend(len(polygon) - 1, range(1, len(polygon), 2)), lambda i: polygon[i:i + 1]) END",
    ),
    "units": formula(
        "polygon", "list_transform(cosmotap.vertices(polygon), lambda v: cosmotap.unit_vector(v[1], v[2]))"
    ),
    "edges_between": formula("ends", _edges()),
    "edges": formula("polygon", "cosmotap.edges_between(cosmotap.units(polygon))"),
    # As an argument, the list of a constant polygon's edges is made only once.
    "in_polygon": formula("ra de polygon", f"cosmotap.within_edges({_UNIT_AND_EDGES})"),
    "within_edges": formula(
        "unit edges", _seen_from(f"{_any(_each_edge(sky.IS_ON_EDGE))} OR abs({_total(sky.TRIANGLE)}) > 2 * pi()")
    ),
    "signed_area": formula(
        "polygon", "cosmotap.area_within(cosmotap.unit_vector(polygon[1] + 180, -polygon[2]), cosmotap.edges(polygon))"
    ),
    "area_within": formula("unit edges", _seen_from(let(sky.SMALLER_SIDE, total=_total(sky.SIGNED_TRIANGLE)))),
    "centroid": formula("polygon", "cosmotap.centre(sign(cosmotap.signed_area(polygon)), cosmotap.edges(polygon))"),
    "centre": formula("part edges", f"CASE WHEN part <> 0 THEN {_CENTRE} END"),
    "edge_distance": formula("ra de polygon", f"cosmotap.to_edges(ra, de, polygon, {_UNIT_AND_EDGES})"),
    "to_edges": formula("ra de polygon unit edges", _seen_from(_TO_OUTLINE)),
    "polygon_within": formula("polygon other", f"cosmotap.units_within({_BOTH_UNITS})"),
    "units_within": formula("ours theirs", f"NOT list_contains({_inside('ours', 'theirs')}, false) AND NOT {_CROSS}"),
    "polygons_meet": formula("polygon other", f"cosmotap.units_meet({_BOTH_UNITS})"),
    "units_meet": formula(
        "ours theirs", f"{_CROSS} OR {_any(_inside('ours', 'theirs'))} OR {_any(_inside('theirs', 'ours'))}"
    ),
    "each_within": formula("units edges", "list_transform(units, lambda v: cosmotap.within_edges(v, edges))"),
    "any_cross": formula("edges others", _any(_each_edge(_any(_each_edge(sky.CROSSING, "others", "cdm"))))),
    "sky_box": formula(
        "ra de width height",
        f"CASE WHEN ra + de IS NOT NULL AND {sky.IS_BOX} "
        f"THEN flatten(list_transform(range(4), lambda corner: {_CORNER})) END",
    ),
}
