"""The encodings in which text is read without being told, and what is said of files that cannot be read."""

import codecs
import gzip

import pytest

from ingest.readers import open_source
from tapservice.errors import InputError
from tapservice.formats.readers import read_table
from tapservice.formats.text import TextOptions

UNICODE = {
    "UTF-8": str.encode,
    "UTF-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16 LE": lambda text: text.encode("utf-16-le"),
    "UTF-16 BE": lambda text: text.encode("utf-16-be"),
    **{
        f"{name.upper()} with a mark": lambda text, name=name: f"\ufeff{text}".encode(name)
        for name in ("utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")
    },
}
WESTERN = ["M31", "é", "Boötes", "µm", "±0.5°", "€", "“Coma” – core", "Å", "Š", "ÿþ", "a\xa0b", "José Muñoz", "½×¾"]
OTHERS = ["α Cen", "M☉", "h⁻¹", "Волопас", "仙女座", "🌌", "Łódź", "Ã©", "\ufffd"]
NOTE = "is not UTF-8, and was read as Windows-1252. See --encoding."


def table_of(names, heading="name"):
    return f"{heading},n\r\n" + "".join(f"{name},1\r\n" for name in names)


@pytest.fixture(params=["upload", "ingest"])
def read(request, tmp_path):
    """Return a function that gives the first column of a file, with the heading first, and the notes."""

    def read(content, encoding=""):
        (path := tmp_path / "table.csv").write_bytes(content)
        options = TextOptions(encoding=encoding)
        if request.param == "upload":
            table = read_table(path, label="table.csv", options=options, memory_mb=16)
            return first_column(table.columns, table.batches), " ".join(table.notes)
        with open_source([path], options=options, memory_mb=16, spill_folder=tmp_path) as source:
            return first_column(source.columns, source.batches()), " ".join(source.notes)

    return read


def first_column(columns, batches):
    return [columns[0].name, *(value for batch in batches for value in batch[0].to_pylist())]


@pytest.mark.parametrize("saved_as", UNICODE)
def test_unicode_is_read_however_short_the_file(read, saved_as):
    for names in [*([name] for name in WESTERN + OTHERS), WESTERN + OTHERS, OTHERS * 200]:
        assert read(UNICODE[saved_as](table_of(names))) == (["name", *names], "")


@pytest.mark.parametrize("saved_as", UNICODE)
def test_a_file_of_a_few_characters_is_read(read, saved_as):
    assert read(UNICODE[saved_as]("a\n1\n")) == (["a", 1], "")


@pytest.mark.parametrize("name", WESTERN[1:])
def test_windows_1252_is_read_with_a_note(read, name):
    for names in [name], [name] * 300, ["M31"] * 3000 + [name]:
        values, notes = read(table_of(names).encode("cp1252"))
        assert values == ["name", *names]
        assert notes.endswith(NOTE)


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("compress", [bytes, lambda data: gzip.compress(data, 1)], ids=["plain", "gzip"])
def test_the_first_accent_may_come_megabytes_into_the_file(read, encoding, compress):
    names = ["a halo with a long name" * 4] * 35_000 + ["Boötes", "M31"]
    assert read(compress(table_of(names).encode(encoding)))[0] == ["name", *names]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("shift", range(4))
def test_a_character_may_lie_across_the_end_of_a_sample_or_block(read, encoding, shift):
    names = ["x" * (shift + 1), *["🌌" * 97] * 1500]
    assert read(table_of(names).encode(encoding)) == (["name", *names], "")


def test_rows_in_windows_1252_may_follow_far_below_rows_in_utf8(read):
    names = ["α Cen", *["a halo with a long name"] * 30_000]
    values, notes = read(table_of(names).encode() + "Boötes,1\r\n".encode("cp1252"))
    assert values == ["name", *names, "Boötes"]
    assert notes.endswith(NOTE)


def test_windows_1252_may_follow_the_mark_of_utf8(read):
    values, notes = read(codecs.BOM_UTF8 + table_of(["Boötes"]).encode("cp1252"))
    assert values == ["name", "Boötes"]
    assert notes.endswith(NOTE)


def test_a_byte_that_windows_1252_lacks_is_replaced(read):
    values, notes = read(b"name,n\nBo\xf6tes\x81,1\n")
    assert values == ["name", "Boötes\ufffd"]
    assert notes.endswith(NOTE)


def test_an_accent_may_be_the_last_byte(read):
    assert read("name\nM31\nJosé".encode("cp1252"))[0] == ["name", "M31", "José"]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize("start", ["ID3", "MZ", "BM", "RIFF", "GIF89a", "OTTO", "fLaC", "OggS", "wOFF", "true"])
def test_a_heading_may_begin_as_a_binary_format_does(read, start, encoding):
    assert read(table_of(["Boötes"], start).encode(encoding))[0] == [start, "Boötes"]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize("name", ["\x1b[1mé\x1b[0m", "\x01é\x02", "~{é~}", "+AGE-é", "<meta charset=utf-16>é"])
def test_control_characters_and_markup_do_not_change_the_encoding(read, name, encoding):
    assert read(table_of([name]).encode(encoding))[0] == ["name", name]


@pytest.mark.parametrize("comment", ["# coding: cp1252", "# -*- coding: utf-8 -*-", "# encoding=latin-1"])
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_a_comment_does_not_change_the_encoding(read, comment, encoding):
    assert read(f"{comment}\n{table_of(['Boötes'])}".encode(encoding))[0] == ["name", "Boötes"]


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Волопас", "cp1251"), ("Ã©", "cp1252"), ("Boötes", "mac-roman"), ("仙女座", "gbk"), ("é", "cp850")],
)
def test_the_option_overrides_what_the_bytes_suggest(read, name, encoding):
    assert read(table_of([name]).encode(encoding), encoding) == (["name", name], "")


@pytest.mark.parametrize(
    ("content", "encoding", "message"),
    [
        (table_of(["é"]).encode("cp1252"), "utf-8", "not valid utf-8 text.*--encoding|no known format"),
        (table_of(["é"] * 50).encode("utf-16")[:-1], "", "not valid utf-16 text.*cut off"),
        (table_of(["é"] * 50).encode("utf-16-le")[:-1], "", "not valid utf-16-le text.*cut off|no known format"),
        (table_of(["é"] * 50).encode("utf-32")[:-1], "", "not valid utf-32 text.*cut off"),
        (table_of(["é"] * 50 + ["\ud800"]).encode("utf-16", "surrogatepass"), "", "not valid utf-16 text.*damaged"),
        (b"a,b\n1,2\n\0\0\0,4\n", "", "line 3: there are zero bytes"),
        (b"a,b\n" + b"1,2\n" * 30 + bytes(999), "", "line 32: there are zero bytes"),
    ],
    ids=["wrong option", "cut UTF-16", "cut UTF-16 LE", "cut UTF-32", "lone surrogate", "zeros", "many zeros"],
)
def test_damaged_text_is_refused_with_the_cause(read, content, encoding, message):
    with pytest.raises(InputError, match=message):
        read(content, encoding)
