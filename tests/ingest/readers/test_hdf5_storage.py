"""Values that an HDF5 file keeps elsewhere, or lacks, are found or reported, and never read as zeros."""

import gzip
import os
import resource

import h5py
import numpy as np
import pytest

from ingest.readers import read_header
from ingest.readers.base import Header
from ingest.readers.hdf5 import dataset_arrays, datasets_in, open_file, open_member
from tapservice.errors import InputError
from tapservice.formats.limits import UNLIMITED
from tapservice.formats.readers import read_table
from tapservice.jobs.upload_parser.messages import ParseRequest
from tapservice.jobs.upload_parser.parent import read_file
from tests.ingest.readers.loading import load

VALUES = [4, 5, 6, 7]
KINDS = ("dataset link", "group link", "virtual", "raw")


def write_piece(path, values=VALUES, name="inner/values"):
    with h5py.File(path, "w") as file:
        file[name] = values


def write_pair(folder, kind):
    """Write a file whose table/values lie in another."""
    main, piece = folder / "main.h5", folder / "piece.h5"
    write_piece(piece)
    with h5py.File(main, "w") as file:
        if kind == "group link":
            file["table"] = h5py.ExternalLink(piece.name, "inner")
            return main, piece
        file["table/id"] = range(4)
        if kind == "dataset link":
            file["table/values"] = h5py.ExternalLink(piece.name, "inner/values")
        elif kind == "virtual":
            layout = h5py.VirtualLayout((4,), "i8")
            layout[:] = h5py.VirtualSource(piece.name, "inner/values", (4,))
            file.create_virtual_dataset("table/values", layout)
        else:
            np.int64(VALUES).tofile(piece)
            file.create_dataset("table/values", (4,), "i8", external=[(str(piece), 0, 32)])
    return main, piece


def as_general_table(path):
    return load(path)[1]["values"].to_pylist()


def as_a_formats_arrays(path):
    header = Header(path, "test")
    with open_file(header) as root:
        datasets = datasets_in(open_member(root, "table"))
        arrays = dataset_arrays(header, datasets, len(datasets["values"]))
    return np.concatenate([values["values"] for values in list(arrays.slices(3))]).tolist()


both_readers = pytest.mark.parametrize("read", [as_general_table, as_a_formats_arrays])


@both_readers
@pytest.mark.parametrize("kind", KINDS)
def test_values_in_another_file_are_read_and_that_file_is_named_if_cut_or_missing(tmp_path, kind, read):
    main, piece = write_pair(tmp_path, kind)

    assert read(main) == VALUES
    piece.write_bytes(piece.read_bytes()[:24])
    with pytest.raises(InputError, match=r"main\.h5.*piece\.h5, which (cannot be read|is cut short)"):
        read(main)
    piece.unlink()
    with pytest.raises(InputError, match=r"main\.h5.*piece\.h5, which is missing"):
        read(main)


@both_readers
@pytest.mark.parametrize("kind", KINDS[:3])
def test_a_target_that_its_file_lacks_is_named(tmp_path, kind, read):
    main, piece = write_pair(tmp_path, kind)
    write_piece(piece, name="other")

    with pytest.raises(InputError, match=r"inner.* in .*piece\.h5, which has no such member"):
        read(main)


@both_readers
@pytest.mark.parametrize("kind", ["virtual", "dataset link"])
def test_a_target_that_is_too_short_is_refused(tmp_path, kind, read):
    main, piece = write_pair(tmp_path, kind)
    write_piece(piece, VALUES[:3])

    with pytest.raises(InputError, match=r"piece\.h5.*too few values|has the shape|piece\.h5.*3 rows"):
        read(main)


@pytest.mark.parametrize("kind", KINDS[:3])
def test_a_linked_file_that_is_named_too_is_read_once(tmp_path, kind):
    main, piece = write_pair(tmp_path, kind)

    assert read_header(main).companions == (piece,)
    assert load(main, piece)[1]["values"].to_pylist() == VALUES


@pytest.mark.parametrize("kind", KINDS)
def test_the_reader_of_uploads_gets_nothing_from_other_files(tmp_path, kind):
    main, _ = write_pair(tmp_path, kind)

    if kind == "dataset link":
        assert [column.name for column in read_table(main, label="upload").columns] == ["id"]
    else:
        with pytest.raises(InputError, match=r"never opened|holds no table"):
            read_table(main, label="upload")


def test_an_upload_of_hdf5_is_refused_before_it_is_opened(tmp_path):
    main, _ = write_pair(tmp_path, "virtual")
    request = ParseRequest(main, "the upload", {}, 10**6, 10**9, UNLIMITED)

    with pytest.raises(InputError, match="HDF5 is not taken"), read_file(request, lambda: None):
        pass


@both_readers
@pytest.mark.parametrize(
    ("shape", "chunks", "message"),
    [
        ((4,), None, "never written"),
        ((10**13,), (1000,), "never written"),
        ((4, 10**11), (1, 1000), "too wide"),
    ],
)
def test_values_that_were_never_written_are_refused(tmp_path, read, shape, chunks, message):
    with h5py.File(path := tmp_path / "main.h5", "w") as file:
        dataset = file.create_dataset("table/values", shape, "i8", chunks=chunks)
        if chunks:
            dataset[(0,) * len(shape)] = 1

    with pytest.raises(InputError, match=message):
        read(path)


@both_readers
def test_a_filter_that_is_not_installed_is_not_called_damage(tmp_path, read):
    with h5py.File(path := tmp_path / "main.h5", "w") as file:
        dataset = file.create_dataset("table/values", (4,), "i8", compression=32004, allow_unknown_filter=True)
        dataset.id.write_direct_chunk((0,), bytes(20))

    with pytest.raises(InputError, match=r"filter LZ4.*hdf5plugin") as refusal:
        read(path)
    assert "damaged" not in str(refusal.value)


def test_a_gzipped_file_is_to_be_unpacked(tmp_path):
    write_piece(plain := tmp_path / "piece.h5")
    (packed := tmp_path / "piece.h5.gz").write_bytes(gzip.compress(plain.read_bytes()))

    with pytest.raises(InputError, match=r"compressed as a whole, with gzip\. Unpack it"):
        load(packed)


@pytest.mark.parametrize("is_compound", [False, True])
def test_a_general_table_may_have_integers_of_six_bytes(tmp_path, is_compound):
    stored, values = h5py.h5t.STD_U64LE.copy(), np.int64([1, 2**47 + 5])
    stored.set_precision(48)
    stored.set_size(6)
    if is_compound:
        member, stored, values = stored, h5py.h5t.create(h5py.h5t.COMPOUND, 6), values.view([("values", "i8")])
        stored.insert(b"values", 0, member)
    with h5py.File(path := tmp_path / "main.h5", "w") as file:
        h5py.h5d.create(file.id, b"values", stored, h5py.h5s.create_simple((2,))).write(
            h5py.h5s.ALL, h5py.h5s.ALL, values
        )

    assert as_general_table(path) == [1, 2**47 + 5]


@both_readers
def test_a_virtual_dataset_may_have_more_files_than_can_be_open_at_once(tmp_path, read):
    layout = h5py.VirtualLayout((120,), "i8")
    for number in range(60):
        write_piece(piece := tmp_path / f"piece{number}.h5", [2 * number + 1, 2 * number + 2])
        layout[2 * number : 2 * number + 2] = h5py.VirtualSource(piece.name, "inner/values", (2,))
    with h5py.File(main := tmp_path / "main.h5", "w") as file:
        file.create_virtual_dataset("table/values", layout)
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    free = [os.open(main, os.O_RDONLY) for _ in range(20)]
    for descriptor in free:
        os.close(descriptor)

    resource.setrlimit(resource.RLIMIT_NOFILE, (max(free) + 1, limits[1]))
    try:
        values = read(main)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)

    assert values == list(range(1, 121))
