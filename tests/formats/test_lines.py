"""Long batches of numbers are printed by orjson, and short ones by Arrow. The text must be the same."""

import os

import numpy as np
import pyarrow as pa
import pytest

from tapservice.formats.writers import lines
from tapservice.metadata import Column, DataType
from tests.formats.tables import ARRAYS, SCALARS, random_table, table_of, written

TEXT_FORMATS = ["csv", "tsv", "ecsv", "millennium", "csv-spreadsheet", "json", "votable/td"]
ROWS = int(os.environ.get("FLOAT_ROWS", 4000))


def by_arrow_alone(monkeypatch, *arguments):
    with monkeypatch.context() as patch:
        patch.setattr(lines, "_FEWEST_ROWS", np.inf)
        return written(*arguments, batch_rows=10**6)


def floats(rng, dtype):
    """Ordinary values of all sizes and lengths, with a few of each kind that has a spelling of its own."""
    values = (rng.choice([-1, 1], ROWS) * 10 ** rng.uniform(-5, rng.choice([3, 10]), ROWS)).astype(dtype)
    values[::3] = np.round(values[::3], 4) + dtype(0.25)
    edges = np.array([1e-7, 1e-6, 1e-5, 1e-4, 1, 2**24, 1e10, 1e13, 1e16, 1e21], dtype)
    odd = [0, -0.0, np.nan, np.inf, -np.inf, *edges, *np.nextafter(edges, 0), *2.0 ** np.arange(-17, 35)]
    values[rng.choice(ROWS, len(odd), replace=False)] = odd
    return pa.array(values, mask=rng.random(ROWS) < 0.005)


@pytest.mark.parametrize("name", TEXT_FORMATS)
def test_numbers_print_alike_in_long_and_short_batches(name, monkeypatch):
    monkeypatch.setattr(lines, "_VALUES_AT_ONCE", 900)
    rng = np.random.default_rng(len(name))
    kinds = [DataType.REAL] * 3 + [DataType.DOUBLE] * 2 + [DataType.BIGINT, DataType.SMALLINT, DataType.REAL]
    columns = [Column(f"c{number}", kind) for number, kind in enumerate(kinds)]
    ids = pa.array(np.r_[-(2**63), 2**63 - 1, rng.integers(-(2**63), 2**63, ROWS - 2)])
    counts = pa.array(rng.integers(-999, 999, ROWS, np.int16), mask=rng.random(ROWS) < 0.01)
    numbers = [floats(rng, dtype) for dtype in [np.float32] * 3 + [np.float64] * 2]
    table = table_of(columns, *numbers, ids, counts, floats(rng, np.float32))

    for count in (len(columns), 1):
        arguments = name, columns[:count], table.select(range(count))
        assert written(*arguments, batch_rows=1000) == by_arrow_alone(monkeypatch, *arguments)


@pytest.mark.parametrize("name", TEXT_FORMATS)
def test_numbers_keep_their_places_among_text_and_arrays(name, monkeypatch):
    columns = (ARRAYS[0], *SCALARS[::-1], ARRAYS[2])
    table = random_table(columns, 300, nulls=0.02)

    assert written(name, columns, table, batch_rows=100) == by_arrow_alone(monkeypatch, name, columns, table)
