import subprocess

import numpy as np
import pytest
import pyvo
from django.db import transaction

from ingest.demo import ensure_demo
from ingest.demo.build import EXAMPLES
from tapservice.catalog import registry
from tapservice.errors import CosmotapError
from tapservice.metadata import Simulation
from tests.ingest.demo.mass_functions import density_above, jenkins
from tests.running import COMMAND, environment, free_port

pytestmark = pytest.mark.usefixtures("demo")


def columns(table):
    return [column.to_numpy() for column in table.columns]


def test_the_demo_says_that_it_is_synthetic(query):
    simulation = registry.get_simulation("miniMDR1")
    described = query(
        "SELECT table_name, description FROM TAP_SCHEMA.tables WHERE schema_name = 'miniMDR1'"
    ).to_pylist()

    assert simulation.synthetic
    assert "synthetic" in simulation.title
    assert "synthetic" in simulation.description
    assert {row["table_name"] for row in described if "Synthetic" not in row["description"]} <= {"miniMDR1.redshifts"}


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_every_example_returns_rows(query, example):
    assert query(example.query).num_rows > 0


@pytest.mark.parametrize("table", ["FOFc", "FOF"])
@pytest.mark.parametrize("particles", [100, 200])
def test_groups_are_as_many_as_a_published_fit_says(query, table, particles):
    expected = 100**3 * density_above(particles * registry.get_simulation("miniMDR1").particle_mass, jenkins)

    (count,) = columns(query(f"SELECT COUNT(*) FROM miniMDR1.{table} WHERE snapnum = 85 AND np > {particles}"))

    assert count == pytest.approx([expected], rel=0.3)


def test_the_papers_example_1_gives_the_mean_radial_velocities(query):
    found = query(
        """
        with halos as (
          select Mvir, Rvir, bdmId
          from miniMDR1..BDMV
          where snapnum=85 and Mvir between 1e14 and 2e14
        )
        select power(10.000000,(0.05*(0.5+floor(log10(p.R_Rvir)/0.05)))),
          avg(
            p.Vrad /
            ( sqrt(
              6.67428e-8 * halos.Mvir * 1.988e33 /
              (halos.Rvir * 3.0856e24)
            ) / 100000
          )
        )
        from halos, miniMDR1..BDMVprof p
        where p.bdmId = halos.bdmId
        group by floor(log10(p.R_Rvir)/0.05)
        """
    )

    ids, mass, radius = columns(query("SELECT bdmId, Mvir, Rvir FROM miniMDR1.BDMV WHERE snapnum = 85 ORDER BY bdmId"))
    owners, ratios, radial = columns(query("SELECT bdmId, R_Rvir, Vrad FROM miniMDR1.BDMVprof"))
    shells = np.isin(owners, ids[(mass >= 1e14) & (mass <= 2e14)])
    virial = np.sqrt(6.67428e-8 * mass.astype(float) * 1.988e33 / (radius.astype(float) * 3.0856e24)) / 1e5
    scaled = radial[shells] / virial[ids.searchsorted(owners[shells])]
    bins = np.floor(np.log10(ratios[shells].astype(float)) / 0.05)
    expected = [(10 ** (0.05 * (0.5 + each)), scaled[bins == each].mean()) for each in np.unique(bins)]
    assert len(expected) > 10
    assert np.array(sorted(zip(*columns(found), strict=True))) == pytest.approx(np.array(expected))


def test_the_papers_example_2_gives_the_particles_of_the_largest_supercluster(query):
    found = query(
        """
        with mostMassiveCluster as (
            select top 1 * from
                miniMDR1..FOFScl
            where snapnum=85 and sclevel=0
            order by mass desc
        ),
        fofClustParticles as (
            select fP.* from
                miniMDR1..FOFSclParticles_85_l0 fP,
                mostMassiveCluster mC
            where fP.fofId = mC.fofSubId and fP.snapnum=85
        )
        select p.* from
            fofClustParticles hP,
            miniMDR1..particles p
            where p.particleId = hP.particleId
        """
    )

    groups, members = columns(query("SELECT fofId, particleId FROM miniMDR1.FOFSclParticles_85_l0"))
    names, sizes = np.unique(groups, return_counts=True)
    particles = query("SELECT * FROM miniMDR1.particles")
    expected = particles.filter(np.isin(particles["particleId"], members[groups == names[sizes.argmax()]]))
    assert len(expected) > 1000
    assert found.sort_by("particleId").equals(expected.sort_by("particleId"))


def test_the_papers_example_3_gives_the_mass_function(query):
    found = query(
        """
        declare @boxSizeQubed as int;
        set @boxSizeQubed = 250*250*250;
        with redZ as (
            select snapnum
            from miniMDR1..redshifts
            where zred = 0.0
        )
        select 0.1 * (0.5 + floor(log10(f.mass) / 0.1)) as log_mass,
               count(*) / 0.1 / @boxSizeQubed as num from miniMDR1..FOF f,
               redZ
        where f.snapnum = redZ.snapnum
        group by floor(log10(f.mass) / 0.1)
        order by log_mass
        """
    )

    snapnums, masses = columns(query("SELECT snapnum, mass FROM miniMDR1.FOF"))
    bins, counts = np.unique(np.floor(np.log10(masses[snapnums == 85].astype(float)) / 0.1), return_counts=True)
    assert len(bins) > 10
    assert np.array(columns(found)) == pytest.approx(np.array([0.1 * (0.5 + bins), counts / 0.1 / 250**3]))


def test_the_command_serves_the_demo_with_its_examples_and_suggests_a_query_that_works():
    port = free_port()
    command = [*COMMAND, "demo", "--port", str(port)]
    with subprocess.Popen(
        command, env=environment({}), stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as process:
        try:
            banner = []
            while "SELECT " not in "".join(banner[-1:]):
                banner.append(process.stdout.readline())
                assert banner[-1], "".join(banner)
            tap = pyvo.dal.TAPService(f"http://127.0.0.1:{port}/tap")

            assert tap.baseurl in "".join(banner)
            assert "Building" not in "".join(banner)
            assert len(tap.search(banner[-1])) == 5
            offered = {" ".join(example["QUERY"].split()) for example in tap.examples}
            assert {" ".join(example.query.split()) for example in EXAMPLES} <= offered
        finally:
            process.terminate()
            process.communicate()
    assert process.returncode == 0


def test_someone_elses_minimdr1_is_not_passed_off_as_the_demo():
    with transaction.atomic():
        registry.save_simulation(Simulation("miniMDR1"))

        with pytest.raises(CosmotapError, match="not the demo"):
            ensure_demo()
        transaction.set_rollback(True)
