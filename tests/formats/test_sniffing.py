"""Every format is recognised through the same compressions and encodings."""

import subprocess
import sys
from contextlib import closing

import pytest

from tapservice.errors import InputError, LimitError
from tapservice.formats.readers import read_table, recognise
from tapservice.formats.sniffing import as_utf8
from tapservice.metadata import Column, DataType
from tests.formats.tables import collect, table_of, written
from tests.formats.text.test_reading import COMPRESSORS

COLUMNS = [Column("name", DataType.TEXT), Column("n", DataType.INTEGER)]
TABLE = table_of(COLUMNS, ["Boötes", "α Cen"], [1, 2])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "file"


def rows_in(path, **options):
    with closing(read_table(path, label="file", **options)) as table:
        return collect(table)


@pytest.mark.parametrize("compression", COMPRESSORS)
@pytest.mark.parametrize("format", ["votable", "fits", "parquet", "ecsv"])
def test_a_format_is_read_through_any_compression(path, format, compression):
    path.write_bytes(COMPRESSORS[compression](written(format, COLUMNS, TABLE)))

    assert recognise(path, "file") == format
    assert rows_in(path) == TABLE


@pytest.mark.parametrize("compression", COMPRESSORS)
def test_a_compressed_file_is_refused_if_it_is_cut_off_or_too_large(path, compression):
    packed = COMPRESSORS[compression](written("fits", COLUMNS, TABLE) + bytes(2 * 10**6))
    path.write_bytes(packed)
    with pytest.raises(LimitError, match="limit of 1 MB"):
        rows_in(path, max_bytes=10**6)

    path.write_bytes(packed[:-9])
    with pytest.raises(InputError, match="file is cut off or damaged"):
        rows_in(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_ecsv_is_read_in_any_unicode_encoding(path, encoding):
    path.write_bytes(written("ecsv", COLUMNS, TABLE).decode().replace("\n", "\r\n").encode(encoding))

    assert recognise(path, "file") == "ecsv"
    assert rows_in(path) == TABLE


def test_plain_ascii_is_read_without_loading_the_detector(path):
    path.write_text("a,b\n1,2\n")
    script = f"""
import pathlib, sys
from tapservice.formats.readers import read_table
print(read_table(pathlib.Path({str(path)!r}), label="file").row_count, "chardet" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == ["1", "False"]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "a,b\n1,café",
        "É,1,°\n",
        "%PDF-,Boötes\n",
        "x" * 256 + "mustar Boötes\n",  # tar's magic number, at its offset
        '<meta charset="windows-1252">,Boötes\n',
        "\x1b\x01\x02,é\n",
    ],
)
def test_only_the_accents_tell_utf8_from_windows_1252(text, encoding):
    assert as_utf8(text.encode(encoding)) == text.encode()


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("banner", ["", "#" * 200 + "\n"])
def test_utf16_without_a_mark_is_read_however_it_begins(path, encoding, banner):
    path.write_bytes(f"{banner}a\n1\n".encode(encoding))

    with closing(read_table(path, label="file")) as table:
        assert [batch.to_pydict() for batch in table.batches] == [{"a": [1]}]
