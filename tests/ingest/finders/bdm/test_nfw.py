"""The finder on a sampled cluster: an NFW halo with subhalos and passers-by, across a corner of the box.

Each tolerance is SIGMAS times the standard error that the finite number of particles causes. docs/bdm.md lists them.
"""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.spatial.transform import Rotation

from tests.ingest.finders.bdm.scenes import BOX, Nfw, World, nfw_mass, norm, row, separations, unit, vectors

SIGMAS = 4
SMOOTH, PASSERS = 20_000, 800
SUBHALOS = ((400, 0.6), (200, -0.75))  # particles, and the place on the major axis in radii
BOUND = SMOOTH + sum(count for count, _ in SUBHALOS)
CENTRE, BULK = np.array([0.3, 99.8, 0.1]), np.array([900.0, -2500.0, 400.0])


def make_cluster(folder, seed, catalogue, aexp, concentration, axes, turned):
    rng, world = np.random.default_rng(seed), World(40_000, aexp)
    radius = world.radius(BOUND + PASSERS, catalogue)
    host = Nfw(world, SMOOTH, radius, concentration, axes, turned)
    orbit = 0.6 * np.sqrt(world.gravity * SMOOTH / radius)
    parts, subhalos = [host.sample(rng, reach=1.4)], []
    for count, place in SUBHALOS:
        model = Nfw(world, count, 0.3 * radius * np.cbrt(count / SMOOTH), 6)
        offset, velocity = np.array([place * radius, 0, 0]), np.array([0, np.sign(place) * orbit, 0])
        offsets, velocities = model.sample(rng)
        parts.append((offsets + offset, velocities + velocity))
        subhalos.append(SimpleNamespace(model=model, offset=offset, velocity=velocity, count=len(offsets)))
    # A cold stream through the whole halo, faster than any escape speed.
    stream = 0.9 * radius * np.cbrt(rng.random((PASSERS, 1))) * unit(rng.normal(size=(PASSERS, 3)))
    parts.append((stream, np.tile([0, 0, 2 * host.top_speed(1e-6)], (PASSERS, 1))))
    turn = Rotation.random(random_state=seed)
    offsets, velocities = (turn.apply(np.concatenate(each)) for each in zip(*parts, strict=True))
    positions, peculiar = world.fill(rng, offsets, velocities + BULK, CENTRE, 1.4 * radius)
    found = world.find(folder, positions, peculiar)[catalogue]
    haloes = found.haloes()
    return SimpleNamespace(
        world=world,
        host=host,
        subhalos=subhalos,
        smooth=parts[0],
        turn=turn,
        positions=positions.astype(float),
        velocities=peculiar.astype(float),
        passing=np.isin(np.arange(world.count), len(offsets) - 1 - np.arange(PASSERS)),
        haloes=haloes,
        halo=row(haloes, 0),
        profiles=found.profiles(),
    )


CLUSTERS = {
    "virial, today": (1, "BDMV", 1.0, 8, (1, 0.7, 0.5), 0.3),
    "200 critical, early": (2, "BDMW", 0.4, 5, (1, 0.6, 0.6), 0.6),
    "virial, concentrated": (3, "BDMV", 0.6, 15, (1, 0.8, 0.45), 0.15),
}


@pytest.fixture(scope="module", params=CLUSTERS)
def cluster(request, tmp_path_factory):
    return make_cluster(tmp_path_factory.mktemp("cluster"), *CLUSTERS[request.param])


def near(value, relative_error):
    return pytest.approx(value, rel=SIGMAS * relative_error)


def mass_error(host):
    """Poisson's, amplified because a chance excess moves the radius outwards, where there is more mass."""
    slope = (host.concentration / (1 + host.concentration)) ** 2 / nfw_mass(host.concentration)
    return 1 / np.sqrt(BOUND) / (1 - slope / 3)


def peak_error(model):
    return 0.5 / np.sqrt(model.within(model.peak_radius))


def bulk_error(model):
    """Of the mean of 100 central velocities. In a ball, each component has an rms of its radius over sqrt(5)."""
    return model.top_speed(1e-6) / np.sqrt(5 * 100)


def centre_tolerance(model):
    """Three filter radii out in a cusp, the central filter's volume expects 4.4 particles. 20 would be 7 sigma."""
    return 3 * model.radius_of(20)


def test_it_is_one_distinct_halo_with_its_subhalos_and_no_others(cluster):
    assert cluster.haloes["host"].tolist() == [0, 1, 1]


def test_the_centre_and_the_velocity_are_recovered_across_the_corner(cluster):
    assert norm(separations(vectors(cluster.halo), CENTRE)) < centre_tolerance(cluster.host)
    assert ((vectors(cluster.haloes) >= 0) & (vectors(cluster.haloes) < BOX)).all()
    assert vectors(cluster.halo, "v") == pytest.approx(BULK, abs=SIGMAS * bulk_error(cluster.host))


def test_the_mass_and_the_radius_are_recovered_and_exactly_the_passers_by_are_unbound(cluster):
    halo, mass = cluster.halo, cluster.world.mass

    assert halo["Mvir"] == near(BOUND * mass, mass_error(cluster.host))
    assert halo["Rvir"] == near(cluster.host.radius, mass_error(cluster.host) / 3)
    assert halo["Mtot"] - halo["Mvir"] == pytest.approx(PASSERS * mass)


def test_the_peak_velocity_and_the_concentration_are_recovered(cluster):
    host = cluster.host
    # The subhalos lie beyond the peak, so they raise only Vvir.
    ratio = host.concentration / nfw_mass(host.concentration) * SMOOTH / BOUND
    expected = brentq(lambda c: c / nfw_mass(c) - ratio, 2.2, 100)
    slope = 1 - (expected / (1 + expected)) ** 2 / nfw_mass(expected)

    assert cluster.halo["Vcir"] == near(host.peak_speed, peak_error(host))
    assert cluster.halo["conc"] == near(expected, np.hypot(2 * peak_error(host), 2 / 3 * mass_error(host)) / slope)


def test_the_rms_velocity_and_the_spin_are_recovered(cluster):
    host, subhalos = cluster.host, cluster.subhalos

    def squared(model):
        return model.count * model.radial_mean(lambda r: 3 / 5 * model.top_speed(r) ** 2)

    kinetic = squared(host) + sum(
        squared(each.model) + each.model.count * norm(each.velocity) ** 2 for each in subhalos
    )
    speed = np.sqrt(kinetic / BOUND)
    fourth = host.radial_mean(lambda r: 3 / 7 * host.top_speed(r) ** 4)
    speed_error = np.hypot(np.sqrt((fourth / speed**4 - 1) / BOUND), mass_error(host)) / 2
    lever = host.radial_mean(lambda r: r * host.top_speed(r)) * host.angular_mean(lambda n: norm(n[:, :2]))
    orbital = sum(each.model.count * np.cross(each.offset, each.velocity)[2] for each in subhalos)
    momentum = (SMOOTH * host.turned * 3 / 8 * lever + orbital) / BOUND
    momentum_error = np.sqrt(host.radial_mean(lambda r: (r * host.top_speed(r)) ** 2 / 5) / BOUND) / momentum
    spin = momentum * speed / (np.sqrt(2) * cluster.world.gravity * BOUND)

    # An error in the bulk velocity adds to the rms in quadrature.
    shifted = np.sqrt(1 + 3 * (bulk_error(host) / speed) ** 2) - 1
    assert cluster.halo["Vrms"] == near(speed, speed_error + shifted)
    assert cluster.halo["spin"] == near(spin, norm([momentum_error, speed_error, mass_error(host)]))


def test_the_shape_and_its_direction_are_recovered(cluster):
    host = cluster.host
    moments = (SMOOTH * host.angular_mean(np.square) + [BOUND - SMOOTH, 0, 0]) / BOUND
    for axis in 1, 2:
        variance = host.angular_mean(lambda n, k=axis: (n[:, k] ** 2 / moments[k] - n[:, 0] ** 2 / moments[0]) ** 2)
        tilt = np.sqrt(host.angular_mean(lambda n, k=axis: (n[:, 0] * n[:, k]) ** 2) / BOUND) / (
            moments[0] - moments[axis]
        )

        ratio = np.sqrt(moments[axis] / moments[0])
        assert cluster.halo[f"axisratio_{axis + 1}_1"] == near(ratio, np.sqrt(variance / BOUND) / 2)
        assert abs(cluster.turn.inv().apply(vectors(cluster.halo, "axis1_"))[axis]) < SIGMAS * tilt


@pytest.mark.parametrize("index", range(len(SUBHALOS)))
def test_a_subhalo_keeps_its_own_particles_and_only_the_slowest_of_its_hosts(cluster, index):
    true, found = cluster.subhalos[index], row(cluster.haloes, index + 1)
    offsets, velocities = cluster.smooth
    distances = norm(offsets - true.offset)
    # It would hold these with all its mass at one point. The errors of its centre and velocity redraw that number.
    slow = norm(velocities - true.velocity) ** 2 < 2 * cluster.world.gravity * found["np"] / distances
    captured = (slow & (distances < found["Rvir"] + centre_tolerance(true.model))).sum()

    assert captured < true.count / 3, "a looser limit would prove little"
    assert true.count <= found["np"] <= true.count + captured + SIGMAS * np.sqrt(captured + 1)
    assert found["Mtot"] > found["Mvir"]
    assert norm(separations(vectors(found), CENTRE + cluster.turn.apply(true.offset))) < centre_tolerance(true.model)
    velocity = BULK + cluster.turn.apply(true.velocity - cluster.world.hubble * true.offset)
    assert vectors(found, "v") == pytest.approx(velocity, abs=SIGMAS * bulk_error(true.model))
    assert found["Vcir"] == near(true.model.peak_speed, peak_error(true.model))


def round_the_halo(cluster):
    offsets = separations(cluster.positions, vectors(cluster.halo))
    return offsets, norm(offsets), cluster.velocities - vectors(cluster.halo, "v") + cluster.world.hubble * offsets


def test_every_property_equals_its_definition_in_numpy(cluster):
    halo, world = cluster.halo, cluster.world
    offsets, radii, velocities = round_the_halo(cluster)
    bound = np.flatnonzero((radii <= halo["Rvir"]) & ~cluster.passing)
    bound = bound[radii[bound].argsort()]
    x, r, v, count = offsets[bound], radii[bound], velocities[bound], len(bound)
    speed = np.sqrt((v**2).sum() / count)
    peak = world.gravity * (np.arange(5, count + 1) / r[4:]).max()
    moments, directions = np.linalg.eigh(unit(x[1:]).T @ unit(x[1:]))
    expected = {
        "np": count,
        "Mvir": count * world.mass,
        "Mtot": (radii <= halo["Rvir"]).sum() * world.mass,
        "Vrms": speed,
        "Vcir": np.sqrt(peak),
        "conc": brentq(lambda c: 0.2162 * c / nfw_mass(c) - peak * halo["Rvir"] / (world.gravity * count), 2.2, 100),
        "Xoff": norm(x.mean(axis=0)) / halo["Rvir"],
        "virialRatio": (v**2).sum() / (world.gravity * (np.arange(1, count) / r[1:]).sum()) - 1,
        "spin": norm(np.cross(x, v).sum(axis=0)) * np.sqrt(count * speed**2 / 2) / (world.gravity * count**2.5),
        "Rrms": np.sqrt((r**2).mean()),
        "axisratio_2_1": np.sqrt(moments[1] / moments[2]),
        "axisratio_3_1": np.sqrt(moments[0] / moments[2]),
    }

    assert {name: halo[name] for name in expected} == pytest.approx(expected, rel=1e-5, abs=1e-6)
    assert abs(vectors(halo, "axis1_") @ directions[:, 2]) == pytest.approx(1)


def test_every_shell_equals_its_definition_in_numpy(cluster):
    halo, world = cluster.halo, cluster.world
    shells = row(cluster.profiles, cluster.profiles["NInCat"] == 1)
    offsets, radii, velocities = round_the_halo(cluster)
    held = norm(velocities) ** 2 * radii < 2 * world.gravity * halo["np"]
    bound = np.where(radii <= halo["Rvir"], ~cluster.passing, held)
    radial = (velocities * offsets).sum(axis=1) / np.where(radii, radii, 1)
    edges = halo["Rvir"] * 2 ** (shells["shell"] / 6 - 8)
    inner_edges = np.append(0, edges[1:] / 2 ** (1 / 6))

    assert shells["Rbin"] == pytest.approx(1000 * edges)
    assert edges[-1] == pytest.approx(2 * halo["Rvir"])
    assert shells["np"].sum() == (radii <= 2 * halo["Rvir"]).sum()
    for names, chosen in (
        ("np mass dens Vcirc R_Rvir VpropRms Vrad VradRms", True),
        ("boundNp boundMass boundDens boundVcirc boundR_Rvir boundVcircRms boundVrad boundVradRms", bound),
    ):
        for index, (low, high) in enumerate(zip(inner_edges, edges, strict=True)):
            within = chosen & (radii <= high)
            shell = within & (radii >= low)
            density = shell.sum() * world.mass / (4e9 / 3 * np.pi * (high**3 - low**3))
            expected = [shell.sum(), within.sum() * world.mass, density, np.sqrt(world.gravity * within.sum() / high)]
            if shell.any():
                rms = [np.sqrt((each[shell] ** 2).mean()) for each in (norm(velocities), radial)]
                expected += [radii[shell].mean() / halo["Rvir"], rms[0], radial[shell].mean(), rms[1]]
            else:
                expected += [np.nan] * 4

            found = [shells[name][index] for name in names.split()]
            assert found == pytest.approx(expected, rel=1e-5, abs=1e-6, nan_ok=True)


def test_the_profile_is_nfw_inside_the_subhalos(cluster):
    shells = row(cluster.profiles, cluster.profiles["NInCat"] == 1)
    edges = shells["Rbin"] / 1000
    chosen = (edges > 3 * centre_tolerance(cluster.host)) & (edges < 0.5 * cluster.host.radius)
    expected = cluster.host.within(edges[chosen])

    assert chosen.sum() > 10
    assert (abs(shells["boundMass"][chosen] / cluster.world.mass - expected) < SIGMAS * np.sqrt(expected)).all()
