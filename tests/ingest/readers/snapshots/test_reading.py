import struct

import h5py
import numpy as np
import pyarrow as pa
import pytest
from astropy import units

from ingest.readers import open_source, read_header
from tapservice.errors import InputError
from tests.ingest.readers.snapshots.writers import random_box, write_gadget, write_hdf5

SPLIT = ["gadget-format2/test_g2_snap.1", "gadget-format2/test_g2_snap.0"]


def read(paths, **options):
    with open_source(paths, **options) as source:
        return source, pa.Table.from_batches(source.batches())


@pytest.mark.parametrize(
    ("names", "count", "box_size", "zred", "sums"),
    [
        (["gadget4-lcdm/snapshot_002.hdf5"], 32768, 50000, 2.02007, (852000166.09, 826249859.29, 763099882.34)),
        (["gadget4-lcdm/snapshot_003.hdf5"], 32768, 50000, 0.99999, (869851603.94, 830599246.97, 740099924.44)),
        (["gadget4-lcdm/snapshot_004.hdf5"], 32768, 50000, 0, (922396488.87, 837053632.21, 697149156.93)),
        (["gadget-format1/lcdm_gas_bigendian.dat"], 32768, None, 10, (838550000.17, 823049999.79, 798449999.84)),
        (["gadget-format1/snapshot_001"], 32768, 15000, 2.94759, (250812006.54, 254353848.12, 260625673.95)),
        (SPLIT, 4096, 3000, 2.6, (6073561.21, 5755387.55, 5833548.73)),
    ],
)
def test_real_snapshots_give_their_dark_matter(samples, names, count, box_size, zred, sums):
    paths = [samples / "particles" / name for name in names]

    source, table = read(paths)

    assert source.row_count == len(set(table[source.roles["id"]].to_pylist())) == count
    assert (source.run.box_size, source.run.length_unit) == (box_size, "kpc/'littleh'" if box_size else "")
    assert read_header(paths[0]).zred == pytest.approx(zred, abs=1e-5)
    assert [table[source.roles[x]].to_numpy().sum(dtype=float) for x in "xyz"] == pytest.approx(sums, abs=0.01)


def test_gas_and_stars_have_the_blocks_that_cover_them(samples):
    paths = [samples / "particles" / name for name in SPLIT]
    stored = paths[1].read_bytes()
    masses = np.frombuffer(stored, "<f4", 1994 + 39, stored.index(b"MASS") + 16)

    (_, gas), (_, stars), (_, dark) = (read(paths, part=f"PartType{kind}") for kind in (0, 4, 1))

    assert (len(gas), len(stars)) == (4039, 57)
    assert gas["MASS"].to_pylist()[:1994] + stars["MASS"].to_pylist()[:39] == masses.tolist()
    assert set(gas.column_names) - set(stars.column_names) == {
        "U",
        "RHO",
        "NHP",
        "NHEP",
        "NHEQ",
        "NH",
        "NHE",
        "HSML",
        "SFR",
    }
    assert "MASS" not in dark.column_names


@pytest.mark.parametrize("labels", [False, True], ids=["format 1", "format 2"])
@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("size", [4, 8])
def test_binary_files_keep_their_digits_in_any_byte_order_and_precision(tmp_path, labels, order, size):
    box = random_box()

    _, table = read([write_gadget(tmp_path / "snap_007", box, labels=labels, order=order, size=size)])

    assert table["POS_2"].to_pylist() == (box.positions[:, 2] * 1000).astype(f"f{size}").tolist()
    assert table["VEL_0"].to_pylist() == (box.velocities[:, 0] * 2).astype(f"f{size}").tolist()
    assert table["ID"].to_pylist() == box.ids.tolist()
    assert set(table["snapnum"].to_pylist()) == {7}


@pytest.mark.parametrize(("code", "unit"), [("gadget2", "kpc/'littleh'"), ("arepo", "kpc/'littleh'"), ("swift", "Mpc")])
def test_hdf5_columns_keep_their_own_units(tmp_path, code, unit):
    source, _ = read([write_hdf5(tmp_path / "snap_001.hdf5", random_box(), code)])

    found = {column.name: column.unit for column in source.columns}
    assert (found["Coordinates_0"], found["Velocities_2"], source.run.length_unit) == (unit, "km/s", unit)
    if code == "swift":
        assert units.Unit(found["Masses"], format="vounit").to("solMass") == pytest.approx(1e10)


@pytest.mark.parametrize(
    ("name", "snapnum"),
    [
        ("snapshot_004.hdf5", 4),
        ("snap_028_z000p000.hdf5", 28),
        ("flamingo_0077.hdf5", 77),
        ("snap12.0.hdf5", 12),
        ("L100N256.hdf5", None),
        ("snap_z0.5.hdf5", None),
    ],
)
def test_a_name_gives_the_snapshots_number_only_where_it_plainly_is_one(tmp_path, name, snapnum):
    assert read_header(write_hdf5(tmp_path / name, random_box())).snapnum == snapnum


@pytest.mark.parametrize("write", [write_gadget, lambda *both: write_gadget(*both, labels=True), write_hdf5])
def test_a_file_that_is_cut_anywhere_is_refused_by_name(tmp_path, write):
    path = write(tmp_path / "snapshot_001", random_box(20))
    whole = path.read_bytes()
    for length in range(12, len(whole), 4 if len(whole) < 2000 else 397):
        path.write_bytes(whole[:length])
        # Format 2 may have any set of blocks, so a cut between two of them gives a note.
        if whole[length + 4 : length + 8] in (b"VEL ", b"ID  ") and whole[length] == 8:
            assert "they are cut short" in read([path])[0].notes[0]
            continue

        with pytest.raises(InputError, match=r"snapshot_001 is a damaged"):
            read([path])


def test_a_header_that_counts_other_particles_than_the_blocks_hold_is_refused(tmp_path):
    path = write_gadget(tmp_path / "snapshot_001", random_box(500))
    path.write_bytes(path.read_bytes().replace(struct.pack("<i", 500), struct.pack("<i", 499), 1))

    with pytest.raises(InputError, match="POS block has 6000 bytes for 499 particles"):
        read([path])


def test_a_virtual_file_whose_source_is_missing_is_refused_rather_than_read_as_zeros(tmp_path):
    box = random_box()
    source, virtual = (write_hdf5(tmp_path / name, box, "swift") for name in ("run_0001.0.hdf5", "run_0001.hdf5"))
    layout = h5py.VirtualLayout((500, 3), "f8")
    layout[:] = h5py.VirtualSource(source.name, "PartType1/Coordinates", (500, 3))
    with h5py.File(virtual, "r+") as file:
        del file["PartType1/Coordinates"]
        file.create_virtual_dataset("PartType1/Coordinates", layout)
    assert read([virtual])[1]["Coordinates_1"].to_numpy() == pytest.approx(box.positions[:, 1] / 0.7)
    source.unlink()

    with pytest.raises(InputError, match=r"run_0001\.0\.hdf5, which is missing"):
        read([virtual])


def test_arepos_tracers_have_no_positions_and_do_not_make_a_snapshot_damaged(tmp_path):
    path = write_hdf5(tmp_path / "snap_099.hdf5", random_box())
    with h5py.File(path, "r+") as file:
        file["Header"].attrs.update(dict.fromkeys(["NumPart_ThisFile", "NumPart_Total"], (0, 500, 0, 3, 0, 0)))
        file["PartType3/TracerID"] = np.array([7, 8, 2**62 + 1], "u8")

    assert len(read([path])[1]) == 500
    assert read([path], part="PartType3")[1]["TracerID"].to_pylist() == [7, 8, 2**62 + 1]


def test_ingested_snapshots_can_be_searched_across_a_corner(cosmotap, query, samples):
    paths = sorted((samples / "particles/gadget4-lcdm").glob("snapshot_00[34].hdf5"))
    with h5py.File(paths[1]) as file:
        offsets = (file["PartType1/Coordinates"][:].astype(float) + 25000) % 50000 - 25000
        expected = file["PartType1/ParticleIDs"][:][np.linalg.norm(offsets, axis=1) <= 9000]

    cosmotap("ingest", "rawsnap.dark", *paths)

    found = query(
        "SELECT ParticleIDs FROM rawsnap.dark WHERE snapnum = sim_snapnum('rawsnap', 0) "
        "AND sim_in_sphere(Coordinates_0, Coordinates_1, Coordinates_2, 0, 0, 0, 9000) = 1"
    )
    assert len(expected) > 100
    assert sorted(found["ParticleIDs"].to_pylist()) == sorted(expected)
