"""SAGE's master files and pieces, beyond what all formats share."""

import shutil

import h5py
import numpy as np
import pytest

from ingest.readers import read_header
from tapservice.errors import InputError
from tests.ingest.readers.loading import load, units_of
from tests.ingest.readers.models.writers import write_sage


def test_a_master_gives_all_snapshots_of_all_pieces_with_nulls_for_placeholders(tmp_path):
    master = write_sage(tmp_path)
    source, rows = load(master)

    assert read_header(master).pieces == (tmp_path / "model_0.hdf5", tmp_path / "model_1.hdf5")
    assert rows["SnapNum"].to_pylist() == [32] * 40 + [63] * 40
    assert [(each.snapnum, each.zred) for each in source.run.snapshots] == [(5, 5.8), (32, 3.1), (63, 0)]
    assert rows.select(["infallMvir", "Cooling", "TimeOfLastMajorMerger"]).slice(0, 2).to_pydict() == {
        "infallMvir": [None, 20],
        "Cooling": [40, None],
        "TimeOfLastMajorMerger": [3000, None],
    }
    assert not source.fragment
    assert not source.holdings[0].is_incomplete


def test_units_are_the_runs_own(tmp_path):
    source, _ = load(write_sage(tmp_path, length_cm=3.08568e21))

    assert units_of(source)["Posx"] == units_of(source)["Rvir"] == source.run.length_unit == "kpc/'littleh'"


def test_a_missing_piece_is_an_error_and_the_other_is_known_to_be_a_part(tmp_path):
    master = write_sage(tmp_path)
    (tmp_path / "model_1.hdf5").unlink()

    with pytest.raises(InputError, match=r"model_1\.hdf5, which is missing"):
        load(master)
    assert load(tmp_path / "model_0.hdf5")[0].holdings[0].is_incomplete


def test_a_pattern_that_catches_a_master_does_not_hide_its_missing_piece(cases, tmp_path):
    for name in "model.hdf5", "model_000.hdf5":
        shutil.copyfile(cases / "real/sage" / name, tmp_path / name)
    with h5py.File(tmp_path / "model.hdf5", "r+") as master:
        master["Snap063/File001/Galaxies"] = h5py.ExternalLink("model_001.hdf5", "Snap063/Galaxies")

    with pytest.raises(InputError, match=r"model_001\.hdf5, which is missing"):
        load(*tmp_path.glob("*.hdf5"))


def test_a_run_on_some_files_of_trees_says_how_much_of_the_volume_it_has(tmp_path):
    source, _ = load(write_sage(tmp_path, tree_files=32))

    assert "25% of the volume" in source.fragment
    assert "--completeness sample:0.25" in " ".join(source.notes)


def test_a_piece_without_its_master_has_assumed_units_and_no_box(cases, tmp_path):
    source, _ = load(shutil.copy(cases / "real/sage/model_000.hdf5", tmp_path))

    assert {each.name: each.unit_assumed for each in source.columns if each.name in ("Mvir", "dT")} == {
        "Mvir": True,
        "dT": False,
    }
    assert source.run.box_size is None


def test_real_galaxies_have_distinct_ids_true_hosts_and_radii_that_fit_their_units(cases):
    source, rows = load(cases / "real/sage/model.hdf5")
    ids, hosts = (rows[source.roles[role]].to_numpy() for role in ("id", "host"))
    central = rows["Type"].to_numpy() == 0
    mass, radius = (rows[name].to_numpy()[central] for name in ("Mvir", "Rvir"))

    assert len(set(ids)) == len(ids)
    assert ((ids == hosts) == central).all()
    assert set(hosts) == set(ids[central])
    assert 1e10 * mass == pytest.approx(4 / 3 * np.pi * 200 * 2.775e11 * radius**3, rel=2e-3)
    assert "3.9% of the matter" in source.fragment  # it is one of the simulation's eight files of trees


def test_the_binary_form_is_called_a_variant_and_not_a_damaged_tree_file(tmp_path):
    (path := tmp_path / "model_z0.000_0").write_bytes(np.array([2, 3, 1, 2], "<i4").tobytes() + bytes(3 * 232))
    with pytest.raises(InputError, match=r"a variant of SAGE's output .* OutputFormat sage_hdf5"):
        load(path)


def test_a_later_mimic_states_its_own_units_and_may_have_fewer_pieces_than_files_of_trees(tmp_path):
    stated = [("TimeOfLastMajorMerger", "Gyr/h", ""), ("Spin", "dimensionless", ""), ("Dust", "Msun", "Mass of dust")]
    record = [("SnapNum", "i4"), ("Type", "i4"), ("TimeOfLastMajorMerger", "f4"), ("Spin", "f4", 3), ("Dust", "f4")]
    with h5py.File(tmp_path / "model_000.hdf5", "w") as piece, h5py.File(tmp_path / "model.hdf5", "w") as master:
        piece["Snap063/Galaxies"] = np.ones(2, record)
        master["Snap063/File000/Galaxies"] = h5py.ExternalLink("model_000.hdf5", "Snap063/Galaxies")
        texts = [(name, "S64") for name in ("field_name", "units", "description")]
        master["RunProperties/FieldMetadata"] = np.array(stated, texts)
        master["RunProperties"].attrs.update(FirstFile=0, LastFile=7, TreeType=[b"consistent_trees_hdf5"])

    source, _ = load(tmp_path / "model.hdf5")

    found = [units_of(source)[name] for name in ("TimeOfLastMajorMerger", "Dust", "Spin_0")]
    assert found == ["Gyr/'littleh'", "solMass", "Mpc.km.s**-1.'littleh'**-1"]
    assert not source.holdings[0].is_incomplete
