"""Every sample against its known figures, whole and damaged. A format joins by its entries in `expected.json`."""

import gzip
import json
import random
import re
import warnings

import numpy as np
import pytest
from astropy.io.votable.ucd import check_ucd
from astropy.units import Unit

from ingest.pipeline import ingest
from ingest.readers import READERS, glossary, read_header
from tapservice.errors import InputError
from tapservice.units import to_vounit
from tests.conftest import SAMPLES
from tests.ingest.readers.loading import load

EXPECTED = SAMPLES / "expected.json"
ENTRIES = {entry["file"]: entry for entry in json.loads(EXPECTED.read_text())} if EXPECTED.exists() else {}
# The other files of the series are read with it, and differ from these only in their rows.
DISTINCT = [name for name in ENTRIES if not re.search(r"out_(?!7\.|12\.|\*)", name)]
SINGLE_FILES = [name for name in DISTINCT if "*" not in name]
TEXT_FILES = [name for name in SINGLE_FILES if not name.endswith(".hdf5")]


def assert_sums(table, entry):
    for name, expected in entry["sums"].items():
        assert np.nansum(np.asarray(table[glossary.identifier(name)], float)) == pytest.approx(expected, rel=1e-6), name


@pytest.mark.parametrize("name", ENTRIES)
def test_a_sample_gives_its_known_format_rows_box_and_sums(samples, name):
    entry = ENTRIES[name]
    source, table = load(*samples.glob(name))
    assert (source.format, table.num_rows, source.run.box_size) == (entry["format"], entry["rows"], entry["box_size"])
    assert_sums(table, entry)


@pytest.mark.parametrize("name", DISTINCT)
def test_a_published_sample_gives_its_known_figures(samples, query, name):
    entry = ENTRIES[name]
    published = f"sample{DISTINCT.index(name)}.halos"
    ingest(published, list(samples.glob(name)), box_size=entry["box_size_hint"])

    table = query(f"SELECT * FROM {published}")

    assert table.num_rows == entry["rows"]
    assert_sums(table, entry)
    if entry["trees"]:
        _, sizes = np.unique(table["treeRootId"], return_counts=True)
        assert (len(sizes), sizes.max()) == (entry["trees"], entry["largest_tree"])
    else:
        assert "treeNodeId" not in table.column_names


@pytest.mark.parametrize("name", SINGLE_FILES)
def test_a_sample_is_known_by_its_content_and_all_its_columns_are_described(samples, tmp_path, name):
    content = (samples / name).read_bytes()
    path = tmp_path / "data"
    path.write_bytes(gzip.compress(content, 1) if name in TEXT_FILES else content)
    source, table = load(path)
    assert (source.format, table.num_rows) == (ENTRIES[name]["format"], ENTRIES[name]["rows"])
    assert [column.name for column in source.columns if not (column.description and column.ucd)] == []
    assert all(re.fullmatch(r"[A-Za-z]\w*", column.name) for column in source.columns)
    assert read_header(path).format == source.format


def shortened(samples, name):
    """Return a whole file of few rows, so that a good share of the damage falls on its header."""
    lines = (samples / name).read_bytes().splitlines(keepends=True)
    if name.endswith("tree_0_0_0.dat"):
        starts = [index for index, line in enumerate(lines) if line.startswith(b"#tree ")]
        return b"".join([*lines[: starts[0] - 1], b"2\n", *lines[starts[-2] :]])
    return b"".join(lines[:90] + [line for line in lines[90:] if line == b"#OK\n"])


def attempt(path, content):
    """Return the source and rows, or None after a clear refusal."""
    path.write_bytes(content)
    try:
        return load(path)
    except InputError as error:
        message = str(error)
    assert path.name in message
    assert "no known format" not in message or len(content) < 8
    return None


@pytest.mark.parametrize("name", TEXT_FILES)
def test_a_cut_text_sample_is_refused_or_gives_its_first_rows_unchanged(samples, tmp_path, name):
    content, path = shortened(samples, name), tmp_path / name.partition("/")[2]
    original, whole = attempt(path, content)
    rng = random.Random(name)
    line_ends = [found.end() for found in re.finditer(b"\n", content)]
    cuts = [*rng.sample(range(len(content)), 8), *rng.sample(line_ends, 3), *(line_ends[-2] - n for n in (1, 2, 3))]
    refusals = 0
    for cut in cuts:
        if not (outcome := attempt(path, content[:cut])):
            refusals += 1
        elif outcome[1].num_rows:
            source, table = outcome
            assert source.format == original.format
            assert cut == len(content) or source.format not in ("consistent-trees", "millennium-csv")
            for column in whole.column_names:
                np.testing.assert_allclose(table[column], whole[column][: table.num_rows], rtol=1e-6)
    assert refusals or not whole.num_rows


@pytest.mark.parametrize("name", TEXT_FILES)
def test_a_garbled_text_sample_is_refused_or_keeps_every_row_and_column_in_place(samples, tmp_path, name):
    content, path = shortened(samples, name), tmp_path / name.partition("/")[2]
    _, whole = attempt(path, content)
    rng = random.Random(name)
    line_starts = [found.end() for found in re.finditer(b"\n", content[:-1])]
    for place in [*rng.sample(range(len(content)), 12), *rng.sample(line_starts, 3), rng.choice(line_starts) - 1]:
        junk = rng.choice([b"", b"\0", b"\n", b" ", b",", b"#", b'"', b"x", b"-", b"\xff", b"7"])
        outcome = attempt(path, content[:place] + junk + content[place + 1 :])
        if outcome and (whole.num_rows or outcome[1].num_rows):
            table = outcome[1]
            assert table.shape == whole.shape, (place, junk)
            differing = [
                ~np.isclose(np.asarray(found, float), np.asarray(right, float), rtol=1e-6, atol=0, equal_nan=True)
                for found, right, column in zip(table.columns, whole.columns, whole.column_names, strict=True)
                if column != "haloRank"
            ]
            assert np.sum(differing) <= 1, (place, junk)


@pytest.mark.parametrize("name", sorted(set(SINGLE_FILES) - set(TEXT_FILES)))
def test_a_cut_hdf5_sample_is_refused_and_a_garbled_one_is_refused_or_keeps_its_rows(samples, tmp_path, name):
    content, path = (samples / name).read_bytes(), tmp_path / name.partition("/")[2]
    rng = random.Random(name)
    for cut in rng.sample(range(8, len(content.rstrip(b"\0"))), 4):
        path.write_bytes(content[:cut])
        with pytest.raises(InputError, match="is a damaged HDF5 file"):
            load(path)
    for place in rng.sample(range(8, 20_000), 12):
        if outcome := attempt(path, content[:place] + rng.randbytes(4) + content[place + 4 :]):
            assert outcome[1].num_rows == ENTRIES[name]["rows"]


@pytest.mark.parametrize("name", sorted(path.stem for path in glossary.FOLDER.iterdir()))
def test_a_glossary_has_only_valid_units_and_ucds(name):
    meanings = set(glossary.entries(name).values())
    assert {each.ucd for each in meanings if not check_ucd(each.ucd, check_controlled_vocabulary=True)} == set()
    units = {each.unit for each in meanings if each.unit}
    logarithms = {unit for unit in units if unit.startswith("log(")}  # VOUnits has these, and astropy does not
    assert set(map(to_vounit, logarithms)) == logarithms
    for unit in units - logarithms:
        with warnings.catch_warnings(action="error"):
            assert "h" not in [base.name for base in Unit(unit, format="vounit").bases]


def test_the_manual_lists_every_format():
    manual = (glossary.FOLDER.parents[2] / "docs" / "file-formats.md").read_text()
    assert [name for name in READERS if f"`{name}`" not in manual] == []
