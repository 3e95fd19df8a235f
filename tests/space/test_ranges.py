import numpy as np
import pytest

from tapservice.space import curves, shapes, sky
from tapservice.space.ranges import cover, cover_boxes
from tests.space import oracles

BOX = 250.0
EVERYTHING = [(0, 8**10 - 1)]


def shape_of(kind, values):
    first, second = tuple(values[:3]), tuple(values[3:6])
    if kind in ("sphere", "shell"):
        return shapes.Shell(first, *values[:2:-1])
    return {"box": shapes.Box, "cylinder": shapes.Cylinder, "cone": shapes.Cone}[kind](first, second, *values[6:])


def covered(keys, ranges):
    edges = np.array([(low, high + 1) for low, high in ranges], dtype=np.uint64).ravel()
    return np.searchsorted(edges, keys.astype(np.uint64), side="right") % 2 == 1


def keys_of(positions, curve="libhilbert"):
    return curves.keys(*curves.cells(np.transpose(positions), BOX), curve)


@pytest.mark.parametrize("curve", curves.CURVES)
@pytest.mark.parametrize("kind", oracles.KINDS)
def test_a_few_disjoint_ranges_hold_every_point_of_a_shape(kind, curve):
    rng = np.random.default_rng(5)
    positions = oracles.scattered(rng, 1000, BOX)
    found = 0
    for _ in range(25):
        values, most = oracles.random_shape(kind, rng, BOX), int(rng.choice([1, 2, 8, 64]))
        inside = oracles.inside(kind, values, positions, BOX)

        ranges = cover(shape_of(kind, values), BOX, curve, max_ranges=most)

        assert covered(keys_of(positions[inside], curve), ranges).all(), values
        assert 1 <= len(ranges) <= most
        assert all(low <= high < 8**10 for low, high in ranges)
        assert (np.diff(np.ravel(ranges))[1::2] > 1).all()
        found += inside.sum()
    assert found > 300


@pytest.mark.parametrize("shift", [0, -BOX, 7 * BOX])
def test_a_shape_of_no_size_on_the_edge_of_cells_covers_its_point(shift):
    for point in np.random.default_rng(2).integers(0, 1025, (30, 3)) * (BOX / 1024):
        for nearby in (point, np.nextafter(point, -np.inf)):
            centre = tuple(nearby + shift)
            for shape in (shapes.Shell(centre, 0), shapes.Box(centre, centre), shapes.Cylinder(centre, centre, 0)):
                assert covered(keys_of([point, nearby]), cover(shape, BOX, "libhilbert")).all()


@pytest.mark.parametrize(
    ("shape", "volume"),
    [
        (shapes.Shell((1, 2, 249), 5), 4 / 3 * np.pi * 5**3),
        (shapes.Box((-10, 30, 240), (10, 50, 260)), 20**3),
        (shapes.Cylinder((10, 10, 10), (40, 50, 10), 8), np.pi * 8**2 * 50),
        (shapes.Cone((100, 100, 100), (1, 2, 3), 30, 80), 2 / 3 * np.pi * 80**3 * (1 - np.cos(np.pi / 6))),
    ],
)
def test_the_ranges_hold_little_besides_the_shape(shape, volume):
    ranges = cover(shape, BOX, "gadget2", max_ranges=64)

    assert 1 < sum(high - low + 1 for low, high in ranges) * (BOX / 1024) ** 3 / volume < 3


@pytest.mark.parametrize("radius", [BOX, 1e6, 1e308, np.inf, np.nan])
def test_a_boundless_sphere_covers_everything(radius):
    assert cover(shapes.Shell((1, 2, 3), radius), BOX, "libhilbert") == EVERYTHING


def test_an_endless_slab_is_still_narrowed():
    ranges = cover(shapes.Box((-1e30, 10, -1e30), (1e30, 20, 1e30)), BOX, "libhilbert", max_ranges=128)

    assert covered(keys_of([(3, 15, 200), (3, 150, 200)]), ranges).tolist() == [True, False]


@pytest.mark.parametrize("shape", [shapes.Shell((1, 2, 3), -1), shapes.Box((5, 0, 0), (4, 9, 9))])
def test_a_shape_turned_inside_out_has_no_ranges(shape):
    assert cover(shape, BOX, "libhilbert") == []


def test_a_strip_of_sky_is_covered_by_its_edges_and_not_by_a_circle_round_it():
    ranges = cover(sky.polygon([0, -1, 80, -1, 80, 1, 0, 1]), sky.SKY_BOX, sky.SKY_CURVE, sky.SKY_BITS, 64)

    assert covered(sky.sky_keys([40, 0, 79, 40], [0, -1, 0.9, 25]), ranges).tolist() == [True, True, True, False]


@pytest.mark.parametrize(("count", "bits"), [(0, 10), (30, 10), (30, 21), (9000, 10)])
def test_the_ranges_of_many_boxes_hold_every_point_of_each(count, bits):
    rng = np.random.default_rng(count)
    low = np.round(rng.uniform(-1, 2, (3, count)) * 16) / 16 * 100 + rng.choice([0, 1e-14, -0.3, 2.7], (3, count))
    size = 10 ** (rng.uniform(-7, -2, count) + rng.uniform(0, 2, (3, count)))
    size[0, :3] = 250
    points = low[..., None] + size[..., None] * rng.uniform(-0.3, 1.3, (3, count, 9)).clip(0, 1)

    firsts, lasts = cover_boxes(low, low + size, 100, "gadget2", bits)

    keys = curves.keys(*curves.cells(points, 100, bits), "gadget2", bits).ravel()
    assert (np.searchsorted(np.sort(firsts), keys, "right") > np.searchsorted(np.sort(lasts), keys)).all()
    assert (lasts - firsts).sum(dtype=float) < 8**bits / 10
    assert len(firsts) <= 2**16 + 8 * count
