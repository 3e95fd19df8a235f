"""Text as people save and type it, and text that is broken."""

import bz2
import contextlib
import csv
import gzip
import io
import lzma
import random

import pyarrow as pa
import pytest

from tapservice.errors import InputError, LimitError
from tapservice.formats.text import TextOptions, read_delimited

CLEAN = "haloId,x,Mvir,name\n9007199254740993,0.5,1.5E+12,first\n2,-12.25,2.5E+10,second\n3,7.125,,third\n"
ROWS = [
    {"haloid": 9007199254740993, "x": 0.5, "mvir": pytest.approx(1.5e12), "name": "first"},
    {"haloid": 2, "x": -12.25, "mvir": pytest.approx(2.5e10), "name": "second"},
    {"haloid": 3, "x": 7.125, "mvir": None, "name": "third"},
]
FILLED = CLEAN.replace(",,", ",nan,")
COMPRESSORS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zstd": lambda data: pa.compress(data, "zstd", asbytes=True),
}
SAVED_AS = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas and tabs": CLEAN.replace(",", "\t").replace(".", ","),
    "decimal commas and spaces": FILLED.replace(",", " ").replace(".", ","),
    "decimal commas but for exponents": CLEAN.replace(",", ";").replace(".", ",").replace(",5E", ".5E"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned with spaces": "  " + FILLED.replace(",", " \t  ").replace("\n", "  \n "),
    "spaces after commas": CLEAN.replace(",", ", ").replace("first", '"first"'),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n  \n,,,\n"),
    "title": "Haloes of run 7, at z = 0\n\n" + CLEAN,
    "title from a spreadsheet": "Haloes,,,\nBox,100,,\n,,,\n" + CLEAN,
    "comments": "# made by hand\n" + CLEAN.replace("first\n", "first\n# isn't \"it\n"),
    "commented names": "# made by hand\n# " + CLEAN,
    "Excel's sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "upper-case names": CLEAN.replace("haloId,x,Mvir,name", "HALOID,X,MVIR,NAME"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators on rows": CLEAN.replace("\n", ",,\n").replace("name,,", "name"),
    "trailing separators on some rows": CLEAN.replace("first", "first,,,")
    .replace("second", "second, ,")
    .replace("third", "third,"),
    "trailing separator on the header": CLEAN.replace("name", "name,"),
    "everything quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines()),
    "Fortran exponents": CLEAN.replace("E+", "D+"),
    "plus and typeset minus": CLEAN.replace("\n2,-", "\n+2,−"),
    "ids with a point": CLEAN.replace("993,", "993.0,").replace("\n2,", "\n2.0,"),
    "units and a rule": CLEAN.replace("name\n", "name\n,Mpc/h,[Msun],\n------,-,----,----\n"),
    **{f"{null} for nothing": CLEAN.replace(",,", f",{null},") for null in ("NULL", "nan", "-nan", "NaN", r"\N", "NA")},
    **{name: compress(CLEAN.encode()) for name, compress in COMPRESSORS.items()},
}


@pytest.fixture
def read(tmp_path):
    def read(*contents, memory_mb=16, max_bytes=None, **options):
        paths = [tmp_path / f"{number}.csv" for number in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_delimited(paths, options=TextOptions(**options), memory_mb=memory_mb, max_bytes=max_bytes)

    return read


def rows_of(table):
    return [
        {name.lower(): value for name, value in row.items()} for batch in table.batches for row in batch.to_pylist()
    ]


def column_of(table, name):
    return [row[name] for row in rows_of(table)]


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_file_gives_the_same_table_however_it_was_saved(read, form):
    table = read(SAVED_AS[form])
    assert rows_of(table) == ROWS
    assert [column.type for column in table.columns] == ["bigint", "real", "real", "text"]


def test_a_line_of_units_gives_the_columns_their_units(read):
    assert [column.unit for column in read(SAVED_AS["units and a rule"]).columns] == [
        "",
        "Mpc/'littleh'",
        "solMass",
        "",
    ]


@pytest.mark.parametrize(
    ("form", "note"),
    [("title", "Haloes of run 7"), ("blank rows", "4 line(s) of nothing but"), ("comments", "1 comment(s)")],
)
def test_skipped_lines_are_noted(read, form, note):
    assert note in " ".join(read(SAVED_AS[form]).notes)


def test_repeated_and_missing_names_become_distinct(read):
    assert [column.name for column in read(",a,a,a_1,A\n0,1,2,3,4\n").columns] == ["col1", "a_2", "a_3", "a_1", "A"]


def test_a_file_without_names_keeps_its_first_row(read):
    assert rows_of(read("1 2.5 a\n3 4.5 b\n")) == [
        {"col1": 1, "col2": 2.5, "col3": "a"},
        {"col1": 3, "col2": 4.5, "col3": "b"},
    ]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("a\n1\n2\n", [1, 2]),
        ("a\n1,5\n2,25\n", [1.5, 2.25]),
        ("My own list\na\n1\n2\n", [1, 2]),
        ("a\nNGC 1\nNGC 2\nM 87\n", ["NGC 1", "NGC 2", "M 87"]),
        ('a\n1\n""\n2\n', [1, None, 2]),
        ("a\n", []),
    ],
)
def test_a_single_column_is_read_as_one(read, text, values):
    assert column_of(read(text), "a") == values


def test_a_row_whose_text_begins_with_a_hash_is_no_comment(read):
    assert column_of(read("name,n\nfirst,1\n#2 of the pair,2\n"), "name") == ["first", "#2 of the pair"]


def test_text_from_western_spreadsheets_is_decoded_and_other_encodings_can_be_named(read):
    assert column_of(read("name,n\nBoötes,1\n".encode("cp1252")), "name") == ["Boötes"]
    assert column_of(read("name,n\nВолопас,1\n".encode("cp1251"), encoding="cp1251"), "name") == ["Волопас"]


def test_an_ambiguous_comma_is_refused_until_the_option_settles_it(read):
    text = "n\tm\n1\t1,250\n2\t3,500\n"
    with pytest.raises(InputError, match=r"line 2: the comma in '1,250'.*--decimal"):
        read(text)
    assert column_of(read(text, decimal=","), "m") == [1.25, 3.5]
    assert column_of(read(text, decimal="."), "m") == [1250, 3500]


def test_points_that_may_mark_thousands_are_refused_until_the_option_settles_it(read):
    text = "x;n\n0,5;1.250\n2,25;3.500\n"
    with pytest.raises(InputError, match=r"line 2: column n .*'1.250'.*--decimal"):
        read(text)
    assert column_of(read(text, decimal=","), "n") == [1250, 3500]


@pytest.mark.parametrize("word", ["abc", "n/a", "0x10", "1.2.3", "1e", "--", "#7"])
def test_a_word_among_numbers_is_refused_with_its_line_and_can_be_allowed(read, word):
    text = f"n,m\n1,1\n\n2,2\n{word},3\n4,4\n"
    with pytest.raises(InputError, match=r"0\.csv, line 5: column n holds numbers.*--null-values.*--text-columns"):
        read(text)
    assert column_of(read(text, text_columns=("N",)), "n") == ["1", "2", word, "4"]
    assert column_of(read(text, null_values=(word,)), "n") == [1, 2, None, 4]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,2\n3\n5,6\n", r"line 3: found 1 value\(s\), but the header names 2"),
        ("a,b\n1,2\n3,4,5\n5,6\n", r"line 3: found 3 value"),
        ("a,b\n1,2,3\n4,5,6\n", r"line 2: found 3 value"),
        ("a,b,c,d\n1,2\n4,5\n", r"line 2: found 2 value"),
        ("1,2\n3,4,5\n6,7,8\n", r"line 1: found 2 value"),
        ("a b c\n1 2 3\n4 5", r"line 3: found 2 value.*cut off"),
        ('a,b\n1,"x\ny"\n2\n', r"line 4: found 1 value"),
        ('a,b\n1,x\n2,"y\n3,z\n', r"line 3: a quotation mark"),
        ("a,b\n1,2\n\0\0\0\0,4\n", r"line 3: there are zero bytes"),
        ("a,b\n" + "1,2.500e+12\n" * 30 + "2,2.500e+1", r"line 32: .*'2.500e\+1', may be cut short"),
        ("a,b\n1,2\n".encode("utf-16")[:-1], r"not valid utf-16"),
        ("\n\n", r"is empty"),
        pytest.param("a," * 10_000 + "b\n", r"10,001 columns", id="too wide"),
        (b"PK\x03\x04\x14\0\0\0", r"is not text"),
    ],
)
def test_a_broken_file_is_refused_with_its_place_and_cause(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize("compression", COMPRESSORS)
@pytest.mark.parametrize("share", [0.5, 0.9999])
def test_cut_off_compression_is_refused(read, compression, share):
    packed = COMPRESSORS[compression](("a,b\n" + "".join(f"{n},{n * n}\n" for n in range(20_000))).encode())
    with pytest.raises(InputError, match=f"the {compression} data are cut off"):
        read(packed[: int(len(packed) * share)])


def test_the_size_limit_counts_unpacked_bytes(read):
    with pytest.raises(LimitError, match="limit of 1 MB"):
        read(gzip.compress(b"a,b\n" + b"1,2\n" * 10**6), max_bytes=10**6)


def test_files_with_other_columns_are_not_joined(read):
    with pytest.raises(InputError, match=r"1\.csv has c as column 2, where .*0\.csv has b"):
        read("a,b\n1,2\n", "a,c\n1,2\n")


@pytest.mark.parametrize(
    "options",
    [{"delimiter": "ab"}, {"decimal": ";"}, {"encoding": "hex"}, {"header_line": 9}, {"text_columns": ("q",)}],
)
def test_a_wrong_option_is_named(read, options):
    with pytest.raises(InputError, match="--" + next(iter(options)).replace("_", "-")):
        read(CLEAN, **options)


def test_the_header_line_and_delimiter_can_be_given(read):
    assert rows_of(read("x:y\na:b\n1:2\n", header_line=2, delimiter=":")) == [{"a": 1, "b": 2}]


@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_quoted_text_over_many_blocks_agrees_with_pythons_reader(read, line_end):
    rng = random.Random(5)
    pieces = ["a", "é", '"', ",", "\n", "\n#", " ", "word " * 8]
    rows = [[n, "x" + "".join(rng.choices(pieces, k=rng.randrange(6)))] for n in range(50_000)]
    out = io.StringIO()
    csv.writer(out, lineterminator=line_end).writerows([["n", "text"], *rows])

    table = read(out.getvalue())

    assert len(list(table.batches)) > 2
    assert [list(row.values()) for row in rows_of(table)] == rows
    assert table.locate(49_999).endswith(f"line {50_001 + sum(text.count(chr(10)) for _, text in rows[:-1])}")


def test_any_jumble_of_signs_gives_a_table_or_a_message(read):
    rng = random.Random(1)
    pieces = ["a", "b c", "1", "2.5", "1,5", "-", ",", ";", "\t", " ", "\n", "\n", '"', "#", "nan", "\r", "kpc", "\x0c"]
    tables = 0
    for text in ["b c\n\x0c", *("".join(rng.choices(pieces, k=rng.randrange(1, 14))) for _ in range(400))]:
        with contextlib.suppress(InputError):
            table = read(text)
            assert len(rows_of(table)) == table.row_count
            tables += 1
    assert 50 < tables < 400


def test_a_fault_deep_in_a_file_has_its_true_line_number(read):
    lines = ["a b", *(f"{n} 0.5" if n % 7 else "# note" if n % 2 else "" for n in range(1, 200_000))]
    assert read("\n".join(lines) + "\n").locate(150_000).endswith("line 175002")
    lines[190_000] = "1 what"
    with pytest.raises(InputError, match="line 190001: column b"):
        read("\n".join(lines) + "\n")
