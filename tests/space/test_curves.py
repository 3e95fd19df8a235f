import numpy as np
import pytest

from tapservice.space import curves, sky


@pytest.mark.parametrize(
    ("name", "curve"),
    [
        ("libhilbert-mdr1-fof.csv", "libhilbert"),
        ("gadget2-mdr1-particles.csv", "gadget2"),
        ("gadget2-millimil-particles.csv", "gadget2"),
    ],
)
def test_keys_equal_the_published_ones(samples, name, curve):
    rows = np.genfromtxt(samples / "curves" / name, delimiter=",", names=True)
    box_size, bits = rows["box"][0], int(rows["bits"][0])
    # Millennium puts a position of exactly the box side in the last cell, where we wrap it into the first.
    rows = rows[(rows["x"] < box_size) & (rows["y"] < box_size) & (rows["z"] < box_size)]

    cells = [curves.cells(rows[axis].astype(np.float32), box_size, bits) for axis in "xyz"]

    assert len(rows) > 190
    assert curves.keys(*cells, curve, bits).tolist() == rows["phkey"].tolist()


@pytest.mark.parametrize(("curve", "key"), [("libhilbert", 796785), ("gadget2", 1902967)])
def test_a_single_cell_has_its_known_key(curve, key):
    assert curves.keys(33, 80, 52, curve) == key


@pytest.mark.parametrize("curve", curves.CURVES)
def test_the_curve_visits_every_cell_once_through_shared_faces(curve):
    cells = np.indices((64, 64, 64)).reshape(3, -1)

    keys = curves.keys(*cells, curve, bits=6)

    assert np.array_equal(np.sort(keys), np.arange(64**3))
    assert (np.abs(np.diff(cells[:, np.argsort(keys)])).sum(axis=0) == 1).all()


@pytest.mark.parametrize("curve", curves.CURVES)
@pytest.mark.parametrize("bits", range(2, curves.MAX_BITS + 1))
def test_halving_the_grid_drops_the_last_octal_digit(curve, bits):
    cells = np.random.default_rng(bits).integers(0, 1 << bits, (3, 200))

    assert np.array_equal(curves.keys(*cells, curve, bits) >> 3, curves.keys(*cells >> 1, curve, bits - 1))


def test_positions_outside_the_box_fall_in_the_cell_of_their_image():
    positions = [0, 100, -1e-6, 150, -250, 1e30, np.nan, np.inf]

    cells = curves.cells(positions, 100)

    assert cells[:5].tolist() == [0, 0, 1023, 512, 512]
    assert ((cells >= 0) & (cells < 1024)).all()


def test_sky_keys_tell_apart_directions_an_arcsecond_apart():
    rng = np.random.default_rng(1)
    ra, dec = rng.uniform(0, 360, 1000), rng.uniform(-89, 89, 1000)

    assert (sky.sky_keys(ra, dec) != sky.sky_keys(ra, dec + 1 / 3600)).all()


def test_a_missing_direction_has_no_sky_key():
    assert sky.sky_keys([np.nan, 1, np.inf], [0, np.nan, 0]).tolist() == [sky.NO_KEY] * 3
