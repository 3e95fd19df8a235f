import csv

import numpy as np
import pytest

from ingest.analysis.inputs import open_inputs
from ingest.finders.fof.groups import find_groups
from ingest.finders.fof.properties import measure_groups
from ingest.finders.snapshot import write_snapshot
from tests.ingest.finders.boxes import AMPLE, as_sets, clustered_box, ordered, scipy_labels

SCANT = 2**18


def found_sets(snapshot, groups):
    return as_sets(groups.membership[:], snapshot.ids[:])


def sample_snapshot(tmp_path, path, box_size=None):
    (source,) = open_inputs([path], box_size).snapshots.values()
    return write_snapshot(tmp_path, source.info, source.batches(10_000), AMPLE)


@pytest.mark.parametrize(
    ("seed", "count", "box_size", "spacings", "memory"),
    [
        (1, 40_000, 100.0, 0.2, AMPLE),
        (2, 40_000, 67.77, 0.17, SCANT),
        (3, 33_000, 1000.0, 0.35, SCANT),
        (4, 33_000, 3.0, 0.8, SCANT),
        (5, 5000, 25.0, 0.085, SCANT),
        (6, 900, 1.0, 0.3, AMPLE),
    ],
    ids=["few regions", "many regions", "superclusters", "percolating", "cores", "one region"],
)
def test_groups_equal_scipys_on_clustered_boxes(tmp_path, seed, count, box_size, spacings, memory):
    positions = clustered_box(seed, count, box_size)
    length = spacings * box_size / np.cbrt(count)
    expected = as_sets(scipy_labels(positions, box_size, length))
    snapshot = ordered(tmp_path, positions, box_size=box_size, memory=memory)

    groups = find_groups(snapshot, length, tmp_path / "members", memory)

    assert expected, "no groups would prove nothing"
    assert found_sets(snapshot, groups) == expected
    assert groups.sizes.tolist() == sorted(map(len, expected), reverse=True)
    assert np.array_equal(np.bincount(groups.membership[:] + 1)[1:], groups.sizes)


def test_looking_only_inside_larger_groups_loses_nothing(tmp_path):
    positions = clustered_box(7, 40_000, 100.0)
    snapshot = ordered(tmp_path, positions)
    groups = None
    for length in 1.0, 0.5, 0.25, 0.001, 0.0005:
        groups = find_groups(snapshot, length, tmp_path / str(length), SCANT, within=groups)

        assert found_sets(snapshot, groups) == as_sets(scipy_labels(positions, 100.0, length))


def test_a_chain_with_one_particle_in_a_region_is_one_group_and_links_at_exactly_the_length(tmp_path):
    chain = np.stack([np.arange(-1, 19) * 0.25 + 50, np.full(20, 50), np.zeros(20)], axis=1)
    lattice = (np.indices((33, 33, 33)).reshape(3, -1).T + 0.25) * 100 / 33
    snapshot = ordered(tmp_path, np.concatenate([chain, lattice]).astype(np.float32))

    assert found_sets(snapshot, find_groups(snapshot, 0.25, tmp_path / "a", SCANT)) == {frozenset(range(20))}
    assert not found_sets(snapshot, find_groups(snapshot, 0.25 - 1e-12, tmp_path / "b", SCANT))


@pytest.mark.parametrize(("number", "count"), [(2, 14), (3, 52), (4, 106)])
def test_groups_are_those_of_gadget4s_own_finder(tmp_path, samples, number, count):
    folder = samples / "particles/gadget4-lcdm"
    with (folder / "gadget4_fof_groups.csv").open() as file:
        theirs = {int(row["minParticleId"]): row for row in csv.DictReader(file) if int(row["snapshot"]) == number}
    snapshot = sample_snapshot(tmp_path, folder / f"snapshot_00{number}.hdf5")

    groups = find_groups(snapshot, 0.312528, tmp_path / "members", SCANT)

    measured = measure_groups(snapshot, groups, SCANT)
    assert len(groups.sizes) == len(theirs) == count
    for group in range(count):
        ids = snapshot.ids[:][groups.membership[:] == group]
        row = theirs.pop(ids.min())
        assert (len(ids), ids.sum()) == (int(row["GroupLen"]), int(row["sumParticleIds"]))
        assert measured["mass"][group] == pytest.approx(float(row["GroupMass"]) * 1e10, rel=1e-6)
        assert [measured[x][group] * 1000 for x in "xyz"] == pytest.approx([float(row[x]) for x in "xyz"], abs=0.02)


@pytest.mark.parametrize(
    ("name", "box_size", "count", "largest"),
    [
        ("gadget4-lcdm/snapshot_002.hdf5", None, 14, [126, 72, 70, 41, 34]),
        ("gadget4-lcdm/snapshot_003.hdf5", None, 52, [319, 137, 137, 133, 108]),
        ("gadget4-lcdm/snapshot_004.hdf5", None, 106, [777, 398, 331, 328, 320]),
        ("gadget-format1/lcdm_gas_bigendian.dat", 50_000, 0, []),
        ("gadget-format1/snapshot_001", None, 23, [109, 89, 88, 72, 67]),
        ("gadget-format2/test_g2_snap", None, 6, [48, 47, 37, 26, 23]),
    ],
)
def test_real_snapshots_give_their_known_groups(tmp_path, samples, name, box_size, count, largest):
    snapshot = sample_snapshot(tmp_path, samples / "particles" / name, box_size)

    groups = find_groups(snapshot, 0.2 * snapshot.info.mean_spacing, tmp_path / "members", AMPLE)

    assert (len(groups.sizes), groups.sizes[:5].tolist()) == (count, largest)
