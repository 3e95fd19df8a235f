"""A table's kind, mass, host rule and powers of the scale factor, from its files and from its operator."""

import re
import tomllib

import h5py
import numpy as np
import pytest
from astropy.table import Table as AstropyTable

from ingest.pipeline import ingest
from ingest.publication.drafting import draft_description
from ingest.readers.masses import mass_from_name
from tapservice.errors import InputError
from tapservice.metadata import MassDefinition, NoHost
from tests.ingest.loading import published, write_csv, write_rockstar, write_text
from tests.ingest.readers.loading import load
from tests.ingest.readers.snapshots import writers
from tests.ingest.readers.test_array_formats import gadget4_trees

pytestmark = pytest.mark.usefixtures("database")
CRITICAL_DENSITY = 277.537  # solMass/h per (kpc/h)**3
VIRIAL, ASSUMED, BOUND = MassDefinition("virial"), MassDefinition("virial", assumed=True), MassDefinition("bound")
M200C = MassDefinition("critical", 200)
PLACE = {"x": [1.0], "y": [2.0], "z": [3.0]}


def exponents(table):
    return {each.name: each.a_exponent for each in table.columns}


def physical(source, rows, name, aexp):
    return rows[name].to_numpy() * aexp ** exponents(source)[name]


@pytest.mark.parametrize(
    ("file", "options", "kind", "mass"),
    [
        ("rockstar/out_30.list", {}, "haloes", VIRIAL),
        ("rockstar/out_30.list", {"roles": {"mass": "m200b"}}, "haloes", MassDefinition("mean", 200)),
        ("consistent-trees/hlist_1.00000.list", {}, "haloes", ASSUMED),
        ("millennium/miniMDR1-bdmw.csv", {"box_size": 1000}, "haloes", M200C),
        ("cosmosim/mdr1-fof.csv", {"box_size": 1000}, "haloes", MassDefinition("fof")),
        ("bdm/BDM-example.dat", {"box_size": 2500}, "haloes", M200C),
        ("subfind/*170*", {}, "haloes", BOUND),
        ("sublink/*", {"box_size": 35000, "roles": {"mass": "Group_M_Crit200"}}, "haloes", M200C),
        ("subfind/*170*", {"part": "Group"}, "haloes", MassDefinition("fof", 0.2, True)),
        ("ahf/*profiles", {}, "profiles", None),
        ("ahf/*idx", {}, "other", None),
        ("particles/gadget-format2/*", {}, "particles", None),
    ],
)
def test_formats_say_what_their_rows_and_masses_are(samples, run, file, options, kind, mass):
    table = ingest(f"{run}.t", list(samples.glob(file)), dry_run=True, **options).table

    assert (table.kind, table.mass_definition) == (kind, mass)


@pytest.mark.parametrize(
    ("file", "mass", "radius", "aexp", "omega", "over_critical"),
    [
        ("rockstar/out_30.list", "Mvir", "Rvir", 0.533509, 0.285, 152),
        ("bdm/BDM-example.dat", "Mtot", "Rvir", 0.5983, 0.30711, 200),
        ("ahf/*halos", "Mvir", "Rvir", 0.05, 0.272, 178),
    ],
)
def test_physical_radii_enclose_the_overdensity(samples, file, mass, radius, aexp, omega, over_critical):
    source, rows = load(*samples.glob(file))

    volumes = 4 / 3 * np.pi * physical(source, rows, radius, aexp) ** 3
    critical = CRITICAL_DENSITY * (omega / aexp**3 + 1 - omega)

    assert np.median(rows[mass].to_numpy() / volumes / critical) == pytest.approx(over_critical, rel=0.2)


def test_the_physical_radius_of_the_peak_gives_a_subhalo_s_circular_velocity(samples):
    source, rows = load(*samples.glob("sublink/*"))
    early = rows.slice(rows["SnapNum"].to_pylist().index(68), 1)  # z = 2 in Illustris

    mass, radius, velocity = (
        physical(source, early, f"Subhalo{name}", 1 / 3) for name in ("MassInMaxRad", "VmaxRad", "Vmax")
    )

    assert np.sqrt(43009 * mass / radius) == pytest.approx(velocity, rel=0.02)


@pytest.mark.parametrize("code", ["arepo", "swift"])
def test_snapshots_give_peculiar_velocities_and_comoving_positions(tmp_path, code):
    box = writers.random_box()

    source, rows = load(writers.write_hdf5(tmp_path / "snap_001.hdf5", box, code))

    assert physical(source, rows, "Velocities_0", box.aexp) == pytest.approx(box.velocities[:, 0], rel=1e-5)
    assert exponents(source)["Coordinates_0"] == 1


def test_the_radii_of_subhaloes_are_physical_in_gadget4_alone(samples, tmp_path):
    files = gadget4_trees(tmp_path)
    for path in files:
        with h5py.File(path, "a") as file:
            file["TreeHalos/SubhaloVmaxRad"] = np.ones(len(file["TreeHalos/TreeID"]))

    assert exponents(load(*files)[0])["SubhaloVmaxRad"] == 0
    assert exponents(load(*samples.glob("subfind/*170*"))[0])["SubhaloVmaxRad"] == 1


@pytest.mark.parametrize("spelling", ["headings", "line", "fits", "votable", "ascii.ecsv"])
def test_units_keep_their_p_and_c(tmp_path, spelling):
    units = {"r": "pkpc", "s": "ckpc/h", "t": "kpc"}
    path = tmp_path / "table.dat"
    if spelling == "headings":
        write_text(path, ",".join(f"{name} [{unit}]" for name, unit in units.items()), "1.5,2.5,3.5")
    elif spelling == "line":
        write_text(path, "r s t", " ".join(units.values()), "1.5 2.5 3.5", "1.5 2.5 3.5")
    else:
        # astropy writes no unit that it does not know.
        AstropyTable(rows=[[1.5] * 3], names=list(units), units=["Mpc", "Gyr", "kpc"]).write(path, format=spelling)
        written = path.read_bytes()
        for stand_in, unit in ((b"Mpc", b"pkpc"), (b"Gyr", b"ckpc/h")):
            written = written.replace(stand_in.ljust(8), unit.ljust(8)).replace(stand_in, unit)
        path.write_bytes(written)

    source, _ = load(path)

    assert [each.unit for each in source.columns] == ["kpc", "kpc/'littleh'", "kpc"]
    assert exponents(source) == {"r": 0, "s": 1, "t": None}


@pytest.mark.parametrize(
    ("name", "definition"),
    [
        *((name, M200C) for name in ("M200c", "m_Crit200", "Mass_200crit", "M200c_all", "SO/200_crit")),
        *((name, MassDefinition("mean", 200)) for name in ("M200m", "mbound_200b", "Group_M_Mean200")),
        *((name, VIRIAL) for name in ("Mvir", "Group_M_TopHat200", "Mass_BN98")),
        *((name, None) for name in ("M200", "mass", "Mstar", "Mpeak", "M100Myr")),
    ],
)
def test_names_that_spell_out_a_mass(name, definition):
    assert mass_from_name(name) == definition


@pytest.mark.parametrize(
    ("table", "columns", "kind", "mass"),
    [
        ("cat", {"id": [1], "mass": [1e12]}, "haloes", ASSUMED),
        ("cat", {"id": [1], "M200c": [1e12]}, "haloes", M200C),
        ("BDMW", {"id": [1], "Mvir": [1e12]}, "haloes", M200C),
        ("groups", {"id": [1], "mass": [1e12]}, "haloes", MassDefinition("fof", assumed=True)),
        ("sam", {"galaxyId": [1], "mass": [1e10]}, "galaxies", None),
        ("dm", {"particleId": [1], "mass": [1e9], **PLACE}, "particles", None),
        ("links", {"particleId": [1], "haloId": [4]}, "members", None),
        ("scores", {"id": [1], "score": [0.5]}, "other", None),
    ],
)
def test_a_plain_table_is_judged_by_its_names_and_the_summary_says_so(load_columns, table, columns, kind, mass):
    report = load_columns(columns, table, box_size=10, dry_run=True)

    assert (report.table.kind, report.table.mass_definition) == (kind, mass)
    assert re.search(rf"Kind: +{kind}, to judge by its names; see --kind", str(report))


@pytest.mark.parametrize(
    ("ids", "hosts", "rule"),
    [
        ([0, 1, 2], [-1, 0, -1], NoHost()),
        ([1, 2, 3], [0, 1, 0], NoHost(zero=True)),
        ([0, 1, 2], [0, 0, 2], NoHost(own_id=True)),
        ([0, 1, 2], ["", 0, ""], NoHost()),
    ],
)
def test_the_rows_show_how_distinct_haloes_are_marked(load_columns, ids, hosts, rule):
    assert load_columns({"id": ids, "hostId": hosts}, dry_run=True).table.no_host == rule


def test_what_was_stated_holds_for_added_rows_until_it_is_stated_anew(load_columns):
    def rows(first):
        return {"id": [first], "mass": [1e12], "hostId": [0], "r": [1.5]}

    stated = {"kind": "galaxies", "mass_definition": "fof:0.17", "no_host": "self", "completeness": "fragment"}
    load_columns(rows(1), physical=("r",), **stated)

    added = load_columns(rows(2), append=True).table
    anew = load_columns(rows(3), append=True, completeness="whole").table

    assert (added.completeness.kind, anew.completeness.kind) == ("fragment", "whole")
    assert (anew.kind, anew.mass_definition) == ("galaxies", MassDefinition("fof", 0.17))
    assert (anew.no_host, anew.column("r").a_exponent) == (NoHost(False, own_id=True), 0)


def test_comoving_rows_are_not_added_to_physical_ones(load_columns):
    load_columns({"id": [1], "r [pkpc]": [1.5]})

    with pytest.raises(InputError, match="r is physical, but in the new rows it is comoving"):
        load_columns({"id": [2], "r [ckpc]": [1.5]}, append=True)


def test_renumbered_trees_keep_their_meaning(tmp_path, run):
    ingest(f"{run}.halos", [write_rockstar(tmp_path, 1, (1, 1, 1e12))], mass_definition="200c")

    table = ingest(f"{run}.halos", [write_rockstar(tmp_path, 2, (1, -1, 2e12))], append=True, renumber=True).table

    assert (table.mass_definition, table.radius, table.column("Rvir").a_exponent) == (M200C, "Rvir", 1)


def test_renamed_and_computed_columns_take_after_their_sources(describe, tmp_path, run):
    columns = {"id": [1], "M200c": [1e12], "R [ckpc]": [200.0], "q [kpc]": [3.0], "scale": [0.5], "redshift": [1.0]}
    write_csv(tmp_path / "h.csv", columns)
    powers = {
        "m / 0.7": 0,
        "2 * size + 1": 1,
        "size * scale": 0,
        "size / (1 + redshift)": 0,
        "m / size ** 3": -3,
        "sqrt(m / size)": -0.5,
        "size + size * scale": None,
        "log10(size)": None,
        "2 * q": None,
    }
    head = ["[tables.halos]", 'files = "h.csv"', 'rename = { M200c = "m", R = "size" }', 'roles = { mass = "c0" }']
    head += [f'columns.c{place}.expression = "{text}"' for place, text in enumerate(powers)]

    describe(*head)
    table = published(f"{run}.halos")
    describe(*head, 'columns.q.unit = "pkpc"')

    assert {text: table.column(f"c{place}").a_exponent for place, text in enumerate(powers)} == powers
    assert table.mass_definition == M200C
    assert [exponents(published(f"{run}.halos"))[name] for name in ("q", "c8")] == [0, 0]


def test_a_description_states_meanings_and_takes_them_back_without_a_new_load(describe, tmp_path, run):
    write_rockstar(tmp_path, 1, (1, -1, 1e12))
    stated = ['kind = "galaxies"', 'mass_definition = "unknown"', 'no_host = [0, "self"]', 'radius = "rs"']
    found = []
    for lines in ([], [*stated, "columns.Rvir.a_exponent = 0"], []):
        describe("[tables.halos]", 'files = "out_*"', *lines)
        table = published(f"{run}.halos")
        found.append((table.kind, table.mass_definition, table.no_host, table.radius, exponents(table)["Rvir"]))

    assert found[0] == found[2] == ("haloes", VIRIAL, NoHost(), "Rvir", 1)
    assert found[1] == ("galaxies", None, NoHost(False, True, True), "Rs", 0)
    assert "renewed" not in describe("[tables.halos]", 'files = "out_*"')


def test_a_description_s_ucds_and_words_tell_profiles_and_masses(describe, tmp_path, run):
    write_csv(tmp_path / "h.csv", {"id": [1], "Mvir": [1e12]})
    write_csv(tmp_path / "p.csv", {"haloRef": [1], "r": [0.5], "rho": [3.5], "mass": [1e11]})

    describe(
        *("[tables.halos]", 'files = "h.csv"', 'description = "At 200 times the critical density"'),
        *("[tables.shells]", 'files = "p.csv"', 'foreign_keys = [{ columns = "haloRef", table = "halos" }]'),
        *('columns.r.ucd = "phys.size.radius"', 'columns.rho.ucd = "phys.density"'),
    )

    assert (published(f"{run}.halos").mass_definition, published(f"{run}.shells").kind) == (M200C, "profiles")


@pytest.mark.parametrize(
    ("key", "text"),
    [("kind", "stars"), ("mass_definition", "200"), ("no_host", "-99"), ("completeness", "sample")],
)
def test_a_statement_that_cannot_be_understood_names_its_place(describe, load_columns, key, text):
    with pytest.raises(InputError, match=f"--{key.replace('_', '-')}: '{text}'"):
        load_columns({"id": [1]}, **{key: text})
    with pytest.raises(InputError, match=f"tables.halos.{key}: '{text}'"):
        describe("[tables.halos]", 'files = "halos.csv"', f'{key} = "{text}"')


def test_init_drafts_meanings_that_hold_once_they_are_uncommented(describe, tmp_path, run):
    write_csv(tmp_path / "cat.csv", {"id": [1], "M200c": [1e12], "Rvir": [200.0], "hostId": [-1], "scale": [1.0]})

    section = draft_description(tmp_path)[0].partition("[tables.cat]")[2]
    section = re.sub(r"(?m)^# (?=[\w.]+ = )", "", section)
    describe("[tables.cat]", section)

    assert tomllib.loads(section).keys() >= {"kind", "mass_definition", "no_host", "completeness", "times", "columns"}
    table = published(f"{run}.cat")
    assert (table.kind, table.mass_definition, table.column("Rvir").a_exponent) == ("haloes", M200C, 1)


@pytest.mark.parametrize("own_id", ["haloId", "fofId"])
def test_mvir_in_an_export_is_not_the_mass_of_the_group_or_subhalo_beside_it(tmp_path, run, own_id):
    columns = (f"#COLUMN {n} name={name} JDBC_TYPE=4 JDBC_TYPENAME=int" for n, name in ((1, own_id), (2, "mvir")))
    file = write_text(tmp_path / "export.csv", "#OK", "#SQL= select", *columns, f"{own_id},mvir", "1,20", "#OK")

    table = ingest(f"{run}.t", [file], dry_run=True).table

    assert (table.source_format, table.mass_definition.kind) == ("millennium-csv", "virial")


def test_a_replacement_names_the_statements_that_it_drops(load_columns):
    columns = {"id": [1], "mass": [1e12], "Rvir": [0.2], "Rs": [0.1], **PLACE}
    load_columns(columns, box_size=1e5, completeness="fragment", mass_definition="200c", physical=("Rvir", "Rs"))

    [note] = load_columns(columns, box_size=3, replace=True, mass_definition="200m", comoving=("rs",)).notes[:1]
    again = load_columns(columns, box_size=3, replace=True, mass_definition="200m", comoving=("Rs",))

    assert "had --completeness fragment --physical Rvir, and" in note
    assert not again.notes


def test_the_summary_shows_which_column_was_taken_for_the_scale_factor(load_columns):
    assert re.search("Times: +aexp=scale", str(load_columns({"id": [1], "scale": [0.5]}, dry_run=True)))
