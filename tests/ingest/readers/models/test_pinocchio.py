"""Pinocchio's catalogues, light cones and histories, beyond what all formats share."""

import pytest

from ingest.readers import read_header
from ingest.readers.base import HelperFileError
from tapservice.errors import InputError
from tapservice.formats.text import TextOptions
from tests.ingest.readers.loading import edited, load, units_of
from tests.ingest.readers.models import writers


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"light": True},
        {"real": "f8"},
        {"order": ">"},
        {"version": 4},
        {"version": 4, "real": "f8"},
    ],
    ids=str,
)
def test_a_binary_catalogue_has_the_values_that_were_written(tmp_path, options):
    writers.write_pinocchio_parameters(tmp_path)
    source, rows = load(writers.write_pinocchio_binary(tmp_path, **options))

    for name in "mass", "qx", "x", "vz":
        assert rows[name].to_numpy() == pytest.approx(writers.pinocchio_haloes(30)[name])
    assert set(rows["snapnum"].to_pylist()) == {2}
    assert not any(column.unit_assumed for column in source.columns)


def test_without_h_the_units_and_the_box_have_none(tmp_path):
    writers.write_pinocchio_parameters(tmp_path, per_h=False)
    source, _ = load(writers.write_pinocchio_text(tmp_path, per_h=False))

    assert [units_of(source)[name] for name in ("mass", "x", "vx")] == ["solMass", "Mpc", "km/s"]
    assert (source.run.box_size, source.run.length_unit, source.run.sigma8) == (128, "Mpc", None)
    assert source.run.particle_mass == pytest.approx(writers.PARTICLE_MASS, rel=1e-3)


@pytest.mark.parametrize("difference", [{"flag": "other"}, {"box": 100}, {"per_h": False}], ids=str)
def test_the_parameters_of_another_run_are_not_used(tmp_path, difference):
    writers.write_pinocchio_parameters(tmp_path, **difference)
    header = read_header(writers.write_pinocchio_text(tmp_path))

    assert (header.run.box_size, header.companions) == (None, ())


def test_histories_do_not_take_parameters_that_the_catalogues_contradict(tmp_path):
    writers.write_pinocchio_parameters(tmp_path, box=100)
    writers.write_pinocchio_text(tmp_path)

    assert read_header(writers.write_pinocchio_histories(tmp_path)).run.box_size is None


def test_outputs_are_snapshots_and_numbered_files_are_chunks(tmp_path):
    paths = [
        writers.write_pinocchio_text(tmp_path, z, n, chunk=c, light=True)
        for z, n, c in [(0, 2, 0), (10, 1, 0), (0, 0, 2)]
    ]
    source, rows = load(*paths)

    assert [each.zred for each in source.run.snapshots] == [10, 0]
    assert rows["snapnum"].to_pylist() == [0, 1, 1]
    assert "chunk(s) 1 of snapshot 1 are missing" in " ".join(source.notes)


@pytest.mark.parametrize(
    ("other", "words"), [({"flag": "b"}, "different runs, b and run"), ({"per_h": False}, "have h")]
)
def test_files_of_different_runs_are_not_joined(tmp_path, other, words):
    with pytest.raises(InputError, match=words):
        load(writers.write_pinocchio_text(tmp_path), writers.write_pinocchio_text(tmp_path, 1, **other))


def test_a_column_that_was_added_is_read_by_its_heading(tmp_path):
    def with_spin(lines):
        return [*lines[:7], "#   13) halo spin\n", *(line.rstrip() + " 0.5\n" for line in lines[8:])]

    _, rows = load(edited(writers.write_pinocchio_text(tmp_path, count=2), tmp_path, with_spin))

    assert rows.select(["npart", "halo_spin"]).to_pydict() == {"npart": [10, 11], "halo_spin": [0.5, 0.5]}


def test_rows_without_a_list_of_columns_are_a_variant_that_loads_as_advised(tmp_path):
    path = edited(writers.write_pinocchio_text(tmp_path, count=2), tmp_path, lambda lines: [lines[0], *lines[8:]])

    with pytest.raises(InputError, match=r"variant.*--format whitespace --header-line 0"):
        load(path)
    assert load(path, format="whitespace", options=TextOptions(header_line=0))[1].shape == (2, 12)


def test_files_without_haloes_are_named_as_such(tmp_path):
    writers.write_pinocchio_run(tmp_path)
    for name in "parameter_file", "pinocchio.0.0000.run.mf.out":
        with pytest.raises(HelperFileError, match="Pinocchio's"):
            read_header(tmp_path / name)


@pytest.mark.parametrize("version", [4, 5])
def test_a_light_cone_has_no_box_and_may_repeat_a_halo(tmp_path, version):
    source, rows = load(writers.write_pinocchio_cone(tmp_path, version))

    assert tuple(zip(rows["group_id"].to_pylist(), rows["redshift"].to_pylist(), strict=True)) == writers.CONE
    assert not source.periodic
    assert not source.roles["id"]


@pytest.mark.parametrize("light", [False, True])
def test_a_branch_names_the_halo_that_it_merged_into_and_the_one_that_survives(tmp_path, light):
    _, rows = load(writers.write_pinocchio_histories(tmp_path, light))

    assert rows.select(["merged_into_id", "final_id", "z_merger"]).to_pydict() == {
        "merged_into_id": [None, 60, 0, None],
        "final_id": [0, 0, 0, 1],
        "z_merger": [None, 2, 1, None],
    }


def test_real_histories_end_in_the_catalogue_and_merge_in_order_of_time(cases):
    _, haloes = load(*cases.glob("real/pinocchio/*.catalog.out"))
    _, rows = load(*cases.glob("real/pinocchio/*.histories.out"), memory_mb=2)
    branches = {row["group_id"]: row for row in rows.to_pylist()}
    survivors = {name: row["npart"] for name, row in branches.items() if row["merged_into_id"] is None}

    assert rows["group_id"].num_chunks > 2
    assert survivors == dict(zip(haloes["group_id"].to_pylist(), haloes["npart"].to_pylist(), strict=True))
    for row in branches.values():
        if target := branches.get(row["merged_into_id"]):
            assert target["final_id"] == row["final_id"]
            assert (target["z_merger"] or 0) <= row["z_merger"]
            assert target["npart"] >= row["npart"] + row["npart_main"]


def test_histories_of_version_4_count_their_slices_first(cases, tmp_path):
    [sample] = cases.glob("real/pinocchio/*.histories.out")

    def in_slices(count):
        return lambda lines: [*lines[:11], f"# Nslices: \n {count}\n", lines[11], " 1 32\n", *lines[13:46]]

    assert load(edited(sample, tmp_path, in_slices(1)))[1].num_rows == 32
    with pytest.raises(InputError, match=r"variant.*2 slices"):
        load(edited(sample, tmp_path, in_slices(2)))


def test_branches_out_of_order_are_refused_with_their_line(cases, tmp_path):
    [sample] = cases.glob("real/pinocchio/*.histories.out")
    path = edited(sample, tmp_path, lambda lines: [*lines[:12], " 1 32\n", *lines[13:20], *lines[45:19:-1]])

    with pytest.raises(InputError, match=r"line 21: the numbers of this branch"):
        load(path)
