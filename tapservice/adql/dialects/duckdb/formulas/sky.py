"""Defines spherical geometry, with lists in the place of PostgreSQL's loops over a polygon's edges.

An edge runs from the unit vector a to e, has the normal n, and ends at the vertex whose RA is `polygon[i]`.
"""

from tapservice.adql.dialects.duckdb.formulas.definitions import elements, formula, let, vector
from tapservice.adql.dialects.postgres.helpers import sky
from tapservice.adql.dialects.postgres.helpers.definitions import cross, dot

_VERTICES = "range(1, len(polygon), 2)"


def _edges() -> str:
    """Return a list of the edges that have a length, each as the list of its ten numbers."""
    # The first edge starts at the last vertex.
    vertices = (
        f"list_transform(list_prepend(len(polygon) - 1, {_VERTICES}), "
        "lambda i: cosmotap.unit_vector(polygon[i], polygon[i + 1]))"
    )
    numbers = f"[ax, ay, az, ex, ey, ez, {', '.join(cross('a@', '(e@ - a@)'))}, 2 * k - 1]"
    edge = let(numbers, **vector("a@", elements("ends[k]")), **vector("e@", elements("ends[k + 1]")))
    edges = let(f"list_transform(range(1, len(ends)), lambda k: {edge})", ends=vertices)
    length = let(dot("n@", "n@"), **vector("n@", elements("edge", 7)))
    return f"list_filter({edges}, lambda edge: {length} IS DISTINCT FROM 0)"


def _each_edge(value: str, edges: str = "edges", names: str = "aen") -> str:
    parts = [vector(f"{name}@", elements("edge", 1 + 3 * index)) for index, name in enumerate(names)]
    return f"list_transform({edges}, lambda edge: {let(value, **parts[0], **parts[1], **parts[2])})"


def _total(term: str) -> str:
    """Unlike list_sum, this keeps a NULL."""
    return f"list_reduce({_each_edge(term)}, lambda total, term: total + term, 0e0)"


def _any(tests: str) -> str:
    return f"list_contains({tests}, true)"


def _seen_from(ra: str, dec: str, body: str) -> str:
    """Give an expression the polygon's edges, and a point as the unit vector p."""
    point = let(body, **vector("p@", elements("unit")))
    known = let(point, unit=f"cosmotap.unit_vector({ra}, {dec})", edges="cosmotap.edges(polygon)")
    return f"CASE WHEN {ra} + {dec} IS NOT NULL AND polygon IS NOT NULL THEN {known} END"


_TO_VERTEX = "cosmotap.sky_distance(ra, de, polygon[{0}], polygon[{0} + 1])"
_TO_FOOT = let(sky.TO_FOOT, **vector("m@", cross("n@", "p@")))
_TO_EDGES = _each_edge(f"least({_TO_VERTEX.format('edge[10]::BIGINT')}, {_TO_FOOT})")
_CENTRE = let(sky.DIRECTION, **vector("p@", [_total(f"n{axis} * ({sky.EDGE_WEIGHT})") for axis in "xyz"]))
_CORNER = let(let(sky.CORNER, outward=sky.OUTWARD), east=sky.EAST, north=sky.NORTH)

FORMULAS = {
    **sky.HELPERS.formulas,
    "geometry": formula("numbers", "CASE WHEN list_count(numbers) = len(numbers) THEN numbers END"),
    "unit_vector": formula("ra de", f"[{', '.join(sky.component(axis, 'ra', 'de') for axis in 'xyz')}]"),
    "edges": formula("polygon", _edges()),
    "in_polygon": formula(
        "ra de polygon",
        _seen_from("ra", "de", f"{_any(_each_edge(sky.IS_ON_EDGE))} OR abs({_total(sky.TRIANGLE)}) > 2 * pi()"),
    ),
    "signed_area": formula(
        "polygon",
        _seen_from("polygon[1] + 180", "-polygon[2]", let(sky.SMALLER_SIDE, total=_total(sky.SIGNED_TRIANGLE))),
    ),
    "centroid": formula(
        "polygon",
        let(
            f"CASE WHEN part <> 0 THEN {_CENTRE} END",
            part="sign(cosmotap.signed_area(polygon))::DOUBLE",
            edges="cosmotap.edges(polygon)",
        ),
    ),
    "edge_distance": formula(
        "ra de polygon", _seen_from("ra", "de", f"least({_TO_VERTEX.format(1)}, list_min({_TO_EDGES}))")
    ),
    "edges_cross": formula(
        "polygon other",
        let(
            _any(_each_edge(_any(_each_edge(sky.CROSSING, "others", "cdm")))),
            edges="cosmotap.edges(polygon)",
            others="cosmotap.edges(other)",
        ),
    ),
    "vertices_inside": formula(
        "polygon other",
        f"list_sum(list_transform({_VERTICES}, "
        "lambda i: cosmotap.in_polygon(polygon[i], polygon[i + 1], other)::INTEGER))",
    ),
    "sky_box": formula(
        "ra de width height",
        f"CASE WHEN ra + de IS NOT NULL AND {sky.IS_BOX} "
        f"THEN flatten(list_transform(range(4), lambda corner: {_CORNER})) END",
    ),
}
