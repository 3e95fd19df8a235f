"""Seeded random tables of every type, for the tests of formats."""

import numpy as np
import pyarrow as pa

from tapservice.formats.rows import Result, arrow_schema
from tapservice.formats.writers import find_format
from tapservice.metadata import Column, DataType

ASCII_WORDS = ["halo", "a,b", 'say "hi"', "M < M200 & x", "two words", "it's", "NULL", "#1", "back\\slash", "x" * 40]
WORDS = [*ASCII_WORDS, "Hubble–Lemaître", "é", "暗物质"]
_INTEGERS = {DataType.SMALLINT: np.int16, DataType.INTEGER: np.int32, DataType.BIGINT: np.int64}
SCALARS = (
    Column("haloId", DataType.BIGINT, ucd="meta.id", description='M < M200 & "bound"'),
    Column("np", DataType.INTEGER),
    Column("snapnum", DataType.SMALLINT),
    Column("x", DataType.REAL, unit="Mpc/'littleh'", ucd="pos.cartesian.x", description="Hubble–Lemaître"),
    Column("Mvir", DataType.DOUBLE, unit="solMass/'littleh'"),
    Column("relaxed", DataType.BOOLEAN),
    Column("label", DataType.TEXT, ascii=True),
    Column("note", DataType.TEXT),
)
ARRAYS = (
    Column("vel", DataType.REAL, unit="km/s", arraysize="3"),
    Column("members", DataType.BIGINT, arraysize="*"),
    Column("shape", DataType.DOUBLE, arraysize="2x3"),
    Column("flags", DataType.BOOLEAN, arraysize="2"),
)


def random_value(rng, column):
    if column.type is DataType.TEXT:
        return str(rng.choice(ASCII_WORDS if column.ascii else WORDS))
    if column.type is DataType.BOOLEAN:
        return bool(rng.integers(2))
    if column.type.is_integer:
        limits = np.iinfo(_INTEGERS[column.type])
        extreme = (limits.min, limits.max, 0, -1)[rng.integers(4)]
        return int(extreme if rng.random() < 0.2 else rng.integers(limits.min, limits.max))
    value = rng.normal() * 10.0 ** rng.integers(-30, 30)
    return float(np.float32(value)) if column.type is DataType.REAL else value


def random_cell(rng, column):
    if not column.arraysize:
        return random_value(rng, column)
    count = rng.integers(1, 5) if column.arraysize == "*" else np.prod([int(n) for n in column.arraysize.split("x")])
    return [random_value(rng, column) for _ in range(count)]


def random_table(columns, count, seed=1, nulls=0.2):
    rng = np.random.default_rng(seed)
    cells = [[None if rng.random() < nulls else random_cell(rng, column) for _ in range(count)] for column in columns]
    return table_of(columns, *cells)


def table_of(columns, *cells):
    return pa.table(list(cells), schema=arrow_schema(columns))


def result_of(columns, table, batch_rows=7, overflowed=False, **details):
    def batches():
        yield from table.to_batches(batch_rows)
        result.overflowed = overflowed

    result = Result(tuple(columns), batches(), **details)
    return result


def collect(rows):
    return pa.Table.from_batches(list(rows.batches), arrow_schema(rows.columns))


def written(name, columns, table, **details):
    return b"".join(find_format(name).write(result_of(columns, table, **details)))
