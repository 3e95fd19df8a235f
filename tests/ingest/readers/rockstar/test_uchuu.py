"""The HDF5 that uchuutools makes of the text of consistent-trees."""

import h5py
import numpy as np
import pytest

from ingest.batches import read_without
from ingest.pipeline import ingest
from ingest.readers import open_source
from tapservice.errors import InputError
from tests.ingest.readers.loading import load
from tests.ingest.readers.rockstar.writers import tree_rows, write_converted, write_forests, write_halolists


def test_both_layouts_give_the_same_table_with_times_and_whole_snapshot_numbers(tmp_path):
    paths = [write_converted(tmp_path / f"{n}.h5", tree_rows(), "Forests", compound=bool(n)) for n in (0, 1)]
    (source, table), (_, other) = map(load, paths)

    assert table == other
    assert source.columns[3].description == "How many progenitors."
    assert table["Snap_idx"].type == "int32"
    assert [(each.snapnum, each.aexp) for each in source.run.snapshots] == [(0, 0.5), (1, 0.75), (2, 1)]


@pytest.mark.parametrize("restarts", [False, True])
def test_depth_first_ids_are_kept_unless_they_restart_in_each_file(tmp_path, query, restarts):
    rows, name = tree_rows(), f"uchuu_ranks.restarts_{restarts}"
    for column in "Depth_first_ID", "Last_progenitor_depthfirst_ID", "Last_mainleaf_depthfirst_ID":
        rows[column][7:] -= 7 * restarts
    report = ingest(name, [write_forests(tmp_path, rows)])
    tree = report.table.tree
    progenitors = query(
        f"SELECT p.id FROM {name} AS h JOIN {name} AS p ON p.{tree.node} BETWEEN h.{tree.node} "
        f"AND h.{tree.last_progenitor} WHERE h.id = 9013"
    )

    assert report.trees.kept != restarts
    assert sorted(progenitors["id"].to_pylist()) == [9010, 9011, 9012, 9013]


def test_a_missing_file_is_an_error_and_the_others_know_of_it(tmp_path):
    container = write_forests(tmp_path)
    assert load(*tmp_path.glob("*.h5"))[1].num_rows == 13
    (tmp_path / "forest_1.h5").unlink()

    for paths in [container], tmp_path.glob("*.h5"):
        with pytest.raises(InputError, match=r"forest_1.h5, which is missing"):
            load(*paths)
    assert load(tmp_path / "forest_0.h5")[0].holdings[0].is_incomplete


@pytest.mark.parametrize(
    ("name", "count", "message"),
    [
        ("forest.h5", "TotNhalos", "files hold 13"),
        ("forest.h5", "Nfiles", "links to 2"),
        ("forest_1.h5", "Nhalos", "not finish"),
    ],
)
def test_counts_that_disagree_with_the_rows_are_refused(tmp_path, name, count, message):
    container = write_forests(tmp_path)
    with h5py.File(tmp_path / name, "a") as file:
        file.attrs[count] = 3
    with pytest.raises(InputError, match=message):
        load(container)


def test_lists_of_haloes_have_assumed_units_unless_they_say_what_they_were_made_from(tmp_path):
    for kind, assumed in ("Consistent Trees (hlist)", False), ("", True):
        write_halolists(tmp_path, kind=kind)
        source, table = load(*tmp_path.glob("*/*.h5"))
        assert (source.format, table.num_rows, source.roles["snapshot"]) == ("uchuu-halolist", 9, "Snap_idx")
        assert {column.unit_assumed for column in source.columns if column.unit} == {assumed}


def test_converted_lists_of_rockstar_are_snapshots_whose_ids_restart(tmp_path):
    rows = np.array([(0, 0, 1e12, 200.0)], [("ID", "i8"), ("DescID", "i8"), ("M200c", "f8"), ("R200c", "f8")])
    paths = [
        write_converted(tmp_path / f"out_{n}.list.h5", rows, "HaloCatalogue", kind="Rockstar", scale_factor=n / 8)
        for n in (7, 8)
    ]
    source, table = load(*paths)

    assert (table["snapnum"].to_pylist(), source.links.ids_restart) == ([7, 8], True)
    assert (source.roles["mass"], source.roles["descendant"]) == ("M200c", "DescID")


def test_unneeded_datasets_are_not_read_unless_they_tell_whether_a_shape_was_computed(tmp_path):
    rows = np.array([(1, 0, 0.5, 0), (2, 0.5, 0, 0)], [("id", "i8"), *((n, "f8") for n in ("mmp", "b_to_a", "A_x"))])
    with open_source([write_converted(tmp_path / "forest.h5", rows, "Forests")]) as source:
        [batch] = read_without(source.batches, {1, 2})
        with pytest.raises(InputError, match=r"mmp holds 0.5"):
            list(source.batches())

    assert batch["A_x"].to_pylist() == [0, None]


def test_a_container_may_hold_its_pieces_itself(tmp_path):
    container = write_forests(tmp_path)
    linked, rows = load(container)
    with h5py.File(container, "a") as file:
        for number in 0, 1:
            del file[f"File{number}"]
            with h5py.File(tmp_path / f"forest_{number}.h5") as piece:
                piece.copy("/", file, f"File{number}")
            (tmp_path / f"forest_{number}.h5").unlink()
    source, table = load(container)

    assert (source.run, table) == (linked.run, rows)
