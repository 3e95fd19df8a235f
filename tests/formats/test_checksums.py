"""The checksum of rows, against the plain Python in the manual."""

import itertools
import math
import random
import re
import struct
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

from tapservice.formats.checksums import RowChecksum, sum_of
from tapservice.formats.rows import arrow_schema
from tapservice.metadata import Column, DataType

MANUAL = (Path(__file__).parents[2] / "docs" / "checksums.md").read_text()
SIGNALLING_NAN = struct.unpack("<d", struct.pack("<Q", 0xFFF0000000000001))[0]
VALUES = {
    DataType.BOOLEAN: [True, False],
    DataType.SMALLINT: [0, 1, -1, 32767, -32768],
    DataType.INTEGER: [0, 1, -1, 2**31 - 1, -(2**31)],
    DataType.BIGINT: [0, 1, -1, 2**53 + 1, 2**63 - 1, -(2**63)],
    DataType.REAL: [0.0, -0.0, 0.1, -2.5, 1e-44, math.inf, math.nan],
    DataType.DOUBLE: [0.0, -0.0, 0.1, -1e300, 5e-324, -math.inf, math.nan, SIGNALLING_NAN],
    DataType.TEXT: ["", " ", "a", "a\0", "8 bytes.", "nine byte", "Ångström ☉ " * 5],
}
EVERY_KIND = [Column(f"{kind}{size}", kind, arraysize=size) for kind in DataType for size in ("", "*")]


def batch_of(columns, rows):
    schema = arrow_schema(columns)
    return pa.record_batch([pa.array([row[i] for row in rows], each) for i, each in enumerate(schema.types)], schema)


def checksum(columns, *batches):
    found = RowChecksum(columns)
    for each in batches:
        found.add(each)
    return found.hexdigest()


def of_rows(kind, rows, arraysize=""):
    columns = [Column(f"c{i}", kind, arraysize=arraysize) for i in range(len(rows[0]))]
    return checksum(columns, batch_of(columns, rows))


def by_the_manual(batch):
    names = {}
    exec(re.search(r"```python\n(.*?)```", MANUAL, re.DOTALL)[1], names)
    return names["checksum"](zip(*(each.to_pylist() for each in batch.columns), strict=True))


def random_batch(rng, count):
    def cell(column):
        values = [*VALUES[column.type], None]
        if column.arraysize:
            return None if rng.random() < 0.2 else rng.choices(values, k=rng.randrange(4))
        return rng.choice(values)

    return batch_of(EVERY_KIND, [[cell(each) for each in EVERY_KIND] for _ in range(count)])


@pytest.mark.parametrize("count", [0, 1, 2, 3, 200])
def test_every_type_follows_the_definition_in_any_order_and_batches(count):
    rng = random.Random(count)
    batch = random_batch(rng, count)
    shuffled = batch.take(pa.array(rng.sample(range(count), count), pa.int64()))
    cuts = [0, *sorted(rng.choices(range(count + 1), k=5)), count]
    pieces = [shuffled.slice(start, end - start) for start, end in itertools.pairwise(cuts)]

    assert checksum(EVERY_KIND, batch) == checksum(EVERY_KIND, *pieces) == by_the_manual(batch)
    assert sum_of(*(checksum(EVERY_KIND, each) for each in pieces)) == by_the_manual(batch)


def test_the_published_example_keeps_its_value():
    columns = [
        Column("id", DataType.INTEGER),
        Column("mass", DataType.DOUBLE),
        Column("name", DataType.TEXT),
        Column("spin", DataType.REAL, arraysize="*"),
    ]
    rows = [(1, 2.5, "Ångström unit", [0.5, None]), (-2, None, "", [])]

    assert checksum(columns, batch_of(columns, rows)) == "rows1:3e77fc180f8fc0026161937dcb170261"
    assert "rows1:3e77fc180f8fc0026161937dcb170261" in MANUAL


def test_a_long_batch_counts_every_row():
    columns = [Column("id", DataType.BIGINT)]
    batch = pa.record_batch({"id": np.arange(40_000)})

    assert checksum(columns, batch) == checksum(columns, *(batch.slice(at, 1000) for at in range(0, 40_000, 1000)))


def test_what_lies_under_a_null_does_not_count():
    columns = [Column("n", DataType.BIGINT), Column("t", DataType.TEXT), Column("a", DataType.BIGINT, arraysize="*")]
    full = batch_of(columns, [(7, "seven", [7]), (8, "eight", [8, 8])])
    second_only = pa.py_buffer(b"\x02")
    masked = [
        pa.Array.from_buffers(each.type, 2, [second_only, *each.buffers()[1 : each.type.num_buffers]], children=inner)
        for each, inner in zip(full.columns, [None, None, [full["a"].values]], strict=True)
    ]

    expected = by_the_manual(batch_of(columns, [(None, None, None), (8, "eight", [8, 8])]))
    assert checksum(columns, pa.record_batch(masked, full.schema)) == expected


@pytest.mark.parametrize(
    ("kind", "values", "arraysize"),
    [
        (DataType.BIGINT, [None, 0, 1, -1, -(2**63)], ""),
        (DataType.DOUBLE, [None, 0.0, 1.5, -1.5], ""),
        (DataType.TEXT, [None, "", "a", "b", "ab"], ""),
        (DataType.INTEGER, [None, [], [None], [0], [0, 1], [1, 0]], "*"),
    ],
)
def test_no_two_small_tables_share_even_half_a_checksum(kind, values, arraysize):
    """Among them are repeated rows, values swapped between rows or columns, and pairs of flipped signs."""
    rows = list(itertools.product(values, repeat=2))
    tables = [each for size in (1, 2) for each in itertools.combinations_with_replacement(rows, size)]

    found = [of_rows(kind, each, arraysize) for each in tables]

    assert len({each[-16:] for each in found}) == len({each[:-16] for each in found}) == len(tables)


def test_no_flips_of_signs_cancel_in_a_wide_row():
    rows = list(itertools.product([1.5, -1.5], repeat=8))

    assert len({of_rows(DataType.DOUBLE, [each]) for each in rows}) == len(rows)


def test_equal_values_agree_whatever_their_width():
    assert of_rows(DataType.SMALLINT, [[-1]]) == of_rows(DataType.BIGINT, [[-1]])
    assert of_rows(DataType.REAL, [[0.1]]) == of_rows(DataType.DOUBLE, [[float(np.float32(0.1))]])
    assert of_rows(DataType.REAL, [[0.1]]) != of_rows(DataType.DOUBLE, [[0.1]])
    assert of_rows(DataType.REAL, [[-0.0, math.nan]]) == of_rows(DataType.DOUBLE, [[0.0, None]])


def test_a_sum_with_an_unknown_checksum_is_unknown():
    assert sum_of("", of_rows(DataType.BIGINT, [[1]])) == ""
