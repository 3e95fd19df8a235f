"""Units beside the names of a plain table, and snapshots in the names of its files."""

from pathlib import Path

import pyarrow as pa
import pytest
from pyarrow import parquet

from ingest.readers import TextOptions
from ingest.readers.headings import split_heading
from ingest.readers.runs import snapnum_in_name
from tapservice.errors import InputError
from tapservice.metadata import DataType
from tests.ingest.loading import write_text
from tests.ingest.readers.loading import load, units_of


@pytest.mark.parametrize(
    ("heading", "name", "unit"),
    [
        ("x [Mpc/h]", "x", "Mpc/'littleh'"),
        ("x[h^-1 Mpc]", "x", "Mpc/'littleh'"),
        ("x_[comoving kpc/h]", "x", "kpc/'littleh'"),
        ("vmax (km/s)", "vmax", "km/s"),
        ("M(200c) [1e10 Msun/h]", "M(200c)", "1e10solMass/'littleh'"),
        ("vmax\uff08km/s\uff09", "vmax", "km/s"),
        ("T [K]", "T", "K"),
        ("spin [-]", "spin", ""),
        ("logM [Msun]", "logM", "log(solMass)"),
        ("lnM [Msun]", "lnM", ""),
        ("lng [deg]", "lng", "deg"),
    ],
)
def test_a_unit_in_brackets_is_split_from_its_name(heading, name, unit):
    assert split_heading(heading) == (name, unit)


@pytest.mark.parametrize(
    "heading",
    ["A[x]", "Pos[1]", "id(1)", "R(200m)", "R [200m]", "mag(K)", "mass [stars]", "x [comoving]", "log(Msun)", "[km/s]"],
)
def test_brackets_that_are_not_certainly_a_unit_stay_in_the_name(heading):
    assert split_heading(heading) == (heading, "")


@pytest.mark.parametrize(
    "lines",
    [
        ("id,Mvir [1e10 Msun/h],x [Mpc/h]", "7,300,2"),
        ("id\tMvir (1e10 Msun/h)\tx (Mpc/h)", "7\t300\t2"),
        ("# id  Mvir [1e10 Msun/h]  x [Mpc/h]", "7 300 2"),
        ("id Mvir\xa0[1e10 Msun/h] x[Mpc/h]", "7 300 2"),
        ("id Mvir x", "- [1e10Msun/h] [Mpc/h]", "7 300 2"),
    ],
)
def test_text_gives_bare_names_with_the_units_and_types_that_they_call_for(tmp_path, lines):
    source, table = load(write_text(tmp_path / "halos.txt", *lines))

    assert units_of(source) == {"id": "", "Mvir": "1e10solMass/'littleh'", "x": "Mpc/'littleh'"}
    assert table.to_pylist() == [{"id": 7, "Mvir": 300, "x": 2}]
    assert (source.columns[1].type, source.columns[1].ucd) == (DataType.REAL, "phys.mass")


def test_a_container_gives_them_too_and_keeps_the_heading_in_the_description(tmp_path):
    parquet.write_table(pa.table({"Vmax [km/s]": [1.5]}), tmp_path / "halos.parquet")

    (column,) = load(tmp_path / "halos.parquet")[0].columns

    assert (column.name, column.unit) == ("Vmax", "km/s")
    assert column.description == "Peak circular velocity (Vmax [km/s] in the source)"


def test_columns_that_differ_only_in_their_unit_keep_it_in_their_names(tmp_path):
    source, _ = load(write_text(tmp_path / "halos.csv", "r [kpc],r [Mpc]", "2000,2"))

    assert units_of(source) == {"r_kpc": "kpc", "r_Mpc": "Mpc"}


def test_a_text_column_can_be_named_without_its_unit(tmp_path):
    file = write_text(tmp_path / "halos.csv", "n,ra [deg]", "1,007")

    assert load(file, options=TextOptions(text_columns=("ra",)))[1]["ra"].to_pylist() == ["007"]


@pytest.mark.parametrize(
    "name",
    ["halos_085.csv", "out85.txt.bz2", "MDPL2_85.h5", "L100_N512_snap085_3.csv", "snapdir_085/halos_3.csv", "85.csv"],
)
def test_a_name_gives_its_snapshot(name):
    assert snapnum_in_name(Path("/data", name)) == 85


@pytest.mark.parametrize("name", ["halos.csv", "halos_085_3.csv", "halos_085.3.csv", "halos_z0.5.csv", "L100N512.csv"])
def test_a_name_without_one_clear_number_is_refused(name):
    with pytest.raises(InputError, match="no single whole number"):
        snapnum_in_name(Path("/data", name))
