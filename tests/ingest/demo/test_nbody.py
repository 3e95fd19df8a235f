import h5py
import numpy as np
import pytest
from scipy.special import hyp2f1

from ingest.demo.gravity import GravitySolver
from ingest.demo.nbody import COSMOLOGY, NbodySettings, initial_conditions, simulate
from tests.ingest.demo.mass_functions import MEAN_DENSITY, sigma


def test_growth_follows_its_closed_form():
    def closed(aexp):
        return aexp * hyp2f1(1 / 3, 1, 11 / 6, -(aexp**3) * 0.73 / 0.27)

    assert [COSMOLOGY.growth(a) for a in (0.04, 0.5)] == pytest.approx(
        [closed(a) / closed(1) for a in (0.04, 0.5)], 1e-4
    )


def test_the_spectrum_has_the_runs_sigma8_and_turns_over_near_equality():
    k = np.geomspace(1e-3, 1, 300)

    assert sigma([4 / 3 * np.pi * 8**3 * MEAN_DENSITY]) == pytest.approx([0.82])
    assert 0.012 < k[COSMOLOGY.power_spectrum(k).argmax()] < 0.02


@pytest.mark.parametrize("distance", [0.1, 0.6, 1.5, 2.4, 3.0, 6.0])
def test_mesh_and_pairs_add_up_to_newtons_pull_also_across_a_corner(distance):
    box_size, softening, rng = 50.0, 0.08, np.random.default_rng(4)
    gravity = GravitySolver(box_size, 2, 64, softening)
    # The periodic images act like a hole of the mean density.
    expected = box_size**3 / 2 * distance / (4 * np.pi * (distance**2 + softening**2) ** 1.5) - distance / 6
    pulls = []
    for direction in rng.normal(size=(12, 3)):
        direction /= np.linalg.norm(direction)
        pair = ((rng.uniform(-1, 1, 3) + np.outer([0, distance], direction)) % box_size).astype(np.float32)
        order = gravity.sort_order(pair)
        pulls.append(gravity.accelerations(pair[order])[order.argmin()] @ direction)

    assert np.mean(pulls) == pytest.approx(expected, rel=0.03)
    assert pulls == pytest.approx([expected] * 12, rel=0.15)


def test_a_box_too_large_to_collapse_grows_as_linear_theory_says_and_again_from_the_same_seed(tmp_path):
    run = NbodySettings(
        seed=1, side=16, box_size=4000.0, softening=5.0, start=0.04, steps_per_root=60, outputs={7: 1.0}
    )
    lattice = (np.indices((16, 16, 16)).reshape(3, -1).T + 0.5) * 250
    positions, momenta = initial_conditions(NbodySettings(1, 16, 4000.0, 0, 1.0, 0, {}))
    results = []
    for _ in range(2):
        simulate(run, tmp_path)
        with h5py.File(tmp_path / "snapshot_007.hdf5") as file:
            order = file["PartType1/ParticleIDs"][:].argsort()
            results.append([file["PartType1"][name][:][order] for name in ("Coordinates", "Velocities")])

    def longest_waves(field):
        return np.fft.fftn(field.reshape(16, 16, 16, 3), axes=(0, 1, 2))[(1, 0, 0), (0, 1, 0), (0, 0, 1), (0, 1, 2)]

    assert longest_waves(results[0][0] - lattice) == pytest.approx(longest_waves(positions - lattice), rel=0.05)
    assert longest_waves(results[0][1]) == pytest.approx(longest_waves(100 * momenta), rel=0.05)
    assert np.array_equal(*results)
