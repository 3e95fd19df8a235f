"""`--keep` picks columns, and `--unit` labels them."""

import h5py
import numpy as np
import pytest
from django.core.management import CommandError, call_command

from ingest.pipeline import ingest
from tapservice.catalog import registry
from tapservice.errors import InputError
from tests.ingest.loading import new_simulation, published, stored, write_csv

SUBLINK = {
    "SubhaloID": [0, 1, 2],
    "DescendantID": [-1, 0, 0],
    "FirstProgenitorID": [1, -1, -1],
    "NextProgenitorID": [-1, 2, -1],
    "LastProgenitorID": [2, 1, 2],
    "MainLeafProgenitorID": [1, 1, 2],
    "RootDescendantID": [0, 0, 0],
    "SnapNum": [1, 0, 0],
    "Mass": [3.0, 2.0, 1.0],
}
PLAIN = {"id": [0, 1, 2], "Mvir": [3.0, 2.0, 1.0]}


def write_hdf5(path, columns, **more):
    with h5py.File(path, "w") as file:
        for name, values in (columns | more).items():
            file.create_dataset(name, data=values, fletcher32=True)
    return path


def names_of(table):
    return {column.name for column in table.columns}


def test_names_arrays_and_patterns_are_kept_with_the_roles_and_times_and_appends_inherit_them(tmp_path, database):
    name, others = f"{new_simulation()}.halos", {"Vmax": [1, 2, 3], "Vrms": [1, 2, 3], "other": [0, 0, 0]}
    others |= {"Spin": np.eye(3), "SpinError": [0, 0, 0], "redshift": [0.5] * 3, "Rs": [4, 5, 6]}
    first, second = (write_hdf5(tmp_path / f"{n}.h5", PLAIN | others, id=n + np.arange(3)) for n in (0, 3))

    call_command("ingest", name, first, "--keep", "spin,v*", "--keep", "Rs")
    call_command("ingest", name, second, "--append")

    kept = {"id": 4, "Mvir": 2, "redshift": 0.5, "Spin_0": 0, "Spin_1": 1, "Spin_2": 0, "Vmax": 2, "Vrms": 2, "Rs": 5}
    assert kept in stored(published(name))


def test_a_misspelt_name_gets_a_suggestion(tmp_path, database):
    path = write_hdf5(tmp_path / "halos.h5", PLAIN, SubhaloSpin=np.eye(3))

    with pytest.raises(InputError, match=r"no column SubhaloSpn\. Did you mean \W?SubhaloSpin\W?\?"):
        ingest(f"{new_simulation()}.halos", [path], keep=("SubhaloSpn",))


@pytest.mark.parametrize("columns", [PLAIN, SUBLINK], ids=["general", "sublink"])
def test_a_dataset_that_nothing_needs_is_not_read(tmp_path, database, columns):
    mark = np.float64([1234.5, 2, 3])
    path = write_hdf5(tmp_path / "tree_extended.0.hdf5", columns, Spoilt=mark, Wanted=[4, 5, 6], Term=[1, 2, 3])
    path.write_bytes(path.read_bytes().replace(mark.tobytes(), bytes(24)))  # which its checksum shows
    name = f"{new_simulation()}.halos"

    table = ingest(name, [path], keep=("Wanted", "twice"), expressions={"twice": "2 * Term"}).table

    assert {(row["Wanted"], row["twice"]) for row in stored(table)} == {(4, 2), (5, 4), (6, 6)}
    assert "Term" not in names_of(table)
    with pytest.raises(InputError, match="damaged"):
        ingest(name, [path], replace=True)


def test_trees_with_few_columns_can_be_extended_and_numbered_afresh(tmp_path, database):
    name = f"{new_simulation()}.trees"
    columns = {"id": [1, 2, 3], "desc_id": [-1, 1, 1], "snapnum": [1, 0, 0], "Mvir": [3, 2, 1], "mmp": [0, 0, 1]}
    path = write_csv(tmp_path / "trees.csv", columns | {"Vmax": [7, 8, 9], "other": [0, 0, 0]})
    later = write_csv(tmp_path / "later.csv", {**columns, "id": [4, 5, 6], "Vmax": [7, 8, 9], "other": [0, 0, 0]})
    ingest(name, [path], keep=("Vmax",))

    table = ingest(name, [later], append=True, renumber=True).table

    rows = {row["id"]: row for row in stored(table)}
    assert rows[1]["firstProgId"] == rows[3]["treeNodeId"]
    assert "other" not in names_of(table)


def test_more_columns_than_a_table_holds_load_only_with_keep(tmp_path, database):
    name, path = f"{new_simulation()}.halos", write_hdf5(tmp_path / "wide.h5", PLAIN, Spectrum=np.ones((3, 1700)))

    with pytest.raises(InputError, match=r"1702 columns.*--keep"):
        ingest(name, [path], dry_run=True)
    assert names_of(ingest(name, [path], keep=("Spectrum_7",)).table) == {"id", "Mvir", "Spectrum_7"}


def test_a_stated_unit_labels_columns_and_the_box_and_converts_nothing(tmp_path, query):
    simulation, positions = new_simulation(), np.full((3, 3), 7.0)
    path = write_hdf5(tmp_path / "tree_extended.0.hdf5", SUBLINK, SubhaloPos=positions, Size=[1.0, 2.0, 3.0])
    command = "ingest", f"{simulation}.trees", path, "--box-size", "50"

    with pytest.raises(CommandError, match="--unit SubhaloPos_0,SubhaloPos_1,SubhaloPos_2=Mpc/h"):
        call_command(*command, "--unit", "SubhaloPos_0=Mpc/h")
    with pytest.raises(CommandError, match="'furlongs' is not a known unit"):
        call_command(*command, "--unit", "Size=furlongs")
    call_command(*command, "--unit", "subhalopos=Mpc/h", "--unit", "Size=pkpc")

    table = published(f"{simulation}.trees")
    position, size = table.column("SubhaloPos_2"), table.column("Size")
    assert (position.unit, position.unit_assumed, size.unit, size.a_exponent) == ("Mpc/'littleh'", False, "kpc", 0)
    assert "assumed" not in position.description
    assert {row["SubhaloPos_2"] for row in stored(table)} == {7}
    assert registry.get_simulation(simulation).length_unit == position.unit
