import csv
import gzip
import io
import json
import subprocess
import sys
import tracemalloc
import zlib
from dataclasses import replace
from xml.etree import ElementTree

import duckdb
import h5py
import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
import pyvo
from astropy import units
from astropy.cosmology import units as cosmology_units
from astropy.io import fits, votable
from astropy.table import Table
from astroquery.utils.tap.xmlparser.utils import read_http_response

from tapservice.errors import CosmotapError, LimitError
from tapservice.formats.compression import gzip_chunks
from tapservice.formats.rows import Result, arrow_schema
from tapservice.formats.writers import FORMATS, find_format, parquet, votable_error
from tapservice.metadata import Column, DataType, Param
from tests.formats.tables import ARRAYS, SCALARS, random_table, table_of, written

ASTROPY_NAMES = {"votable": "votable", "votable/td": "votable", "fits": "fits", "ecsv": "ascii.ecsv", "hdf5": "hdf5"}
DETAILS = {
    "query": "SELECT *\nFROM t WHERE note <> 'é' AND " + " AND ".join(["label <> 'it''s'"] * 9),
    "params": (Param("h", 0.7), Param("box_size", 1e22, "Mpc/'littleh'"), Param("simulation", "miniMDR1")),
    "warnings": ("This counts across snapshots.",),
}
TEXT = (Column("note", DataType.TEXT),)
ARROW_READERS = {"arrow": pa.ipc.open_file, "arrows": pa.ipc.open_stream}
EVERY_NAME = [each.name for each in FORMATS]


def read_by_astropy(data, name):
    file = io.BytesIO(data)
    return Table.read(h5py.File(file) if name == "hdf5" else file, format=ASTROPY_NAMES[name])


def plain(cell):
    """Return astropy's cell as Python values, with None for all that it has in place of NULL."""
    if np.ndim(cell):
        values = [plain(each) for each in np.ma.ravel(cell)]
        return values if any(each is not None for each in values) else None
    if cell is np.ma.masked or cell != cell or cell == "":
        return None
    return cell.item() if isinstance(cell, np.generic) else cell


def infos(data):
    found = ElementTree.fromstring(data).iterfind(".//{*}INFO")
    return [(info.get("name"), info.get("value"), info.text) for info in found]


def until_failure(chunks, error):
    received = []
    with pytest.raises(type(error)):
        received.extend(chunks)
    return b"".join(received)


def failing(error, columns=SCALARS):
    def batches():
        yield from random_table(columns, 10).to_batches(5)
        raise error

    return Result(columns, batches())


@pytest.mark.parametrize("name", ASTROPY_NAMES)
@pytest.mark.parametrize(("seed", "count", "nulls"), [(1, 50, 0.2), (2, 30, 0), (3, 1, 0), (4, 0, 0), (5, 9, 1)])
def test_astropy_reads_back_every_value(name, seed, count, nulls):
    columns = SCALARS + ARRAYS if count else SCALARS  # astropy fails on arrays in an ECSV file without rows
    if name == "fits":  # astropy shows no NULL among booleans, and knows nothing of our escapes
        columns = [each for each in columns if each.type is not DataType.BOOLEAN and each.name != "note"]
    table = random_table(columns, count, seed, nulls)

    found = read_by_astropy(written(name, columns, table), name)

    assert {each: list(map(plain, found[each])) for each in found.colnames} == table.to_pydict()


@pytest.mark.parametrize("name", ["csv", "tsv", "csv-spreadsheet"])
def test_arrow_reads_back_every_value_of_delimited_text(name):
    table = random_table(SCALARS, 200)

    found = pyarrow.csv.read_csv(
        io.BytesIO(written(name, SCALARS, table)),
        parse_options=pyarrow.csv.ParseOptions(delimiter="\t" if name == "tsv" else ","),
        convert_options=pyarrow.csv.ConvertOptions(
            column_types=arrow_schema(SCALARS), null_values=[""], strings_can_be_null=True
        ),
    )

    assert found.equals(table)


def test_arrow_reads_back_parquet_with_its_metadata():
    table = random_table(SCALARS + ARRAYS, 50)

    file = pq.ParquetFile(io.BytesIO(written("parquet", SCALARS + ARRAYS, table, overflowed=True, **DETAILS)))

    assert file.read().to_pylist() == table.to_pylist()
    assert file.schema_arrow.field("x").metadata[b"unit"] == b"Mpc/'littleh'"
    assert ("QUERY_STATUS", "OVERFLOW", None) in infos(file.metadata.metadata[b"IVOA.VOTable-Parquet.content"])


@pytest.mark.parametrize("name", ARROW_READERS)
@pytest.mark.parametrize("count", [0, 50])
def test_arrow_reads_back_its_own_formats_with_their_metadata(name, count):
    table = random_table(SCALARS + ARRAYS, count)

    found = ARROW_READERS[name](written(name, SCALARS + ARRAYS, table, overflowed=True, **DETAILS)).read_all()

    assert found.equals(table)
    assert found.field("x").metadata == {
        b"unit": b"Mpc/'littleh'",
        b"ucd": b"pos.cartesian.x",
        b"description": "Hubble–Lemaître".encode(),
    }
    notes = {key.decode(): text.decode() for key, text in found.schema.metadata.items()}
    assert (notes["query"], notes["overflow"], float(notes["box_size"])) == (DETAILS["query"], "true", 1e22)
    assert json.loads(notes["warnings"]) == list(DETAILS["warnings"])


@pytest.mark.parametrize("name", ARROW_READERS)
def test_arrow_streams_without_a_row_limit_and_is_unreadable_wherever_it_stops(name):
    result = replace(failing(error := LimitError("Too slow.")), may_overflow=False)
    chunks = []

    with pytest.raises(type(error)):
        chunks.extend(find_format(name).write(result))

    assert len(chunks) >= 2
    for count in range(len(chunks)):
        with pytest.raises((pa.ArrowInvalid, OSError)):
            ARROW_READERS[name](b"".join(chunks[: count + 1])).read_all()


def test_a_large_parquet_result_compresses_only_what_shrinks_and_duckdb_reads_it(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "_ROW_GROUP_BYTES", 100_000)
    columns = (*SCALARS[:1], *SCALARS[3:5], SCALARS[6], ARRAYS[0])
    noise = np.random.default_rng(1).random(9000, np.float32)
    table = table_of(columns, np.arange(9000), noise, np.full(9000, 0.5), ["halo"] * 9000, [[1, 2, 3]] * 9000)
    (path := tmp_path / "result.parquet").write_bytes(written("parquet", columns, table, batch_rows=3000))

    groups = pq.read_metadata(path).to_dict()["row_groups"]
    assert [[each["compression"] for each in group["columns"]] for group in groups] == [
        ["SNAPPY", "UNCOMPRESSED", "SNAPPY", "SNAPPY", "SNAPPY"]
    ] * 3
    assert (
        pq.read_table(path).to_pydict()
        == duckdb.read_parquet(str(path)).to_arrow_table().to_pydict()
        == table.to_pydict()
    )


@pytest.mark.parametrize("batch_rows", [1, 7, 100])
def test_binary2_of_plain_numbers_is_the_same_in_short_and_long_batches(batch_rows):
    columns = [replace(each, name=f"c{number}") for number, each in enumerate(SCALARS[:5] * 2)]
    table = random_table(columns, 100, nulls=0.01)

    found = read_by_astropy(written("votable", columns, table, batch_rows=batch_rows), "votable")

    assert {each: list(map(plain, found[each])) for each in found.colnames} == table.to_pydict()


def test_json_is_strict_and_exact_and_tapplus_reads_it():
    columns = (*SCALARS, Column("odd", DataType.DOUBLE), Column("controls", DataType.TEXT), *ARRAYS[:2])
    table = random_table(columns, 4)
    table = table.set_column(8, "odd", [[np.nan, np.inf, -np.inf, 3.0]])
    table = table.set_column(9, "controls", [["\x01\n", '\\"', "", "🌌"]])

    document = json.loads(written("json", columns, table, **DETAILS), parse_constant=pytest.fail)
    by_tapplus = read_http_response(io.BytesIO(written("json", SCALARS, random_table(SCALARS, 5, nulls=0))), "json")

    found = table_of(columns, *map(list, zip(*document["data"], strict=True)))
    assert found.drop("odd").to_pylist() == table.drop("odd").to_pylist()
    assert found["odd"].to_pylist() == [None, np.inf, -np.inf, 3.0]
    assert (document["query"], document["overflow"]) == (DETAILS["query"], False)
    assert by_tapplus["haloId"].tolist() == random_table(SCALARS, 5, nulls=0)["haloId"].to_pylist()


def test_stilts_reads_the_same_values_from_every_format_that_it_knows(stilts, tmp_path):
    columns = SCALARS[:7]
    table = random_table(columns, 40)
    names = ["votable", "votable/td", "votable_gzip", "fits", "ecsv"]
    arguments = []
    for number, name in enumerate(names, 1):
        path = tmp_path / f"{number}.{find_format(name).extension}"
        path.write_bytes(written(name, columns, table, overflowed=True, **DETAILS))
        arguments.append(f"in{number}={path}")

    command = [stilts, "tcatn", f"nin={len(names)}", *arguments, "ofmt=csv"]
    output = subprocess.run(command, capture_output=True, check=True, timeout=120).stdout

    options = pyarrow.csv.ConvertOptions(column_types=arrow_schema(columns), null_values=[""], strings_can_be_null=True)
    assert pyarrow.csv.read_csv(io.BytesIO(output), convert_options=options).to_pylist() == table.to_pylist() * 5


@pytest.mark.parametrize("name", ["votable", "votable/td"])
def test_a_votable_is_valid_and_carries_all_that_is_known(name, stilts):
    data = written(name, SCALARS + ARRAYS, random_table(SCALARS + ARRAYS, 9, nulls=0), overflowed=True, **DETAILS)

    lint = subprocess.run([stilts, "votlint", "votable=-"], input=data, capture_output=True, timeout=120)
    table = votable.parse(io.BytesIO(data)).get_first_table()

    assert b"ERROR" not in lint.stdout + lint.stderr
    assert [(field.name, field.description or "", field.ucd or "") for field in table.fields] == [
        (column.name, column.description, column.ucd) for column in SCALARS + ARRAYS
    ]
    assert {param.name: param.value for param in table.params} == {each.name: each.value for each in DETAILS["params"]}
    assert [info[:2] for info in infos(data)] == [
        ("QUERY_STATUS", "OK"),
        ("QUERY", DETAILS["query"]),
        ("warning", DETAILS["warnings"][0]),
        ("QUERY_STATUS", "OVERFLOW"),
    ]


@pytest.mark.parametrize("name", ASTROPY_NAMES)
def test_the_manuals_recipe_turns_littleh_into_physical_units(name):
    table = read_by_astropy(written(name, SCALARS[3:4], table_of(SCALARS[3:4], [7.0])), name)

    with units.add_enabled_units(cosmology_units):
        x = table["x"].value * units.Unit(str(table["x"].unit).replace("'", ""))
        physical = x.to(units.Mpc, cosmology_units.with_H0(70 * units.km / units.s / units.Mpc))

    assert physical.value[0] == pytest.approx(10)


@pytest.mark.parametrize("name", ["ecsv", "hdf5"])
def test_astropy_finds_the_query_and_the_descriptions_in_its_own_header(name):
    table = read_by_astropy(written(name, SCALARS, random_table(SCALARS, 3), **DETAILS), name)

    assert (table.meta["query"], table.meta["h"], table.meta["box_size"]) == (DETAILS["query"], 0.7, 1e22)
    assert table["x"].description == "Hubble–Lemaître"


@pytest.mark.parametrize("name", ["votable", "votable/td"])
def test_control_characters_never_break_the_xml(name):
    columns = [Column('a"<\x01', DataType.TEXT, description="\x02")]
    table = table_of(columns, ["a\x01b", "🌌]]>&"])

    found = votable.parse_single_table(io.BytesIO(written(name, columns, table, query="\x00\ud800")))

    assert [row[0] for row in found.array] == ["a\x01b" if name == "votable" else "a\ufffdb", "🌌]]>&"]
    assert infos(votable_error("bad \x01 <token>", "SELECT \x1b"))[0] == ("QUERY_STATUS", "ERROR", "bad \ufffd <token>")


@pytest.mark.parametrize("name", ["votable", "votable/td"])
def test_a_failure_in_mid_stream_follows_the_table_and_pyvo_raises_it(name):
    error = LimitError("The limit of 2 s ran out.")

    document = votable.parse(io.BytesIO(until_failure(find_format(name).write(failing(error)), error)))

    assert len(document.get_first_table().array) == 10
    with pytest.raises(pyvo.DALQueryError, match="limit of 2 s"):
        pyvo.dal.TAPResults(document)


@pytest.mark.parametrize("name", EVERY_NAME)
def test_every_format_passes_a_failure_on_and_keeps_its_internals_private(name):
    error = RuntimeError("SELECT secret")

    data = until_failure(find_format(name).write(failing(error)), error)

    assert b"secret" not in data
    assert not data.endswith((b"PAR1", b"ARROW1", b"}\n", b"#OK\n"))
    assert name not in ("fits", "hdf5") or not data
    assert name != "millennium" or b"\n#ERROR\n" in data


def test_gzip_after_a_failure_gives_what_came_before_but_has_no_end():
    error = LimitError("Too slow.")

    data = until_failure(gzip_chunks(find_format("votable").write(failing(error))), error)

    assert infos(zlib.decompressobj(31).decompress(data))[-1] == ("QUERY_STATUS", "ERROR", "Too slow.")
    with pytest.raises(EOFError):
        gzip.decompress(data)


@pytest.mark.parametrize("name", EVERY_NAME)
def test_a_format_says_that_it_marks_overflow_only_if_it_does(name):
    table = random_table(SCALARS, 3)

    whole, cut = (written(name, SCALARS, table, overflowed=flag) for flag in (False, True))

    assert (whole != cut) == find_format(name).marks_overflow


@pytest.mark.parametrize("name", ["votable", "votable/td", "csv", "json", "fits", "parquet", "arrow", "hdf5"])
def test_memory_does_not_grow_with_the_result(name):
    columns = (Column("id", DataType.BIGINT),)
    batch = table_of(columns, np.arange(8192)).to_batches()[0]
    written(name, columns, table_of(columns, [1]))  # imports

    tracemalloc.start()
    size = sum(map(len, find_format(name).write(Result(columns, [batch] * 400))))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()

    assert peak < 12e6 < size


def test_numbers_print_with_the_fewest_digits_that_give_them_back():
    columns = [Column("r", DataType.REAL), Column("id", DataType.BIGINT)]
    table = table_of(columns, [0.53, 3, 9999998976.0, 2e11], [9007199254740993, None, 0, -1])

    assert written("csv", columns, table) == b"r,id\n0.53,9007199254740993\n3.0,\n9999999000.0,0\n2e+11,-1\n"


def test_csv_keeps_a_row_whose_only_cell_is_null():
    assert written("csv", SCALARS[:1], table_of(SCALARS[:1], [1, None])) == b'haloId\n1\n""\n'


def test_only_the_csv_for_spreadsheets_disarms_formulas():
    cells = ["=1+1", "+1", "-1", "@A1", " =1", "\t=1", "a;=1", '"=1', "a-b"]
    columns = [Column("=x", DataType.TEXT), Column("n", DataType.INTEGER)]
    table = table_of(columns, cells, [-1] * len(cells))

    exact, safe = (
        list(csv.reader(io.StringIO(written(name, columns, table).decode("utf-8-sig"))))
        for name in ("csv", "csv-spreadsheet")
    )

    assert [row[0] for row in exact] == ["=x", *cells]
    assert [row[0] for row in safe] == ["'=x", *(f"'{cell}" for cell in cells[:6]), "a;'=1", "'\"=1", "a-b"]
    assert safe[1][1] == "-1"


def test_millennium_csv_is_laid_out_like_a_real_export(samples):
    real = (samples / "millennium/millimil-trees.csv").read_text().splitlines()
    columns = [Column("treeId", DataType.BIGINT)]

    lines = written("millennium", columns, table_of(columns, [5]), query="select\n1").decode().splitlines()

    assert lines == [real[0], "#SQL= select 1", real[6], "treeId", "5", real[-1]]


@pytest.mark.parametrize("values", [[-32768, -32767, 32767, 0], range(-32768, 32768)], ids=["extremes", "all"])
def test_fits_marks_null_with_an_integer_that_no_row_holds(values):
    columns = [Column("n", DataType.SMALLINT)]
    table = table_of(columns, [*values, None])

    found = read_by_astropy(written("fits", columns, table, batch_rows=8192), "fits")

    assert found["n"].tolist() == [*values, None]


def test_fits_is_valid_whatever_the_names_and_says_what_it_changed():
    names = ["é", "_", "n" * 100, "n" * 101, "T/|U|"]
    columns = [*(Column(name, DataType.BOOLEAN) for name in names), *TEXT]
    table = table_of(columns, *[[True, None]] * 5, ["é\n", "a\\b"])

    data = written("fits", columns, table, **DETAILS)

    with fits.open(io.BytesIO(data)) as units_:
        units_.verify("exception")
        header, found = units_[1].header, units_[1].data
        assert found.names == ["__2", "_", "n" * 64, "n" * 64 + "_2", "T/|U|", "note"]
        assert header["TCOMM3"] == f"(named {'n' * 100} in the query)"
        assert header["QUERY"].encode().decode("unicode_escape") == DETAILS["query"]
        assert (list(found["note"]), header["TESCP6"]) == (["\\xe9\\n", "a\\\\b"], True)
        assert data[units_.fileinfo(1)["datLoc"] + header["NAXIS1"]] == 0


def test_h5py_alone_finds_values_nulls_and_units():
    table = table_of(SCALARS[:4], [9007199254740993, None], [1, 2], [3, 4], [0.5, None])

    with h5py.File(io.BytesIO(written("hdf5", SCALARS[:4], table))) as file:
        assert file["result"]["haloId"][0] == 9007199254740993
        assert file["result"]["haloId.mask"].tolist() == [False, True]
        assert np.isnan(file["result"]["x"][1])
        assert json.loads(file["result"].attrs["units"]) == {"x": "Mpc/'littleh'"}


@pytest.mark.parametrize("name", ["votable", "votable/td"])
def test_a_null_among_the_integers_of_an_array_is_refused_rather_than_made_a_number(name):
    with pytest.raises(CosmotapError, match="members holds a NULL"):
        written(name, ARRAYS[1:2], table_of(ARRAYS[1:2], [[1, None]]))


@pytest.mark.parametrize(("name", "count"), [("fits", 1000), ("hdf5", 1600)])
def test_too_many_columns_for_a_format_is_a_clear_error(name, count):
    columns = [Column(f"a_column_with_a_long_name_{number}", DataType.REAL) for number in range(count)]

    with pytest.raises(LimitError, match="Select fewer"):
        written(name, columns, pa.table([pa.array([1], pa.float32())] * count, schema=arrow_schema(columns)))


@pytest.mark.parametrize(
    ("requested", "name", "content_type"),
    [
        ("CSV", "csv", "text/csv;header=present"),
        ("text/csv", "csv", "text/csv"),
        ("text/csv; header=present", "csv", "text/csv;header=present"),
        ("text/xml", "votable", "text/xml"),
        ("application/x-votable xml", "votable", "application/x-votable+xml"),
        ("votable_plain", "votable/td", "application/x-votable+xml;serialization=TABLEDATA"),
        ("text/xml; Serialization=binary2", "votable/b2", "text/xml;serialization=BINARY2"),
        ("application/fits", "fits", "application/fits"),
        ("feather", "arrow", "application/vnd.apache.arrow.file"),
        ("application/vnd.apache.arrow.stream", "arrows", "application/vnd.apache.arrow.stream"),
    ],
)
def test_a_format_is_found_by_any_spelling_and_echoes_its_media_type(requested, name, content_type):
    assert (find_format(requested).name, find_format(requested).content_type(requested)) == (name, content_type)


def test_an_unknown_format_lists_the_choices():
    with pytest.raises(CosmotapError, match=r"no format 'xls'.*votable.*parquet"):
        find_format("xls")


def test_listing_the_formats_imports_no_heavy_library():
    code = "import sys, tapservice.formats.writers; print({'astropy', 'h5py', 'django', 'yaml'} & set(sys.modules))"

    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"
