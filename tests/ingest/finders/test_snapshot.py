import itertools

import numpy as np
import pytest

from ingest.finders.snapshot import as_published
from tapservice.space import curves
from tests.ingest.finders.boxes import clustered_box, ordered

BOX = 67.77
POSITIONS = clustered_box(3, 40_000, BOX)


@pytest.fixture(scope="module")
def snapshot(tmp_path_factory):
    return ordered(tmp_path_factory.mktemp("snapshot"), POSITIONS, -POSITIONS, box_size=BOX, memory=2**20)


def images_between(low, high):
    found = []
    for shift in itertools.product((-1, 0, 1), repeat=3):
        images = POSITIONS + BOX * np.array(shift)
        inside = np.flatnonzero(((images >= low) & (images <= high)).all(axis=1))
        found += zip(inside.tolist(), images[inside].tolist(), strict=True)
    return sorted(found)


def test_particles_lie_in_curve_order_and_keep_their_values(snapshot):
    ids, positions = snapshot.ids[:], snapshot.positions[:]
    keys = curves.keys(*curves.cells(POSITIONS, BOX).T, "libhilbert")

    assert np.array_equal(ids, np.argsort(keys, kind="stable"))
    assert np.array_equal(positions, POSITIONS[ids])
    assert np.array_equal(snapshot.velocities[:], -positions)


def test_regions_cover_each_row_once_and_shrink_with_the_memory(snapshot):
    regions = snapshot.regions(2**18, 100)

    assert [row for region in regions for row in range(region.rows.start, region.rows.stop)] == list(range(40_000))
    assert len(regions) >= 40_000 * 100 / 2**18


@pytest.mark.parametrize("margin", [0.4, 25.0])
def test_a_region_comes_with_every_periodic_image_in_its_margin(snapshot, margin):
    for region in snapshot.regions(2**18, 100)[::13]:
        near = snapshot.read_region(region, margin)

        found = sorted(zip(snapshot.ids[near.rows].tolist(), near.positions.tolist(), strict=True))
        assert found == images_between(region.low - margin, region.high + margin)
        assert near.rows[: near.own].tolist() == list(range(region.rows.start, region.rows.stop))


def test_a_box_may_lie_across_a_corner(snapshot):
    rows, positions = snapshot.read_box((-5, 60, -1), (4, 75, 9))

    assert len(rows) > 100
    assert sorted(zip(snapshot.ids[rows].tolist(), positions.tolist(), strict=True)) == images_between(
        (-5, 60, -1), (4, 75, 9)
    )


@pytest.mark.parametrize("box_size", [100.0, 67.77, 0.1])
def test_rounding_never_puts_a_position_outside_the_box(box_size):
    published = as_published(np.array([-1e-9, 1 - 1e-12, 1, 1.25, -0.25, 0.5]) * box_size, box_size).astype(float)

    assert ((published >= 0) & (published < box_size)).all()
    assert published[3:] / box_size == pytest.approx([0.25, 0.75, 0.5])
