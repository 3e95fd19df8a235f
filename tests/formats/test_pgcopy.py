import io
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest

from tapservice.db.connections import connect
from tapservice.errors import InputError
from tapservice.formats import pgcopy
from tapservice.metadata import Column, DataType
from tests.formats.tables import ARRAYS, SCALARS, random_table, result_of, table_of


@pytest.fixture
def cursor(database):
    with closing(connect()) as connection, connection.cursor() as cursor:
        yield cursor


def load(cursor, columns, table):
    definitions = ", ".join(f"c{n} {column.type}{'[]' if column.arraysize else ''}" for n, column in enumerate(columns))
    cursor.execute(f"CREATE TEMPORARY TABLE copied ({definitions})")
    stream = io.BytesIO(b"".join(pgcopy.encode(result_of(columns, table))))
    cursor.copy_expert("COPY copied FROM STDIN (FORMAT binary)", stream)


def messages_of(cursor, sql):
    messages = []
    cursor.copy_expert(f"COPY ({sql}) TO STDOUT (FORMAT binary)", SimpleNamespace(write=messages.append))
    return messages


@pytest.mark.parametrize("columns", [SCALARS[:5], SCALARS[:6], SCALARS + ARRAYS], ids=["numbers", "and a flag", "all"])
@pytest.mark.parametrize("nulls", [0, 0.3, 1])
def test_postgresql_stores_what_was_encoded_and_its_copy_decodes_to_the_same(cursor, columns, nulls):
    table = random_table(columns, 60, nulls=nulls)
    load(cursor, columns, table)

    cursor.execute("SELECT * FROM copied")
    stored = table_of(columns, *map(list, zip(*cursor.fetchall(), strict=True)))
    messages = messages_of(cursor, "SELECT * FROM copied")
    decoded = [pgcopy.decode(columns, part) for part in (messages[:1], messages[1:25], messages[25:-1], messages[-1:])]

    assert all(batch.schema == table.schema for batch in decoded)
    assert stored.to_pylist() == table.to_pylist()
    assert [row for batch in decoded for row in batch.to_pylist()] == table.to_pylist()


def test_empty_arrays_and_nulls_inside_arrays_survive(cursor):
    columns = [Column("a", DataType.DOUBLE, arraysize="*"), Column("t", DataType.TEXT)]
    table = table_of(columns, [[1.5, None, np.inf], [], None, [None], [2.0]], ["", None, "🌌", " ", "\n"])
    load(cursor, columns, table)

    assert pgcopy.decode(columns, messages_of(cursor, "SELECT * FROM copied")).to_pylist() == table.to_pylist()


def test_a_copy_without_rows_decodes_to_an_empty_batch(cursor):
    batch = pgcopy.decode(SCALARS[:1], messages_of(cursor, "SELECT 1::bigint WHERE false"))

    assert (batch.num_rows, batch.schema.names) == (0, ["haloId"])


def test_a_column_of_another_type_is_never_read_shifted(cursor):
    with pytest.raises(ValueError, match="not of the type bigint"):
        pgcopy.decode(SCALARS[:1], messages_of(cursor, "SELECT 1::integer"))


def test_text_that_postgresql_cannot_store_is_refused_by_column():
    columns = [Column("note", DataType.TEXT)]

    with pytest.raises(InputError, match="note holds a NUL"):
        list(pgcopy.encode(result_of(columns, table_of(columns, ["a\0b"]))))
