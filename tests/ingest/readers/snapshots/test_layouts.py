"""Snapshots whose layout differs from the usual one, and files that stand beside snapshots."""

import h5py
import numpy as np
import pytest

from ingest.analysis.inputs import open_inputs
from ingest.readers import UnknownFormatError, read_header
from tapservice.errors import InputError
from tests.ingest.readers.loading import load
from tests.ingest.readers.snapshots import variants
from tests.ingest.readers.snapshots.variants import classic_header, edited_hdf5, info_block, write_records
from tests.ingest.readers.snapshots.writers import random_box, write_gadget, write_hdf5

BOX = random_box(90)


def analysed(*paths):
    inputs = open_inputs(paths)
    (snapshot,) = inputs.snapshots.values()
    batches = list(snapshot.batches(64))
    return inputs, {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}


@pytest.mark.parametrize(("types", "order"), [(2, "<"), (3, ">"), (7, "<")])
@pytest.mark.parametrize("labels", [False, True], ids=["format 1", "format 2"])
@pytest.mark.parametrize("stored", ["f4", "u4", "u8"])
def test_gadget4s_binary_files_give_positions_from_floats_or_integers(tmp_path, types, order, labels, stored):
    integers = stored != "f4"
    positions = BOX.positions * (256.0 ** int(stored[1]) / BOX.side if integers else 1)
    blocks = {
        "HEAD": variants.gadget4_header(BOX, types, order),
        "IPOS" if integers else "POS": positions.astype(stored),
        "VEL": (BOX.velocities * 2).astype("f4"),
        "ID": BOX.ids.astype("u8"),
    }
    path = write_records(tmp_path / "snapshot_005", blocks, labels=labels, order=order)

    inputs, particles = analysed(path)

    assert load(path)[1]["POS_1"].to_numpy() == pytest.approx(BOX.positions[:, 1], rel=1e-6)
    assert particles["positions"] == pytest.approx(BOX.positions, rel=1e-6)
    assert particles["velocities"] == pytest.approx(BOX.velocities, rel=1e-6)
    assert "states no units" in inputs.notes[0]


def test_binary_velocities_of_half_precision_are_left_out_with_a_note(tmp_path):
    blocks = {"HEAD": variants.gadget4_header(BOX, 2), "POS": BOX.positions, "VEL": BOX.velocities.astype("f2")}

    source, rows = load(write_records(tmp_path / "snapshot_005", blocks | {"ID": BOX.ids}, labels=False))

    assert ("VEL_0" in rows.column_names, rows["ID"].to_pylist()) == (False, BOX.ids.tolist())
    assert "half precision" in source.notes[0]


@pytest.mark.parametrize("size", [4, 8, 16])
def test_integer_coordinates_of_any_size_span_the_box(tmp_path, size):
    path = edited_hdf5(tmp_path / "snapshot_005.hdf5", BOX, datasets={"PartType1/Coordinates": None})
    stored = b"".join(int(x * 256**size).to_bytes(size, "little") for x in (BOX.positions / BOX.side).ravel())
    kind = h5py.h5t.STD_U32LE.copy()
    kind.set_precision(8 * size)
    with h5py.File(path, "r+") as file:
        dataset = h5py.h5d.create(file["PartType1"].id, b"IntCoordinates", kind, h5py.h5s.create_simple((90, 3)))
        dataset.write(h5py.h5s.ALL, h5py.h5s.ALL, np.frombuffer(stored, f"V{size}").reshape(90, 3), kind)

    assert load(path)[1]["Coordinates_2"].to_numpy() == pytest.approx(BOX.positions[:, 2] * 1000, rel=1e-6)
    assert analysed(path)[1]["positions"] == pytest.approx(BOX.positions, rel=1e-6)


def test_an_info_block_says_which_types_a_block_covers_and_what_it_holds(tmp_path):
    elements, hosts = np.arange(4 * 5, dtype="f8").reshape(4, 5), np.array([-1, 7], "i4")
    blocks = {
        "HEAD": classic_header((2, 0, 0, 0, 2, 0), masses=(1, 0, 0, 0, 2, 0)),
        "INFO": info_block(("Zs", "DOUBLEN", 5, (0, 4)), ("HOST", "LONG", 1, (4,))),
        "POS": np.ones((4, 3), "f4"),
        "Zs": elements,
        "HOST": hosts,
    }
    path = write_records(tmp_path / "snap_001", blocks)

    (source, gas), (_, stars) = load(path, part="PartType0"), load(path, part="PartType4")

    assert (gas["Zs_4"].to_pylist(), stars["Zs_4"].to_pylist()) == ([4, 9], [14, 19])
    assert (stars["HOST"].to_pylist(), "HOST" in gas.column_names) == ([-1, 7], False)
    assert any("no VEL or ID block" in note for note in source.notes)


def test_an_unknown_block_of_gas_and_dark_matter_is_not_taken_for_doubles_of_the_gas(tmp_path):
    header = classic_header((4, 4, 0, 0, 0, 0), masses=(1, 2, 0, 0, 0, 0))
    blocks = {"HEAD": header, "POS": np.ones((8, 3), "f4"), "U": np.ones(4, "f4"), "BOTH": np.ones(8, "f4")}

    source, gas = load(write_records(tmp_path / "snap_001", blocks), part="PartType0")

    assert "BOTH" not in gas.column_names
    assert "These cannot be read as columns: BOTH." in source.notes


def test_labelled_blocks_with_another_header_are_not_called_a_damaged_snapshot(tmp_path):
    with pytest.raises(UnknownFormatError):
        read_header(write_records(tmp_path / "other_001", {"HEAD": bytes(44), "DATA": np.ones(5)}))


def test_a_type_that_one_chunk_counts_and_lacks_is_refused(tmp_path):
    counts = {"NumPart_ThisFile": [2, 45, 0, 0, 0, 0], "NumPart_Total": [4, 90, 0, 0, 0, 0]}
    paths = [
        edited_hdf5(tmp_path / f"snap_001.{n}.hdf5", part, "arepo", {"Header": counts}, {"PartType0/Masses": masses})
        for n, (part, masses) in enumerate(zip(BOX.split(45), ([1.0, 2.0], None), strict=True))
    ]

    assert load(*paths)[1].num_rows == 90
    with pytest.raises(InputError, match=r"snap_001\.1\.hdf5 counts 2 particles of type 0, but holds none"):
        load(*paths, part="PartType0")


def test_a_cut_out_that_keeps_the_old_counts_loads_as_its_refusal_advises(tmp_path):
    path = edited_hdf5(tmp_path / "cut.hdf5", BOX, attributes={"Header": {"NumPart_ThisFile": [0, 900, 0, 0, 0, 0]}})

    with pytest.raises(InputError, match=r"variant.*--format hdf5 --part PartType1"):
        load(path)
    assert load(path, format="hdf5", part="PartType1")[1].num_rows == 90


@pytest.mark.parametrize("counted", [0, 90])
@pytest.mark.parametrize("dataset", ["Subhalo/Mass", "SUBFIND/Mass", "Groups/Masses", "PartType1/SubhaloMass"])
def test_a_catalogue_below_a_snapshots_header_loads_as_its_refusal_advises(tmp_path, dataset, counted):
    header, part = {"Header": {"NumPart_ThisFile": [0, counted, 0, 0, 0, 0]}}, dataset.partition("/")[0]
    path = edited_hdf5(tmp_path / "sub_028.hdf5", BOX, "arepo", header, {"PartType1": None, dataset: np.ones(90)})

    with pytest.raises(InputError, match=rf"variant.*--format hdf5 and --part {part}\."):
        load(path)
    assert load(path, format="hdf5", part=part)[1].num_rows == 90


def test_a_type_that_swift_sampled_is_a_fragment(tmp_path):
    header = {"Header": {"SubSampleFractions": np.float32([1, 0.7, 1, 1, 1, 1, 1])}}

    assert "random 70%" in load(edited_hdf5(tmp_path / "snap_0001.hdf5", BOX, "swift", header))[0].fragment


@pytest.mark.parametrize(
    "name", ["snap_512_028", "snap_100Mpc_028.3", "snip_028_z000p101", "snapshot_028_new", "snap28_2", "run_28"]
)
def test_the_number_that_the_code_wrote_is_the_snapshots(tmp_path, name):
    assert read_header(write_gadget(tmp_path / name, BOX)).snapnum == 28


@pytest.mark.parametrize("named", [(0,), (1, 2), (0, 1, 2), (0, 2)], ids=["virtual", "pieces", "all", "mixed"])
def test_swifts_virtual_file_and_its_pieces_give_each_particle_once(tmp_path, named):
    files = variants.write_distributed(tmp_path, BOX)
    paths = [files[n] for n in named]

    assert load(*paths)[1]["ParticleIDs"].to_pylist() == BOX.ids.tolist()
    assert analysed(*paths)[1]["ids"].tolist() == analysed(tmp_path)[1]["ids"].tolist() == BOX.ids.tolist()


def test_a_missing_piece_stops_the_analysis_of_its_folder(tmp_path):
    variants.write_distributed(tmp_path, BOX)[2].unlink()

    with pytest.raises(InputError, match=r"snap_0007\.1\.hdf5"):
        analysed(tmp_path)


@pytest.mark.parametrize(
    "name", ["snapshot-prevmostboundonly_000.hdf5", "bak-snapshot_000.hdf5", "snapshot_ics_000.hdf5"]
)
def test_gadget4s_by_products_are_left_out_of_a_folder_with_a_note(tmp_path, name):
    write_hdf5(tmp_path / "snapshot_000.hdf5", BOX)
    write_hdf5(tmp_path / name, random_box(9))

    inputs, particles = analysed(tmp_path)

    assert len(particles["ids"]) == load(*tmp_path.glob("*.hdf5"))[1].num_rows == 90
    assert any(name in note for note in inputs.notes)


def test_the_indexes_beside_a_snapshot_are_passed_over(tmp_path):
    write_gadget(tmp_path / "snap_144", BOX, labels=True)
    write_records(tmp_path / "snap_144.0.key", {"HEAD": b"\xff" * 256, "KEY": np.arange(9)})
    (tmp_path / "snap_144.key.index").write_bytes(np.int32([1, 0, 8, 0]).tobytes())

    assert len(analysed(tmp_path)[1]["ids"]) == load(*tmp_path.glob("snap_144*"))[1].num_rows == 90


def test_orphans_load_as_a_fragment_when_named_and_cannot_be_analysed(tmp_path):
    path = write_gadget(tmp_path / "snapshot-prevmostboundonly_005", BOX)

    assert "most bound" in load(path)[0].fragment
    with pytest.raises(InputError, match="no whole snapshot"):
        open_inputs([path])


@pytest.mark.parametrize(
    ("attributes", "datasets", "message"),
    [
        ({}, {"PartType1/ParticleIDs": None}, "has no ids for its dark matter"),
        ({}, {"PartType1/ParticleIDs": BOX.ids.astype("u8") + 2**63}, "need ids below 2\\^63"),
        ({"Parameters": {"ComovingIntegrationOn": 0}}, {}, "not from a cosmological run"),
        ({"Header": {"Time": 0.5}}, {}, "time 0.5, which is not the scale factor of its redshift 3"),
        ({"Header": {"BoxSize": [5e4, 5e4, 9e4]}}, {}, "50000 by 50000 by 90000, which is no cube"),
        ({"Config": {"LONG_Y_BITS": 1.0}}, {}, "50000 by 25000 by 50000, which is no cube"),
        ({"Parameters": {"InitialConditions:periodic": np.bytes_("0")}}, {}, "no periodic box"),
        ({"Header": {"SubSampleFractions": [1, 0.7]}}, {}, "no whole snapshot: it holds only a random 70%"),
    ],
)
def test_the_analysis_says_why_it_cannot_use_a_snapshot(tmp_path, attributes, datasets, message):
    path = edited_hdf5(tmp_path / "snap_001.hdf5", BOX, "arepo", attributes, datasets)

    with pytest.raises(InputError, match=message):
        analysed(path)
