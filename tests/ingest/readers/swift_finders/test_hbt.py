"""HBT's catalogues: hosts, orphans, trees, units and members."""

import h5py
import pytest
from numpy.lib.recfunctions import rename_fields, repack_fields

from ingest.pipeline import ingest
from ingest.readers import read_header
from ingest.readers.base import HelperFileError
from tapservice.errors import InputError
from tests.ingest.readers.loading import load, units_of
from tests.ingest.readers.swift_finders import writers
from tests.ingest.readers.swift_finders.writers import HISTORY, hbt_subhalos, write_hbt, write_hbt_file, write_hbt_log


@pytest.fixture(params=[False, True], ids=["as written", "sorted"])
def files(request, tmp_path):
    write_hbt(tmp_path, is_sorted=request.param)
    return lambda numbers="012": sorted(tmp_path.rglob(f"*SubSnap_01[{numbers}]*"))


def by_track(table, snapnum, column):
    return {row["TrackId"]: row[column] for row in table.to_pylist() if row["snapnum"] == snapnum}


def test_the_host_of_a_satellite_is_the_central_of_its_group(files):
    _, table = load(*files())

    assert by_track(table, 10, "HostTrackId") == {0: -1, 1: -1, 2: 1, 3: 0, 5: -1}
    assert by_track(table, 11, "HostTrackId") == {0: -1, 1: 0, 2: 0, 3: 0, 4: -1, 5: -1}


def test_an_orphan_keeps_its_position_and_has_no_measured_values(files):
    _, table = load(*files("2"))

    assert by_track(table, 12, "VmaxPhysical") == {0: 200, 1: None, 2: None, 3: None, 4: 30, 5: None}
    assert table["SpecificAngularMomentum_2"].null_count == 4
    assert table["ComovingMostBoundPosition_0"].null_count == 0


def test_a_subhalo_merges_once_from_its_last_resolved_row(files):
    _, table = load(*files())

    assert by_track(table, 10, "NextTrackId") == {0: 0, 1: 1, 2: 1, 3: 3, 5: 5}
    assert by_track(table, 11, "NextTrackId") == {0: 0, 1: 0, 2: 2, 3: 0, 4: 4, 5: 5}
    assert set(by_track(table, 12, "NextTrackId").values()) == {-1}


def test_mergers_are_followed_through_snapshots_that_are_not_given(files):
    _, table = load(*files("02"))

    assert by_track(table, 10, "NextTrackId") == {0: 0, 1: 0, 2: 0, 3: 0, 5: 5}


def test_trees_span_snapshots_that_are_not_given(tmp_path, query):
    write_hbt(tmp_path, is_sorted=True)

    trees = ingest("hbtgaps.subhalos", sorted(tmp_path.glob("Ordered*_01[02].hdf5"))).trees

    assert (trees.count, trees.largest) == (6, 5)


def test_a_subhalo_that_sinks_only_after_its_disruption_merges_where_its_core_went(tmp_path):
    resolved = [(track, 30, 0, track, -1, -1, -1, -1) for track in range(3)]
    later = [*resolved[:2], (2, 0, 0, 2, 0, 1, 5, 6)]
    paths = [
        write_hbt_file(tmp_path / f"SubSnap_00{snapnum}.0.hdf5", snapnum, hbt_subhalos(rows))
        for snapnum, rows in ((4, resolved), (6, later))
    ]

    assert by_track(load(*paths)[1], 4, "NextTrackId") == {0: 0, 1: 1, 2: 1}


def test_the_main_branch_is_the_track_even_where_another_progenitor_is_heavier(tmp_path, query):
    write_hbt(tmp_path)
    paths = sorted(tmp_path.glob("*/SubSnap*"))
    tree = ingest("hbttrees.subhalos", paths).table.tree

    first = query(
        f"SELECT p.TrackId FROM hbttrees.subhalos AS d JOIN hbttrees.subhalos AS p "
        f"ON p.{tree.node} = d.{tree.first_progenitor} WHERE d.TrackId = 1 AND d.snapnum = 11"
    )

    assert first["TrackId"].to_pylist() == [1]
    later = write_hbt_file(tmp_path / "SubSnap_013.0.hdf5", 13, hbt_subhalos(HISTORY[12]), units=(0.681, 6.81e9, 1))
    with pytest.raises(InputError, match="--replace"):
        ingest("hbttrees.subhalos", [later], append=True)


def test_hbt_plus_has_orphans_of_one_particle_and_merges_only_by_sinking(tmp_path):
    write_hbt_log(tmp_path, LengthInMpch=0.001, MassInMsunh="1e+10", VelInKmS=1)
    paths = []
    for index, snapnum in enumerate((11, 12)):
        subhalos = hbt_subhalos(HISTORY[snapnum], order=">")
        subhalos["Nbound"] = subhalos["Nbound"].clip(min=1)
        kept = repack_fields(subhalos[[name for name in subhalos.dtype.names if name != "DescendantTrackId"]])
        kept = rename_fields(kept, {f"SnapshotOf{event}": f"SnapshotIndexOf{event}" for event in ("Death", "Sink")})
        paths.append(write_hbt_file(tmp_path / f"SubSnap_00{index}.hdf5", snapnum, kept, units=()))

    source, table = load(*paths)

    assert by_track(table, 11, "NextTrackId") == {0: 0, 1: 0, 2: 2, 3: 3, 4: 4, 5: 5}
    assert table["VmaxPhysical"].null_count == 6
    assert (source.run.length_unit, source.run.box_size, source.run.hubble) == ("kpc/'littleh'", 25, None)
    assert not any(column.unit_assumed for column in source.columns)


@pytest.mark.parametrize(
    ("stated", "length", "mass", "tensor", "hubble"),
    [
        ((0.681, 6.81e9, 1), "Mpc", "10**10solMass", "Mpc**2", 0.681),
        ((0.681, 1e10, 1), "0.681Mpc/'littleh'", "10**10solMass/'littleh'", "4.63761e-1Mpc**2/'littleh'**2", None),
        ((), "Mpc/'littleh'", "10**10solMass/'littleh'", "Mpc**2/'littleh'**2", None),
    ],
)
def test_units_are_the_files_own_or_else_marked_as_assumed(tmp_path, stated, length, mass, tensor, hubble):
    source, _ = load(write_hbt_file(tmp_path / "SubSnap_012.0.hdf5", 12, hbt_subhalos(HISTORY[12]), units=stated))

    assert [units_of(source)[name] for name in ("RHalfComoving", "Mbound", "InertialTensor_0")] == [
        length,
        mass,
        tensor,
    ]
    assert {column.unit_assumed for column in source.columns if column.unit} == {not stated}
    assert (source.run.hubble, source.run.box_size) == (hubble, None)
    assert any("Parameters.log" in note for note in source.notes)


@pytest.mark.parametrize("memory_mb", [1, 1024])
def test_members_are_each_subhalos_own_particles(tmp_path, memory_mb):
    sizes = [0, 9000, 1, 0, 4000, 20, 0]
    subhalos = hbt_subhalos([(track, size, -1, 0, -1, -1, -1, -1) for track, size in enumerate(sizes)])
    expected = [(track, int(each)) for track, size in enumerate(sizes) for each in writers.particles_of(track, size)]

    for name in ("SubSnap_012.0.hdf5", "OrderedSubSnap_012.hdf5"):
        _, table = load(write_hbt_file(tmp_path / name, 12, subhalos), part="SubhaloParticles", memory_mb=memory_mb)

        assert list(zip(table["TrackId"].to_pylist(), table["ParticleID"].to_pylist(), strict=True)) == expected


def test_lists_that_contradict_nbound_are_refused(tmp_path):
    path = write_hbt_file(tmp_path / "SubSnap_010.0.hdf5", 10, subhalos := hbt_subhalos(HISTORY[10]))
    subhalos["Nbound"][:2] = subhalos["Nbound"][1::-1].copy()
    with h5py.File(path, "r+") as file:
        file["Subhalos"][:] = subhalos

    with pytest.raises(InputError, match="not as long as Nbound"):
        load(path, part="SubhaloParticles")


def test_a_garbled_heap_is_refused_before_hdf5_loops_on_it(tmp_path):
    path = write_hbt_file(tmp_path / "SubSnap_010.0.hdf5", 10, hbt_subhalos(HISTORY[10]))
    content = path.read_bytes()
    first_object = content.index(b"GCOL") + 16
    path.write_bytes(content[:first_object] + bytes(16) + content[first_object + 16 :])

    with pytest.raises(InputError, match=r"damaged.*heap"):
        load(path, part="SubhaloParticles")


def test_a_sorted_copy_beside_the_files_that_it_was_made_from_does_not_double_members(tmp_path):
    paths = [
        write_hbt_file(tmp_path / name, 10, hbt_subhalos(HISTORY[10]))
        for name in ("a/SubSnap_010.0.hdf5", "b/OrderedSubSnap_010.hdf5")
    ]

    with pytest.raises(InputError, match="snapshot 10"):
        load(*paths, part="SubhaloParticles")


@pytest.mark.parametrize("name", ["010/SrcSnap_010.0.hdf5", "Parameters.log", "timing.log"])
def test_helper_files_are_called_that(tmp_path, name):
    write_hbt(tmp_path)

    with pytest.raises(HelperFileError, match="SubSnap"):
        read_header(tmp_path / name)
