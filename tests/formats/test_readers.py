import base64
import datetime
import gzip
import io
import subprocess
from dataclasses import replace
from decimal import Decimal

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy import units
from astropy.io import fits
from astropy.table import MaskedColumn, Table

from tapservice import metadata
from tapservice.errors import InputError, LimitError
from tapservice.formats.params import PeriodicBox, column_params, periodic_box
from tapservice.formats.readers import read_table, votable
from tapservice.formats.rows import Result
from tapservice.formats.writers import find_format
from tapservice.metadata import Column, DataType
from tests.formats.tables import ARRAYS, SCALARS, collect, random_table, written

OURS = ["votable", "votable/td", "votable_gzip", "fits", "parquet", "arrow", "arrows", "ecsv", "hdf5"]
BY_ASTROPY = {
    "tabledata": {"format": "votable"},
    "binary": {"format": "votable", "tabledata_format": "binary"},
    "binary2": {"format": "votable", "tabledata_format": "binary2"},
    "fits": {"format": "fits"},
    "ecsv": {"format": "ascii.ecsv"},
    "hdf5": {"format": "hdf5", "path": "halos", "serialize_meta": True},
}
INTEGER = '<FIELD name="n" datatype="int"/>'


@pytest.fixture
def path(tmp_path):
    return tmp_path / "file"


@pytest.fixture
def read(path):
    """Read the given bytes, or what is at `path` already."""
    opened = []

    def read(data=None, **options):
        if data is not None:
            path.write_bytes(data)
        opened.append(read_table(path, label="upload", **options))
        return opened[-1]

    yield read
    for rows in opened:
        rows.close()


def values(rows):
    return collect(rows).to_pydict()


def document(fields, data, prologue=""):
    return f"{prologue}<VOTABLE><RESOURCE><TABLE>{fields}<DATA>{data}</DATA></TABLE></RESOURCE></VOTABLE>".encode()


def tabledata(*rows):
    cells = ("".join(f"<TD>{cell}</TD>" for cell in row) for row in rows)
    return f"<TABLEDATA>{''.join(f'<TR>{row}</TR>' for row in cells)}</TABLEDATA>"


def stream(*pieces):
    text = "\n".join(base64.b64encode(piece).decode() for piece in pieces)
    return f'<BINARY><STREAM encoding="base64">{text}</STREAM></BINARY>'


def without_empty_arrays(columns):
    """FITS and HDF5 store a NULL array as an array of NULLs."""

    def cell(value):
        return None if isinstance(value, list) and all(each is None for each in value) else value

    return {name: list(map(cell, cells)) for name, cells in columns.items()}


@pytest.mark.parametrize("name", OURS)
@pytest.mark.parametrize("count", [0, 120])
def test_our_own_results_are_read_back_whole_and_more_than_once(read, name, count, monkeypatch):
    monkeypatch.setattr(votable, "_CHUNK_BYTES", 1001)  # rows straddle the chunks
    columns = SCALARS + ARRAYS
    table = random_table(columns, count)

    rows = read(written(name, columns, table, overflowed=True))

    assert without_empty_arrays(values(rows)) == without_empty_arrays(values(rows)) == table.to_pydict()
    assert rows.row_count == count
    assert ("row limit" in "".join(rows.notes)) == (name != "ecsv")
    for found, column in zip(rows.columns, columns, strict=True):
        description = column.description.encode("unicode_escape").decode() if name == "fits" else column.description
        only_ascii = column.ascii or (column.type is DataType.TEXT and not count)
        assert found == replace(column, description=description, ascii=only_ascii)


@pytest.mark.parametrize("kind", BY_ASTROPY)
def test_every_value_of_an_astropy_table_arrives(read, path, kind):
    expected = {
        "flag": [True, False],
        "byte": [255, 0],
        "r": [1.5, None],
        "R": [9007199254740993, None],
        "ascii": ["a b", "c"],
        "vel": [[1, 2, 3], [4, 5, 6]],
        "bits": [[True, False, True], [False, False, True]],
    }
    table = Table(expected | {"byte": np.uint8([255, 0]), "r": [1.5, np.nan], "vel": np.float32(expected["vel"])})
    table["R"] = MaskedColumn([9007199254740993, 0], mask=[False, True])
    table["vel"].unit, table["vel"].description = units.km / units.s, "Velocity"
    if kind != "fits":
        table["é"] = expected["é"] = ["é", "暗"]
    if kind == "binary":  # which astropy cannot give a NULL integer
        table["R"] = expected["R"] = [9007199254740993, 0]
    table.write(path, **BY_ASTROPY[kind])

    rows = read()

    columns = {column.name: column for column in rows.columns}
    assert values(rows) == expected
    assert (columns["vel"].unit, columns["vel"].description, columns["vel"].arraysize) == ("km/s", "Velocity", "3")
    assert [name for name, column in columns.items() if column.ascii] == ["ascii"]


def test_what_stilts_writes_is_read_exactly(read, stilts, tmp_path):
    columns = SCALARS[3:7] + ARRAYS[:3]  # in BINARY, STILTS takes the lowest scalar integer for NULL
    table = random_table(columns, 40, nulls=0)
    (tmp_path / "in.vot").write_bytes(written("votable", columns, table))
    formats = ["votable", "votable-binary-inline", "votable-binary2-inline", "fits-var"]

    runs = [
        subprocess.Popen([stilts, "tcopy", tmp_path / "in.vot", "-", f"ofmt={name}"], stdout=subprocess.PIPE)
        for name in formats
    ]

    assert [values(read(run.communicate(timeout=120)[0])) for run in runs] == [table.to_pydict()] * len(formats)


@pytest.mark.parametrize("kind", ["fits", "hdf5", "ecsv"])
def test_unsigned_integers_widen_and_those_too_large_are_refused(read, path, kind):
    table = Table({"a": np.uint16([65535]), "b": np.uint32([2**32 - 1]), "c": np.uint64([2**63 - 1])})
    table.write(path, **BY_ASTROPY[kind])
    assert values(read()) == {"a": [65535], "b": [2**32 - 1], "c": [2**63 - 1]}

    Table({"c": np.uint64([2**63])}).write(path, overwrite=True, **BY_ASTROPY[kind])
    with pytest.raises(InputError, match=r"upload: .*9223372036854775808"):
        read()


@pytest.mark.parametrize("name", OURS)
def test_a_file_cut_anywhere_is_an_error_and_never_a_short_table(read, name):
    table = random_table(SCALARS + ARRAYS, 30)
    data = written(name, SCALARS + ARRAYS, table)
    refused = 0

    for end in np.random.default_rng(3).integers(20, len(data), 40):
        if name == "ecsv" and data[end - 1] == ord("\n"):
            continue  # ECSV has no mark at its end
        try:
            assert read(data[:end]).row_count == 30, "only padding may be missing"
        except InputError as error:
            refused += str(error).startswith("upload")

    assert refused > 25


def arrow_stream_of(*dictionaries):
    """Write one batch for each dictionary, with its first entry and a NULL."""
    table = pa.table(
        {"kind": pa.chunked_array(pa.DictionaryArray.from_arrays([0, None], each) for each in dictionaries)}
    )
    options = pa.ipc.IpcWriteOptions(compression="zstd")
    with pa.ipc.new_stream(sink := pa.BufferOutputStream(), table.schema, options=options) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()


def test_an_arrow_stream_needs_its_end_and_may_be_compressed_or_hold_dictionaries(read):
    data = arrow_stream_of(pa.array(["a"]), pa.array(["b"]))
    file = pa.BufferReader(data)
    ends = [file.tell() for _ in pa.ipc.MessageReader.open_stream(file)]

    assert values(read(data)) == {"kind": ["a", None, "b", None]}
    assert len(ends) == 5  # the schema, and a dictionary before each batch
    for damaged in (*(data[:end] for end in ends), data + data):
        with pytest.raises(InputError, match="cut off or damaged"):
            read(damaged)


def test_an_arrow_dictionary_may_hold_views_or_decimals_but_no_arrays(read):
    assert values(read(arrow_stream_of(pa.array(["a"], pa.string_view())))) == {"kind": ["a", None]}
    assert values(read(arrow_stream_of(pa.array([Decimal("1.5")])))) == {"kind": [1.5, None]}
    with pytest.raises(InputError, match="the column kind holds values of the type dictionary"):
        read(arrow_stream_of(pa.array([[1.5]])))


@pytest.mark.parametrize("name", OURS[:-1])
def test_garbled_bytes_give_a_table_or_a_clear_error(read, name):
    data = np.frombuffer(written(name, SCALARS + ARRAYS, random_table(SCALARS + ARRAYS, 20)), np.uint8)
    rng = np.random.default_rng(5)
    messages = []

    for _ in range(60):
        garbled = data.copy()
        garbled[rng.integers(12, len(data), 3)] = rng.integers(0, 128, 3)
        try:
            collect(read(garbled.tobytes(), max_bytes=10**7)).validate(full=True)
        except (InputError, LimitError) as error:
            messages.append(str(error))

    assert messages
    assert all(message.startswith("upload") for message in messages)


def test_the_limit_holds_for_the_unpacked_size(read, path):
    with pytest.raises(LimitError, match=r"upload: .*limit of 1 MB"):
        read(gzip.compress(b"<VOTABLE>" + b" " * 2**21), max_bytes=10**6)

    with pytest.raises(LimitError):
        read(document(INTEGER.replace("/>", ' arraysize="999999999"/>'), tabledata([""])), max_bytes=2**20)

    repeated = pa.DictionaryArray.from_arrays(np.zeros(2000, np.int32), ["x" * 100_000])
    pq.write_table(pa.table({"text": repeated}), path, store_schema=False)
    with pytest.raises(LimitError):
        read(max_bytes=2**20)

    with h5py.File(path, "w") as file:
        file.create_dataset("x", (10**12,), "f8", chunks=(1000,))
    with pytest.raises(LimitError):
        read(max_bytes=2**20)


def test_anything_else_is_read_as_delimited_text(read):
    assert values(read(gzip.compress(b"PAR1,b\n1,x\n"))) == {"PAR1": [1], "b": ["x"]}


def test_a_field_is_known_by_its_name_and_keeps_its_metadata(read):
    fields = (
        '<FIELD name="Mvir" ID="c1" datatype="float" unit="Msun/h"/><FIELD ID="c2" datatype="short" unit="furlong">'
        '<VALUES null="-1"/></FIELD><FIELD name="Mvir" datatype="char" arraysize="19" xtype="timestamp"/>'
    )

    rows = read(document(fields, tabledata(["+1.5", "0x10", "2020-01-01"], ["NaN", " -1 ", ""])))

    assert values(rows) == {"Mvir_1": [1.5, None], "c2": [16, None], "Mvir_2": ["2020-01-01", None]}
    assert [(each.unit, each.xtype) for each in rows.columns] == [
        ("solMass/'littleh'", ""),
        ("furlong", ""),
        ("", "timestamp"),
    ]


def test_padding_in_mid_stream_loses_no_rows(read):
    assert values(read(document(INTEGER, stream(b"\0\0\0\1", b"\0\0\0\2")))) == {"n": [1, 2]}


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (document(INTEGER, tabledata([1], ["x"], [3])), "row 2 has 'x' in the column n"),
        (document(INTEGER, tabledata([2**31])), "row 1 has '2147483648'"),
        (document(INTEGER.replace("int", "float"), tabledata(["1e50"])), "row 1 has '1e50'"),
        (document(INTEGER, tabledata([1], [2, 3])), "has 2 cells, but there are 1 FIELDs"),
        (document(INTEGER.replace("/>", ' arraysize="3"/>'), tabledata(["1 2"])), "size 3, but one has 2"),
        (document(INTEGER, stream(b"\0\0\0\1\0\0")), "STREAM ends inside row 2"),
        (document(INTEGER, tabledata([1])).replace(b"<TABLE>", b'<TABLE nrows="2">'), "declares 2 rows but has 1"),
        (document(INTEGER.replace("int", "floatComplex"), ""), "column n holds values of the datatype 'floatComplex'"),
        (document(INTEGER, '<BINARY><STREAM href="rows.bin"/></BINARY>'), "never opened"),
        (document(INTEGER, tabledata(["&e;"]), '<!DOCTYPE VOTABLE [<!ENTITY e "1">]>'), "XML entities"),
        (document(INTEGER, tabledata(["&e;"]), '<!DOCTYPE VOTABLE SYSTEM "entities.dtd">'), "XML entities"),
        (b'<VOTABLE><INFO name="QUERY_STATUS" value="ERROR">Too slow</INFO></VOTABLE>', r"failed \(Too slow\)"),
        (document(INTEGER, "<TABLEDATA>" + ("<a>" * 999 + "<TR><TD/></TR>") * 11), "too many elements"),
        (b"<VOTABLE/>", "holds no table"),
        (b"<html><body>Sign in</body></html>", "not a VOTable"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_faulty_votable_is_refused_with_the_reason(read, data, message):
    with pytest.raises(InputError, match=f"^upload.*{message}"):
        read(data)


def test_fits_scaling_nulls_and_varying_arrays(read):
    unit = fits.BinTableHDU.from_columns(
        [
            fits.Column("scaled", "I", null=-1, array=[3, -1]),
            fits.Column("signed", "B", array=[0, 255]),
            fits.Column("varying", "PJ()", array=[[1, 2], []]),
            fits.Column("bits", "3X", array=np.array([[1, 0, 1], [0, 0, 1]], bool)),
        ]
    )
    unit.header["OLDSCAL1"], unit.header["OLDZERO1"], unit.header["OLDZERO2"] = 0.5, 10, -128
    file = io.BytesIO()
    unit.writeto(file)
    data = file.getvalue()
    for key in (b"SCAL1", b"ZERO1", b"ZERO2"):  # astropy would apply these to the values
        data = data.replace(b"OLD" + key, b"T" + key + b"  ")

    assert values(read(data)) == {
        "scaled": [11.5, None],
        "signed": [-128, 127],
        "varying": [[1, 2], []],
        "bits": [[True, False, True], [False, False, True]],
    }


def test_a_masked_unsigned_integer_from_astropy_is_null_in_fits(read, path):
    kinds = ["u1", "u2", "u4", "u8"]
    Table({kind: MaskedColumn([1, 2], mask=[False, True], dtype=kind) for kind in kinds}).write(path, format="fits")

    assert values(read()) == {kind: [1, None] for kind in kinds}


def test_part_picks_a_fits_ascii_table_by_name_or_number(read, path):
    columns = [
        fits.Column("id", "I18", null="-9", array=[9007199254740993, -9]),
        fits.Column("mass", "D25.17", array=[0.1, 2e30]),
        fits.Column("name", "A5", array=["ab", "c d"]),
    ]
    first = fits.table_to_hdu(Table({"a": [1]}))
    fits.HDUList([fits.PrimaryHDU(np.zeros(5)), first, fits.TableHDU.from_columns(columns, name="HALOS")]).writeto(path)

    expected = {"id": [9007199254740993, None], "mass": [0.1, 2e30], "name": ["ab", "c d"]}
    assert values(read(part="halos")) == values(read(part="2")) == expected
    assert "Only the first of these tables was read: 1, HALOS" in read().notes[0]
    with pytest.raises(InputError, match=r"no table 'x'\. Choose one of 1, HALOS"):
        read(part="x")


def test_parquet_types_become_ours_without_loss(read, path):
    table = {
        "kind": pa.array(["a", None]).dictionary_encode(),
        "when": pa.array([datetime.datetime(2020, 1, 2, 3, tzinfo=datetime.UTC), None], pa.timestamp("ms", "+02:00")),
        "day": [datetime.date(2020, 1, 2), None],
        "price": [Decimal("0.30"), None],
        "pos": [[1.0, 2.0], None],
        "ragged": [[1], [2, 3]],
        "nothing": [None, None],
    }
    header = "datatype:\n- {name: pos, unit: Mpc / littleh, datatype: float64}"
    pq.write_table(pa.table(table, metadata={"table_meta_yaml": header}), path)

    rows = read()

    converted = {"kind": ["a", None], "when": ["2020-01-02T03:00:00.000", None], "day": ["2020-01-02", None]}
    assert values(rows) == table | converted | {"price": [0.3, None]}
    assert [(each.arraysize, each.unit) for each in rows.columns[4:6]] == [("2", "Mpc/'littleh'"), ("*", "")]


def test_an_hdf5_group_is_a_table_and_one_of_several_must_be_picked(read, path):
    with h5py.File(path, "w") as file:
        file["Halos/Pos"] = np.arange(6, dtype=">f4").reshape(2, 3)
        file["Halos/Pos"].attrs["Units"] = "kpc/h"
        file["Halos/Name"] = ["é", "b"]
        file["Halos/Bins"] = np.arange(7)
        file["Stars/id"] = [1]

    rows = read(part="/Halos")

    assert values(rows) == {"Name": ["é", "b"], "Pos": [[0, 1, 2], [3, 4, 5]]}
    assert rows.columns[1].unit == "kpc/'littleh'"
    assert "left out, since they do not have 2 rows: /Halos/Bins" in rows.notes[0]
    with pytest.raises(InputError, match="several tables: Halos, Stars"):
        read()


def test_hdf5_never_opens_another_file(read, path, tmp_path):
    with h5py.File(tmp_path / "other.h5", "w") as other:
        other["secret"] = [7]
    with h5py.File(path, "w") as file:
        file["linked/id"] = [1]
        file["linked/secret"] = h5py.ExternalLink(other_path := str(tmp_path / "other.h5"), "secret")
        file.create_dataset("raw/bytes", (8,), "u1", external=[(other_path, 0, 8)])
        layout = h5py.VirtualLayout((1,), "i8")
        layout[:] = h5py.VirtualSource(other_path, "secret", (1,))
        file.create_virtual_dataset("virtual/secret", layout)

    assert values(read(part="linked")) == {"id": [1]}
    for part in ("raw", "virtual"):
        with pytest.raises(InputError, match="stored in other files"):
            read(part=part)


@pytest.mark.parametrize("format", ["csv", "votable", "fits", "parquet", "arrow", "ecsv", "hdf5"])
def test_a_units_spelling_says_whether_its_column_is_comoving(read, format):
    spelt = {"physical": "pkpc", "comoving": "ckpc/h", "unknown": "kpc"}
    if format == "csv":
        content = f"{','.join(spelt)}\n{','.join(spelt.values())}\n1,2,3\n".encode()
    else:
        columns = tuple(Column(name, DataType.DOUBLE, unit) for name, unit in spelt.items())
        content = b"".join(find_format(format).write(Result(columns, [])))

    found = [(column.unit, column.a_exponent) for column in read(content).columns]

    assert found == [("kpc", 0), ("kpc/'littleh'", 1), ("kpc", None)]


@pytest.mark.parametrize("format", OURS)
def test_a_result_keeps_its_box_and_its_powers_of_the_scale_factor(read, format):
    powers = {"x": 1, "y's": 1, 'ζ "z"': 1, "v": 0.5, "id": None} | {f"radius{number}": 0 for number in range(30)}
    columns = tuple(Column(name, DataType.DOUBLE, "Mpc", a_exponent=power) for name, power in powers.items())
    layout = metadata.Table("", "", (), roles=dict(zip("xyz", powers, strict=False)), box_size=62.5)
    result = Result(columns, [], params=column_params(columns, layout))

    back = read(b"".join(find_format(format).write(result)))

    kept = {column.name: column.a_exponent for column in back.columns if column.name in powers}
    assert kept == {name: power for name, power in powers.items() if format != "fits" or name.isascii()}
    assert periodic_box(back.params) == PeriodicBox(size=62.5, unit="Mpc", positions=("x", "y's", 'ζ "z"'))
