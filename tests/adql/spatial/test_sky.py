"""Geometry on the sky against astropy, and against plane geometry in the gnomonic projection."""

from collections import defaultdict

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from matplotlib.path import Path

from tapservice.errors import QueryError
from tests.adql.spatial.universe import ids, numbers, publish, rows, where
from tests.engines import on_both_engines

pytestmark = on_both_engines

SPOTS = np.array([(0, 90), (0, -90), (0, 0), (359.99, 45), (180, 0), (90, 0), (123.4, -56.7), (10, 89.9)])


def directions(table):
    return SkyCoord(table["ra"].astype(float), table["dec"].astype(float), unit="deg")


def round_spots(rng, count):
    """Return directions from an arcsecond to 100 degrees away from the poles, RA = 0 and other spots."""
    centres = SkyCoord(*SPOTS[rng.integers(len(SPOTS), size=count)].T, unit="deg")
    degree = centres.ra.unit
    found = centres.directional_offset_by(rng.uniform(0, 360, count) * degree, 10 ** rng.uniform(-4, 2, count) * degree)
    return {"ra": found.ra.deg, "dec": found.dec.deg}


@pytest.fixture(scope="module")
def stars(database):
    rng = np.random.default_rng(6)
    values = round_spots(rng, 4000)
    values["ra"][::7] -= 360
    values["dec"][5] = np.nan
    return publish("heavens", "stars", {"ra": values["ra"].astype(np.float32), "dec": values["dec"]})


@pytest.fixture(scope="module")
def targets(database):
    rng = np.random.default_rng(7)
    values = round_spots(rng, 60)
    values |= {"place": np.stack([values["ra"], values["dec"]], axis=1), "radius": 10 ** rng.uniform(-3.5, 2.3, 60)}
    return publish("heavens", "targets", values | {"error": values["radius"] * 3600})


@pytest.fixture
def value(stars, query):
    return lambda expression: query(f"SELECT TOP 1 {expression} FROM heavens.stars").column(0)[0].as_py()


@pytest.mark.parametrize(("ra", "dec"), SPOTS.tolist())
def test_a_cone_search_agrees_with_astropy(stars, query, ra, dec):
    separation = directions(stars).separation(SkyCoord(ra, dec, unit="deg")).deg
    for radius in (1 / 3600, 0.02, 3, 89, 130, 180, 400):
        circle = f"CIRCLE('ICRS', {ra}, {dec}, {radius})"

        result = query(f"SELECT id FROM heavens.stars WHERE 1 = CONTAINS(POINT('ICRS', ra, dec), {circle})")

        assert len(result) > 5
        assert ids(result) == where(separation <= radius), radius


@pytest.mark.parametrize(
    "condition",
    [
        "CONTAINS(POINT(s.ra, s.dec), CIRCLE(t.ra, t.dec, t.radius)) = 1",
        "CONTAINS(POINT(NULL, t.ra, t.dec), CIRCLE(NULL, s.ra, s.dec, t.radius)) = 1",
        "INTERSECTS(CIRCLE(t.place, t.error / 3600), POINT('', s.ra, s.dec)) = 1",
        "DISTANCE(t.place, POINT(s.ra, s.dec)) <= IN_UNIT(t.error, 'deg')",
        "DISTANCE(s.ra, s.dec, COORD1(t.place), COORD2(t.place)) < t.radius",
    ],
)
def test_a_cross_match_agrees_with_astropy(stars, targets, query, condition):
    matches = directions(targets)[:, None].separation(directions(stars)).deg <= targets["radius"][:, None]
    expected = np.argwhere(matches).tolist() + [[lone, -1] for lone in where(~matches.any(axis=1))]

    result = query(f"SELECT t.id, s.id FROM heavens.targets t LEFT JOIN heavens.stars s ON {condition}")

    assert rows(result) == sorted(map(tuple, expected))


def test_distances_are_precise_from_milliarcseconds_to_the_antipode(stars, query):
    result = query("SELECT DISTANCE(ra, dec, 180, 0) FROM heavens.stars ORDER BY id").column(0).to_numpy()

    expected = directions(stars).separation(SkyCoord(180, 0, unit="deg")).deg
    np.testing.assert_allclose(result, expected, rtol=0, atol=1e-12)


def gnomonic(points, centre):
    """Project so that great circles become straight lines. The far side of the sky goes far away."""
    towards, east, north = points.transform_to(centre.skyoffset_frame()).cartesian.xyz.value
    return np.stack([east, north], axis=1) / np.where(towards > 0, towards, 1e-30)[:, None]


def random_polygon(rng, centre, size):
    """Return the vertices of a star-shaped polygon, in either sense."""
    count, degree = rng.integers(4, 9), centre.ra.unit
    angles = (np.arange(count) + rng.uniform(0, 0.8, count)) * 360 / count * rng.choice([-1, 1])
    return centre.directional_offset_by(angles * degree, size * rng.uniform(0.2, 1, count) * degree)


def spelt(vertices):
    return f"POLYGON({numbers(np.stack([vertices.ra.deg, vertices.dec.deg], axis=1).ravel())})"


@pytest.mark.parametrize(("ra", "dec"), SPOTS.tolist())
def test_polygons_and_boxes_hold_the_points_that_their_projections_do(stars, query, ra, dec):
    rng, centre = np.random.default_rng(9), SkyCoord(ra, dec, unit="deg")
    plane = gnomonic(directions(stars), centre)
    for size in (0.003, 2, 85):
        vertices = random_polygon(rng, centre, size)
        for region, expected in {
            spelt(vertices): Path(gnomonic(vertices, centre)).contains_points(plane),
            f"BOX({ra}, {dec}, {2 * size}, {size})": (abs(plane) <= np.tan(np.radians([size, size / 2]))).all(axis=1),
        }.items():
            result = query(f"SELECT id FROM heavens.stars WHERE CONTAINS(POINT(ra, dec), {region}) = 1")

            assert expected.sum() > 5
            assert ids(result) == where(expected), region


def test_boxes_from_another_table_find_what_a_scan_does(stars, targets, query):
    template = (
        "SELECT t.id, s.id FROM heavens.targets t JOIN heavens.stars s "
        "ON CONTAINS(POINT({}, s.dec), BOX(t.place, t.radius, t.radius / 3)) = 1 WHERE t.id < 12"
    )

    by_key, by_scan = (rows(query(template.format(ra))) for ra in ("s.ra", "s.ra + 0"))

    assert len(by_scan) > 100
    assert by_key == by_scan


def test_regions_meet_and_nest_as_points_along_their_outlines_say(stars, query):
    rng, origin = np.random.default_rng(12), SkyCoord(0, 80, unit="deg")
    degree, seen = origin.ra.unit, set()

    def region(size):
        centre = origin.directional_offset_by(rng.uniform(0, 360) * degree, rng.uniform(0, 15) * degree)
        if rng.random() < 0.4:
            outline = centre.directional_offset_by(np.arange(0, 360, 0.5) * degree, size * degree)
            return f"CIRCLE({centre.ra.deg}, {centre.dec.deg}, {size})", gnomonic(outline, origin)
        vertices = random_polygon(rng, centre, 1.5 * size)
        corners = gnomonic(vertices, origin)
        return spelt(vertices), np.linspace(corners, np.roll(corners, -1, axis=0), 200, axis=1).reshape(-1, 2)

    cases = defaultdict(list)
    for _ in range(70):
        (a, outline_a), (b, outline_b) = region(rng.uniform(1, 6)), region(rng.uniform(4, 20))
        a_in_b, b_in_a = Path(outline_b).contains_points(outline_a), Path(outline_a).contains_points(outline_b)
        expected = (a_in_b.all(), b_in_a.all(), a_in_b.any() or b_in_a.any())
        cases[a[0], b[0]].append((a, b, expected))
        seen.add((a[0], b[0], expected[0], expected[2]))

    tests = "CONTAINS({0}, {1}), CONTAINS({1}, {0}), INTERSECTS({0}, {1})"
    for alike in cases.values():  # DuckDB takes long to prepare these tests, so one query has many pairs
        pairs = " UNION ALL ".join(f"SELECT {n} AS n, {a} AS a, {b} AS b" for n, (a, b, _) in enumerate(alike))
        *constants, first = alike[0]

        result = query(f"SELECT n, {tests.format('a', 'b')} FROM ({pairs}) AS pairs")

        assert rows(result) == [(n, *expected) for n, (_, _, expected) in enumerate(alike)]
        assert rows(query(f"SELECT {tests.format(*constants)}")) == [first]
    assert len(seen) == 12


OCTANT = "POLYGON(0, 0, 90, 0, 0, 90)"
SKY = 4 * 180**2 / np.pi


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("POINT('ICRS', 1, 2)", [1, 2]),
        ("CIRCLE(POINT(1, 2), 3)", [1, 2, 3]),
        ("POLYGON('', POINT(1, 2), POINT(3, 4), POINT(5, 0))", [1, 2, 3, 4, 5, 0]),
        ("POINT(NULL, 2)", None),
        ("CIRCLE(NULL, 2, 3)", None),
        ("COORD2(POINT(1, 2))", 2),
        (f"AREA({OCTANT})", SKY / 8),
        ("AREA(POLYGON(0, 90, 90, 0, 0, 0, 0, 90))", SKY / 8),
        ("AREA(CIRCLE(1, 2, 90))", SKY / 2),
        ("AREA(BOX(10, 70, 0.0001, 0.0002)) * 1e8", 2),
        ("AREA(POINT(1, 2))", 0),
        (f"CENTROID({OCTANT})", [45, np.degrees(np.arctan(0.5**0.5))]),
        ("CENTROID(BOX(359, -60, 10, 4))", [359, -60]),
        ("CENTROID(CIRCLE(1, 2, 3))", [1, 2]),
        (f"CONTAINS(POINT(30, 0), {OCTANT})", 1),
        (f"CONTAINS(POINT(90, 33), {OCTANT})", 1),
        (f"CONTAINS(POINT(360, 0), {OCTANT})", 1),
        (f"CONTAINS(POINT(30, -1e-9), {OCTANT})", 0),
        (f"CONTAINS(POINT(225, -35), {OCTANT})", 0),
        (f"CONTAINS({OCTANT}, {OCTANT})", 1),
        (f"CONTAINS({OCTANT}, POINT(1, 1))", 0),
        (f"INTERSECTS({OCTANT}, POLYGON(180, 10, 270, -10, 200, -80))", 0),
        (f"INTERSECTS({OCTANT}, NULL)", None),
        ("CONTAINS(POINT(0, 90), POLYGON(0, 10, 10, 10, 20, 10, 150, -5, 260, 30))", 1),
        ("CONTAINS(CIRCLE(0, 0, 50), CIRCLE(180, 0, 180))", 1),
        ("INTERSECTS(POINT(1, 2), POINT(1, 2))", 1),
    ],
)
def test_geometry_has_its_known_values(value, expression, expected):
    assert value(expression) == (None if expected is None else pytest.approx(expected, rel=1e-7))


def test_geometry_is_selected_as_dali_arrays(stars):
    from tapservice.adql import compile_query
    from tapservice.catalog.access import OPERATOR
    from tapservice.catalog.visible import catalog_for

    text = "SELECT POINT(ra, dec), CIRCLE(ra, dec, 1), BOX(ra, dec, 1, 1) FROM heavens.stars"
    columns = compile_query(text, catalog_for(OPERATOR)).columns

    assert [(each.xtype, each.arraysize, each.unit) for each in columns] == [
        ("point", "2", "deg"),
        ("circle", "3", "deg"),
        ("polygon", "*", "deg"),
    ]


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("POINT(10, 120)", "between -90 and 90"),
        ("POINT('ICRS', 10)", r"Write POINT\(ra, dec\)"),
        ("POINT('ICRS', 1, 'a')", "needs a number"),
        ("CIRCLE('ICRS', 2, 3)", r"Write CIRCLE\(ra, dec, radius\)"),
        ("CIRCLE(1, POINT(2, 3))", "needs a number"),
        ("CENTROID(CIRCLE(" * 9 + "place" + ", 1))" * 9, "nested too deeply"),
        ("CIRCLE(1, 2, -3)", "cannot be negative"),
        ("POLYGON(1, 2, 3, 4, 5, 6, 7)", "three or more vertices"),
        ("BOX(1, 2, 200, 3)", "under 180"),
        ("CONTAINS(ra, CIRCLE(1, 2, 3))", "ra is a number"),
        ("DISTANCE(POINT(1, 2), CIRCLE(1, 2, 3))", "needs a point"),
        ("CIRCLE(ra, dec, error)", r"error is in arcsec.*error / 3600 or IN_UNIT\(error, 'deg'\)"),
        ("COORDSYS(POINT(1, 2))", "no coordinate system"),
        ("REGION('Circle 1 2 3')", "CIRCLE"),
    ],
)
def test_bad_geometry_is_refused_with_the_reason(targets, query, expression, message):
    with pytest.raises(QueryError, match=message):
        query(f"SELECT {expression} FROM heavens.targets")
