"""Arrays of records and HDF5 datasets give the same columns as numpy and h5py do, however they are sliced."""

from contextlib import ExitStack

import h5py
import numpy as np
import pyarrow as pa
import pytest

from ingest.readers.arrays import ArrayField, FileArrays, array_source
from ingest.readers.base import Header, Request
from ingest.readers.hdf5 import dataset_arrays, datasets_in, open_file
from ingest.readers.records import compound_arrays, record_arrays, split_records
from tapservice.errors import InputError
from tapservice.formats.text.options import DEFAULT_OPTIONS

ROWS = 20_011
MEMBERS = [("id", "u8"), ("pos", "f4", 3), ("mass", "f4"), ("tag", "S3"), ("flag", "u1"), ("tensor", "f8", (2, 3))]


def synthetic_records(order="=", align=False):
    records = np.zeros(ROWS, np.dtype(MEMBERS, align=align).newbyteorder(order))
    for name in ("id", "pos", "mass", "flag", "tensor"):
        records[name] = np.random.default_rng(len(name)).uniform(0, 200, records[name].shape)
    records["pos"][::7, 1] = np.nan
    return records


def table_of(header, arrays, memory_mb=1):
    request = Request(None, DEFAULT_OPTIONS, memory_mb, None, ExitStack())
    return pa.Table.from_batches(array_source([header], [arrays], request, lambda column: column).batches())


def assert_same(table, records):
    assert table.num_columns == 12
    for name in ("id", "mass", "flag"):
        np.testing.assert_array_equal(table[name], records[name])
    for axis in range(3):
        np.testing.assert_array_equal(table[f"pos_{axis}"], records["pos"][:, axis])
    np.testing.assert_array_equal(table["tensor_5"], records["tensor"][:, 1, 2])
    np.testing.assert_array_equal(table["tensor_1"], records["tensor"][:, 0, 1])
    assert table["pos_1"].null_count == len(records[::7])


@pytest.mark.parametrize(("order", "align", "memory_mb"), [("<", False, 1), (">", True, 1024)])
def test_binary_records_are_split_into_columns(tmp_path, order, align, memory_mb):
    records, header = synthetic_records(order, align), Header(tmp_path / "records", "test")
    header.path.write_bytes(b"heading" + records.tobytes())

    assert_same(table_of(header, record_arrays(header, records.dtype, ROWS, offset=7), memory_mb), records)
    np.testing.assert_array_equal(split_records(records[::2], ["tensor"])["tensor"], records["tensor"][::2])


def test_more_records_than_the_file_holds_are_refused(tmp_path):
    records, header = synthetic_records(), Header(tmp_path / "records", "test")
    records.tofile(header.path)

    with pytest.raises(InputError, match=r"damaged.*20,012 records of 76 bytes"):
        record_arrays(header, records.dtype, ROWS + 1)


@pytest.mark.parametrize("chunk", [None, 300, 9000])
def test_slices_that_cross_chunks_give_every_row_once(tmp_path, chunk):
    records, header = synthetic_records(">"), Header(tmp_path / "records.hdf5", "test")
    with h5py.File(header.path, "w") as file:
        file.create_dataset("compound", data=records, chunks=chunk and (chunk,))
        for name in records.dtype.names:
            shape = chunk and (chunk, *records[name].shape[1:])
            file.create_dataset(f"group/{name}", data=records[name], chunks=shape, compression=chunk and "lzf")

    with open_file(header) as root:
        both = compound_arrays(header, root["compound"]), dataset_arrays(header, datasets_in(root["group"]), ROWS)

    for arrays in both:
        assert_same(table_of(header, arrays), records)
        assert "tag" in arrays.notes[0]


def test_masked_values_and_nan_are_null(tmp_path):
    values = np.ma.masked_equal([[1.0, np.nan], [-99, 4], [5, 6]], -99)
    flags = np.ma.array([True, False, True], mask=[False, False, True])
    fields = [ArrayField("v", values.dtype, 2), ArrayField("flag", flags.dtype)]

    table = table_of(Header(tmp_path, "test"), FileArrays(3, fields, lambda _: iter([{"v": values, "flag": flags}])))

    assert table.to_pydict() == {"v_0": [1, None, 5], "v_1": [None, 4, 6], "flag": [1, 0, None]}
