"""Tables from before the catalogue said what they mean are given what a new load would find."""

import importlib
from dataclasses import replace

import pytest
from django.db import connection

from ingest.pipeline import ingest
from tapservice.backup.container import reading
from tapservice.catalog.models import adapter, to_json
from tapservice.metadata import Completeness, MassDefinition, NoHost, Simulation, Snapshot, Table
from tests.ingest.loading import new_simulation, write_csv
from tests.release.archive import FROZEN
from tests.release.conftest import restored, upgraded
from tests.running import run_cosmotap

migration = importlib.import_module("tapservice.catalog.migrations.0004_meaning")
FIELDS = ("kind", "mass_definition", "no_host", "radius", "scale_radius")


def exponents(table, *names):
    return [table.column(name).a_exponent for name in names]


@pytest.mark.parametrize("way", [upgraded, restored])
def test_the_first_release_s_tables_say_what_they_mean(way, tmp_path):
    (home := tmp_path / "home").mkdir()
    with way(FROZEN / "cd2861e", home):
        run_cosmotap("backup", tmp_path / "now.zip", home=home)
    with reading(tmp_path / "now.zip") as reader:
        tables = {each.table.qualified_name: each.table for each in reader.manifest.data}

    for halos in tables["run.halos"], tables["corner.halos"]:
        assert [getattr(halos, name) for name in FIELDS] == ["haloes", MassDefinition("virial"), NoHost(), "Rvir", "Rs"]
        assert exponents(halos, "Rvir", "X", "VX", "Mvir", "conc") == [1, 1, 0, 0, None]
    own = next(table for table in tables.values() if table.name == "own")
    assert exponents(own, "Rvir", "X", "VX") == [1, 1, 0]
    sampled = tables["run.particles"]
    assert (sampled.kind, sampled.completeness.kind, sampled.completeness.fraction) == ("particles", "sample", 0.25)
    assert {name: table.completeness.kind for name, table in tables.items() if not table.completeness.is_whole} == {
        "run.particles": "sample",
        "corner.particles": "sample",
        **dict.fromkeys(("corner.halos", "corner.galaxies"), "region"),
        **dict.fromkeys(("corner.embargoed", "corner.members", "corner.released"), "fragment"),  # they have no rows
    }

    kinds = {"FOF": "haloes", "BDMVprof": "profiles", "FOFParticles": "members", "linkLength": "other"}
    assert {name: tables[f"nbody.{name}"].kind for name in kinds} == kinds
    assert [tables[f"nbody.{name}"].mass_definition for name in ("FOF1", "FOFc", "FOFMtree", "BDMV", "BDMW")] == [
        *(MassDefinition("fof", length) for length in (0.085, 0.2, 0.17)),
        MassDefinition("virial"),
        MassDefinition("critical", 200),
    ]
    assert exponents(tables["nbody.BDMVprof"], "Rbin", "dens", "Vrad") == [1, -3, 0]
    differing = {name for name, table in tables.items() if table.ids_differ_by_snapshot}
    assert differing == {name for name in tables if name.startswith("nbody.") and "particles" in name.lower()}


def as_it_was(table):
    columns = tuple(replace(each, a_exponent=None, time="") for each in table.columns)
    unset = {name: getattr(Table("", "", ()), name) for name in FIELDS}
    return to_json(replace(table, columns=columns, completeness=Completeness(), **unset))


def migrated(table):
    spec = as_it_was(table)
    migration.describe_columns(spec)
    migration.describe_table(spec, is_excerpt=False)
    return adapter(Table).validate_python(spec)


@pytest.mark.parametrize(
    ("files", "box_size"),
    [
        ("rockstar/halos_0.0.ascii", None),
        ("consistent-trees/hlist_0*", None),
        ("cosmosim/mdpl2-rockstar.csv", 1000),
        ("millennium/miniMDR1-bdmw.csv", 1000),
        ("millennium/millimil-trees.csv", 62.5),
        ("ahf/*halos", 60000),
        ("ahf/*profiles", None),
        ("bdm/*", 2500),
        ("subfind/*", None),
        ("sublink/*", 35000),
        ("particles/gadget-format2/*", None),
    ],
)
def test_each_format_s_columns_are_migrated_to_what_its_reader_says(database, samples, files, box_size):
    new = ingest(f"{new_simulation()}.t", list(samples.glob(files)), box_size=box_size).table

    old = migrated(new)

    assert [(each.name, each.a_exponent, each.time) for each in old.columns] == [
        (each.name, each.a_exponent, each.time) for each in new.columns
    ]
    assert (old.kind, old.radius, old.completeness.kind) == (new.kind, new.radius, new.completeness.kind)


def test_headings_are_read_back_and_a_box_that_was_corrected_reaches_its_simulation(database, tmp_path):
    file = write_csv(tmp_path / "h.csv", {**dict.fromkeys("xyz", (1, 999)), "r [pkpc]": (1, 2), "s [ckpc/h]": (1, 2)})
    right, wrong = (ingest(f"{new_simulation()}.t", [file], box_size=side).table for side in (1000, 1e6))
    corrected, halfway = (to_json(Simulation("run", box_size=1e6)) for _ in range(2))

    migration.correct_box(corrected, [as_it_was(right)] * 2)
    migration.correct_box(halfway, [as_it_was(right), as_it_was(wrong)])

    assert exponents(migrated(right), "r", "s", "x") == [0, 1, None]
    assert (corrected["box_size"], halfway["box_size"], "disagree" in halfway["box_dispute"]) == (1000, None, True)


def test_times_that_were_missed_are_read_from_the_rows(database, samples):
    table = ingest(f"{new_simulation()}.t", [samples / "cosmosim/mdpl2-rockstar.csv"], box_size=1000).table
    simulation = to_json(Simulation("run", snapshots=(Snapshot(92), Snapshot(93, 0.5))))

    migration.add_times(simulation, to_json(migrated(table)), connection)

    times = {each.snapnum: each.aexp for each in adapter(Simulation).validate_python(simulation).snapshots}
    assert [times[snapnum] for snapnum in (92, 93, 111)] == [0.4814, 0.5, 0.7333]
