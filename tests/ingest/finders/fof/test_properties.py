import numpy as np
import pytest
from astropy import constants

from ingest.finders.fof.groups import find_groups
from ingest.finders.fof.properties import measure_groups
from tests.ingest.finders.boxes import AMPLE, clustered_box, ordered

G = constants.G.to_value("Mpc km2 / (s2 solMass)")


def measured(folder, positions, velocities, length, memory=AMPLE, **info):
    snapshot = ordered(folder, positions, velocities, memory=memory, **info)
    groups = find_groups(snapshot, length, snapshot.folder / "members", memory)
    labels = np.empty(len(positions), int)
    labels[snapshot.ids[:]] = groups.membership[:]
    return measure_groups(snapshot, groups, memory), labels


def vector(columns, prefix, row):
    return np.array([columns[prefix + axis][row] for axis in "xyz"], float)


def test_properties_equal_direct_sums_over_each_groups_particles(tmp_path):
    positions = clustered_box(1, 10_000, 100.0)
    velocities = np.random.default_rng(1).normal(200, 300, positions.shape).astype(np.float32)

    columns, labels = measured(tmp_path, positions, velocities, 0.9, aexp=0.5, particle_mass=3e10)

    assert labels.max() > 20
    for group in range(labels.max() + 1):
        x, v = positions[labels == group].astype(float), velocities[labels == group].astype(float)
        x = x[0] + (x - x[0] + 50) % 100 - 50
        dx, dv, mass = x - x.mean(axis=0), v - v.mean(axis=0), len(x) * 3e10
        momentum = 3e10 * np.cross(dx, dv).sum(axis=0)
        _, extents, axes = np.linalg.svd(dx / np.sqrt(len(x)), full_matrices=False)
        expected = {
            "np": len(x),
            "mass": mass,
            "disp": np.sqrt((dx**2).sum(axis=1).mean()),
            "disp_v": np.sqrt((dv**2).sum(axis=1).mean()),
            "angMom": np.linalg.norm(momentum),
            "spin": 0.5 * np.linalg.norm(momentum) * np.sqrt(0.5 * 3e10 * (dv**2).sum()) / (G * mass**2.5),
            **{f"axis{rank + 1}": extents[rank] for rank in range(3)},
        }
        assert {name: columns[name][group] for name in expected} == pytest.approx(expected, rel=1e-6)
        assert vector(columns, "", group) == pytest.approx(x.mean(axis=0) % 100, abs=1e-5)
        assert vector(columns, "v", group) == pytest.approx(v.mean(axis=0))
        assert vector(columns, "angMom_", group) == pytest.approx(momentum, rel=1e-6)
        assert [abs(vector(columns, f"axis{i + 1}_", group) @ axes[i]) for i in range(3)] == pytest.approx([1, 1, 1])


def test_a_uniform_ball_across_a_corner_has_its_radius_and_density(tmp_path):
    cube = np.random.default_rng(2).uniform(-10, 10, (120_000, 3))
    ball = cube[np.linalg.norm(cube, axis=1) < 10]

    columns, _ = measured(tmp_path, ball, None, 0.6)

    # The cells at the surface count whole, which adds less than half a cell to the radius.
    assert 9.8 < columns["size"][0] < 10.3
    assert (columns["delta"][0] + 1) * 4 / 3 * np.pi * columns["size"][0] ** 3 == pytest.approx(100**3, rel=1e-3)


def test_a_group_longer_than_half_the_box_is_measured_whole(tmp_path):
    along = np.linspace(60, 145, 400)
    string = np.stack([along, np.full(400, 1.0), np.full(400, 2.0)], axis=1)

    columns, _ = measured(tmp_path, string, None, 1.0)

    assert vector(columns, "", 0) == pytest.approx([2.5, 1, 2], abs=1e-4)
    assert columns["axis1"][0] == pytest.approx(along.std())


def test_not_a_digit_depends_on_the_memory(tmp_path):
    positions = clustered_box(3, 40_000, 100.0)

    ample, scant = (measured(tmp_path, positions, positions[::-1], 0.7, memory) for memory in (AMPLE, 2**18))

    assert np.array_equal(ample[1], scant[1])
    assert all(np.array_equal(ample[0][name], scant[0][name]) for name in ample[0])
