"""The BDM tables of the demo, through the query engine."""

import numpy as np
import pytest

from tapservice.catalog import registry
from tests.ingest.demo.mass_functions import density_above

pytestmark = pytest.mark.usefixtures("demo")

# Tinker et al. (2008), Table 2: the overdensity over the mean, then A, a, b and c at z = 0.
TINKER = np.array(
    [
        (300, 0.200, 1.52, 2.25, 1.27),
        (400, 0.212, 1.56, 2.05, 1.34),
        (600, 0.218, 1.61, 1.87, 1.45),
        (800, 0.248, 1.87, 1.59, 1.58),
    ]
)


def tinker_count(mass, overdensity):
    amplitude, a, b, c = (np.interp(np.log(overdensity), np.log(TINKER[:, 0]), each) for each in TINKER.T[1:])
    return 100**3 * density_above(mass, lambda sigma: amplitude * ((sigma / b) ** -a + 1) * np.exp(-c / sigma**2))


def one(query, adql):
    return tuple(query(adql).to_pylist()[0].values())


@pytest.mark.parametrize(("table", "overdensity"), [("BDMV", 360), ("BDMW", 741)])
@pytest.mark.parametrize("particles", [100, 200])
def test_distinct_haloes_are_about_as_many_as_a_published_fit_says(query, table, overdensity, particles):
    mass = (particles + 0.5) * registry.get_simulation("miniMDR1").particle_mass
    expected = tinker_count(mass, overdensity)

    (count,) = one(
        query, f"SELECT COUNT(*) FROM miniMDR1.{table} WHERE snapnum = 85 AND hostFlag = -1 AND Mtot > {mass}"
    )

    # Poisson noise, and the 5% to which the fit holds.
    assert count == pytest.approx(expected, abs=3 * np.hypot(np.sqrt(expected), 0.05 * expected))


@pytest.mark.parametrize("table", ["BDMV", "BDMW"])
def test_the_demo_has_subhalos_and_each_lies_in_a_distinct_halo_of_its_snapshot(query, table):
    (subhalos,) = one(query, f"SELECT COUNT(*) FROM miniMDR1.{table} WHERE hostFlag <> -1")

    (housed,) = one(
        query,
        f"""SELECT COUNT(*) FROM miniMDR1.{table} s JOIN miniMDR1.{table} h ON s.hostFlag = h.bdmId
        WHERE h.hostFlag = -1 AND h.snapnum = s.snapnum AND sim_distance(s.x, s.y, s.z, h.x, h.y, h.z) < h.Rvir""",
    )

    assert housed == subhalos > 3


@pytest.mark.parametrize("table", ["BDMV", "BDMW"])
def test_ids_follow_their_formulas_and_profiles_reach_the_halos_masses_at_its_radius(query, table):
    haloes = query(f"SELECT * FROM miniMDR1.{table} ORDER BY bdmId").to_pydict()
    shells = query(f"SELECT * FROM miniMDR1.{table}prof ORDER BY bdmProfileId").to_pydict()
    haloes, shells = ({name: np.array(each) for name, each in columns.items()} for columns in (haloes, shells))
    inner = shells["bdmProfileId"] % 1000 <= 48
    profiled = haloes["np"] > 100
    last = shells["bdmId"][inner].searchsorted(haloes["bdmId"][profiled], "right") - 1

    assert len(set(haloes["snapnum"])) >= 3
    for columns in haloes, shells:
        assert np.array_equal(columns["bdmId"], columns["snapnum"] * 10**8 + columns["NInCat"])
    assert np.array_equal(shells["bdmProfileId"] // 1000, shells["bdmId"])
    assert np.array_equal(np.unique(shells["bdmId"]), haloes["bdmId"][profiled])
    assert np.array_equal(shells["mass"][inner][last], haloes["Mtot"][profiled])
    assert np.array_equal(shells["boundMass"][inner][last], haloes["Mvir"][profiled])


def test_a_query_for_the_particles_in_a_halos_radius_gives_its_total_mass(query):
    found = query(
        """WITH h AS (SELECT TOP 200 * FROM miniMDR1.BDMV WHERE snapnum = 85 ORDER BY hostFlag DESC, NInCat)
        SELECT h.Mtot, COUNT(*) AS n
        FROM h JOIN miniMDR1.particles p ON sim_in_sphere(p.x, p.y, p.z, h.x, h.y, h.z, h.Rvir) = 1
        WHERE p.snapnum = 85 GROUP BY h.bdmId, h.Mtot"""
    )

    assert len(found) == 200
    mass = registry.get_simulation("miniMDR1").particle_mass
    assert found["Mtot"].to_numpy() == pytest.approx(found["n"].to_numpy() * mass)
