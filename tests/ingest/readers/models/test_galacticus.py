"""Galacticus' trees and outputs, beyond what all formats share."""

import h5py
import numpy as np
import pytest

from ingest.pipeline import ingest
from ingest.readers import read_header
from tapservice.errors import InputError
from tests.ingest.readers.loading import load, units_of
from tests.ingest.readers.models.writers import write_galacticus, write_galacticus_output


def test_snapshots_are_numbered_from_the_times_of_all_files(tmp_path):
    late = write_galacticus(tmp_path / "a.hdf5", redshifts=(0, 0.5))
    early = write_galacticus(tmp_path / "b.hdf5", redshifts=(0.5 + 1e-9, 3), first_id=100)
    source, rows = load(late, early)

    assert [each.zred for each in source.run.snapshots] == pytest.approx([3, 0.5, 0])
    assert rows["snapnum"].to_pylist() == [2, 1] * 3 + [1, 0] * 3
    assert (source.run.box_size, source.run.length_unit) == (4000, "kpc/'littleh'")
    assert source.run.length_unit == units_of(source)["position_0"]
    assert not source.fragment


def test_appended_nodes_take_the_published_snapshots_or_are_refused(tmp_path, query):
    ingest("glc_append.trees", [write_galacticus(tmp_path / "a.hdf5")])
    ingest("glc_append.trees", [write_galacticus(tmp_path / "b.hdf5", redshifts=(0, 0.5), first_id=100)], append=True)
    with pytest.raises(InputError, match=r"matches no snapshot.*--replace"):
        ingest("glc_append.trees", [write_galacticus(tmp_path / "c.hdf5", 1, (0, 0.7), 200)], append=True)

    pairs = query("SELECT DISTINCT snapnum, redshift FROM glc_append.trees ORDER BY snapnum").to_pylist()
    assert [tuple(each.values()) for each in pairs] == [(0, 1), (1, 0.5), (2, 0)]


def test_monte_carlo_trees_get_distinct_ids_and_weights_but_no_snapshots(tmp_path):
    paths = [write_galacticus(tmp_path / f"{name}.hdf5", forests=2, monte_carlo=True) for name in "ab"]
    source, rows = load(*paths)

    assert "snapshot" not in source.roles
    assert rows[source.roles["id"]].to_pylist() == [1, 2, 3, 11, 12, 13, 21, 22, 23, 31, 32, 33]
    assert rows[source.roles["descendant"]].to_pylist()[3:9] == [-1, 11, 12, -1, 21, 22]
    assert rows["forestWeight"].to_pylist() == ([0.5] * 3 + [0.25] * 3) * 2
    assert "forestWeight" in source.fragment


def test_forests_keep_their_nodes_across_batches(tmp_path):
    _, rows = load(write_galacticus(tmp_path / "a.hdf5", forests=1000), memory_mb=1)

    assert rows["forestIndex"].num_chunks > 1
    assert rows["forestIndex"].to_pylist() == np.repeat(100 + np.arange(1000), 3).tolist()


@pytest.mark.parametrize(
    ("dataset", "value", "words"),
    [
        ("forestIndex/numberOfNodes", 9, "damaged.*counts 15 nodes"),
        ("forestIndex/numberOfNodes", 2, "variant.*--format hdf5 --part forestHalos"),
        ("forestHalos/redshift", np.nan, "damaged.*redshift"),
    ],
)
def test_a_file_at_odds_with_its_index_or_without_times_is_refused(tmp_path, dataset, value, words):
    path = write_galacticus(tmp_path / "a.hdf5")
    with h5py.File(path, "r+") as file:
        file[dataset][1] = value
    with pytest.raises(InputError, match=words):
        load(path)


def test_outputs_are_snapshots_whose_satellites_name_hosts_in_their_own_tree(tmp_path):
    path = write_galacticus_output(tmp_path / "galacticus.hdf5", trees=2)
    source, rows = load(path)

    assert [(each.snapnum, each.zred) for each in source.run.snapshots] == [(1, 1), (2, 0)]
    assert rows.select(["snapnum", "nodeId", "hostId"]).to_pydict() == {
        "snapnum": [1, 1, 2, 2, 2, 2],
        "nodeId": [1, 11, 1, 2, 11, 12],
        "hostId": [1, 11, 1, 1, 11, 11],
    }
    assert load(path, part="Outputs/Output2/nodeData")[1].num_rows == 4


def test_an_output_may_name_its_units_in_a_record(tmp_path):
    path = write_galacticus_output(tmp_path / "galacticus.hdf5")
    record = np.dtype([("unitsInSI", "f8"), ("description", "S512"), ("quantity", "S512"), ("isComoving", "i4")])
    with h5py.File(path, "r+") as file:
        for output in file["Outputs"].values():
            output["nodeData/diskRadius"].attrs["units"] = np.array((3.0857e22, "", "Mpc", 1), record)
            output["nodeData/diskOddity"].attrs["units"] = np.array((1e-7, "ergs", "erg", 0), record)
    columns = {each.name: (each.unit, each.a_exponent) for each in load(path)[0].columns}

    assert (columns["diskRadius"], columns["diskOddity"]) == (("Mpc", 1), ("erg", 0))


def test_an_output_beside_trees_is_set_aside_as_their_snapshots_would_clash(tmp_path):
    path = write_galacticus_output(tmp_path / "galacticus.hdf5")
    assert not read_header(path).aside

    write_galacticus(tmp_path / "trees.hdf5")
    assert "simulation of its own" in read_header(path).aside


def test_a_luminosity_is_one_column_though_each_output_names_it_by_its_redshift(tmp_path):
    with h5py.File(path := tmp_path / "galacticus.hdf5", "w") as file:  # an excerpt, without ids or trees
        for number, aexp in (1, 0.5), (2, 1.0):
            file[f"Outputs/Output{number}/nodeData/luminosity:SDSS_g:z{1 / aexp - 1:.4f}:dust"] = [aexp]
            file[f"Outputs/Output{number}"].attrs["outputExpansionFactor"] = aexp
    assert load(path)[1].to_pydict() == {"luminosity_SDSS_g_dust": [0.5, 1], "snapnum": [1, 2]}

    with h5py.File(path, "r+") as file:
        file["Outputs/Output2/nodeData/luminosity:SDSS_g:z0.1000:dust"] = [1.0]
    with pytest.raises(InputError, match="--part Outputs/Output2/nodeData"):
        load(path)
