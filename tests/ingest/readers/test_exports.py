"""What exports of databases and BDM's catalogues say of their units, and what they only suggest."""

import pytest

from tests.ingest.readers.loading import edited, load, units_of


def assumed(source):
    return {column.name for column in source.columns if column.unit_assumed}


def with_query(old, new):
    return lambda lines: [line.replace(old, new) if "#SQL=" in line else line for line in lines]


@pytest.mark.parametrize("name", ["cosmosim/mdpl2-rockstar.csv", "millennium/millimil-trees.csv"])
def test_units_of_a_documented_table_are_stated(samples, name):
    assert not assumed(load(samples / name)[0])


def test_units_are_assumed_where_only_the_names_are_those_of_a_database(samples, tmp_path):
    trees = samples / "millennium/millimil-trees.csv"

    assert assumed(load(samples / "cosmosim/mdr1-fof.csv")[0]) == {"x", "y", "z", "vx", "vy", "vz", "mass", "size"}
    assert {"x", "m_tophat"} < assumed(load(edited(trees, tmp_path, with_query("millimil..", "OtherRun..")))[0])
    assert assumed(load(edited(trees, tmp_path, with_query("node.x,", "node.x / 0.73 as x,")))[0]) == {"x"}


def test_millenniums_masses_of_spheres_are_null_for_satellites(samples):
    assert load(samples / "millennium/millimil-trees.csv")[1]["m_tophat"].null_count == 1758


@pytest.mark.parametrize(("radius", "unit"), [(0.163, "Mpc/'littleh'"), (163.0, "kpc/'littleh'")])
def test_the_unit_of_bdms_radius_follows_from_the_mass(tmp_path, radius, unit):
    (path := tmp_path / "bdm.csv").write_text(f"bdmId,Mvir,Rvir\n1,1e12,{radius}\n")
    assert units_of(load(path)[0])["Rvir"] == unit


def test_catshort_is_read_by_its_labels(samples, tmp_path):
    def with_one_mass(lines):
        rows = (" ".join(values[:6] + values[7:]) + "\n" for values in map(str.split, lines[17:]))
        return [*lines[:16], lines[16].replace("Mbound     Mtot", "Mvir"), *rows]

    _, whole = load(samples / "bdm/BDM-example.dat")
    source, table = load(edited(samples / "bdm/BDM-example.dat", tmp_path, with_one_mass))

    assert (source.roles["mass"], table["Mvir"]) == ("Mvir", whole["Mtot"])
    assert table.drop(["Mvir"]) == whole.drop(["Mbound", "Mtot"])


def test_the_label_that_glam_cuts_off_still_names_the_radius(samples, tmp_path):
    sample = samples / "bdm/BDM-example.dat"
    cut = edited(sample, tmp_path, lambda lines: [line.replace("RadRMS/kpch", "RadRMS/k") for line in lines])
    assert cut.read_text() != sample.read_text()
    assert load(cut)[0].columns == load(sample)[0].columns


def test_other_tables_with_the_label_of_bdms_positions_are_not_called_damaged(tmp_path):
    (path := tmp_path / "galaxies.dat").write_text("XYZ(Mpch) Vxyz(km/s) DensDM\n1.5 2.5 3.5\n")
    assert load(path)[0].format == "whitespace"
