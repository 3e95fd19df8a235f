"""Makes new rows agree with a stored table's, so that they can be appended to it."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from math import isclose

import pyarrow as pa

from tapservice.errors import InputError
from tapservice.formats.checksums import sum_of
from tapservice.formats.rows import arrow_type
from tapservice.metadata import Column, DataType, Table
from tapservice.store import layout
from tapservice.store.copies import read_checked
from tapservice.store.draft import Draft
from tapservice.store.keys import COMPUTED, KEPT_SUFFIX
from tapservice.store.sorted_input import SortedInput

_INTEGERS = (DataType.SMALLINT, DataType.INTEGER, DataType.BIGINT)
_REMEDY = "Load the files as another table, or replace this one."


def conform(draft: Draft, old: Table) -> Draft:
    """Return the draft under the old table's names and description, in types that hold the values of both."""
    new = draft.table
    if new.box_size and old.box_size and not isclose(new.box_size, old.box_size, rel_tol=1e-6):
        raise InputError(
            f"{old.qualified_name} has a box of {old.box_size:g}, but the new rows {new.box_size:g}. {_REMEDY}"
        )
    if new.curve and old.curve and new.curve != old.curve:
        raise InputError(f"{old.qualified_name} has keys on the curve {old.curve}, not {new.curve}. {_REMEDY}")

    known = {each.name.lower(): each for each in old.columns} | {each.name: each for each in old.columns}
    columns: dict[str, Column] = {}  # by their names in the draft
    for column in new.columns:
        if old.curve and column.name.lower() in COMPUTED:
            columns[column.name] = column  # to be compared with the computed one
        elif match := known.get(column.name) or known.get(column.name.lower()):
            columns[column.name] = _common_column(old, match, column)
        else:
            raise InputError(f"{old.qualified_name} has no column {column.name}, which the new rows have. {_REMEDY}")
    supplied = {each.name for each in columns.values()}
    if missing := [each.name for each in old.columns if each.name not in supplied and not _key_of(old, each.name)]:
        raise InputError(f"The new rows lack columns that {old.qualified_name} has: {', '.join(missing)}. {_REMEDY}")

    def renamed(names: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(columns[name].name if name in columns else name for name in names)

    table = replace(
        old,
        columns=_in_order_of(old, columns.values()),
        description=old.description or new.description,
        primary_key=renamed(new.primary_key) or old.primary_key,
        indexes=tuple(dict.fromkeys((*old.indexes, *map(renamed, new.indexes)))),
        foreign_keys=old.foreign_keys or new.foreign_keys,
        relations=old.relations if old.relations.file_name else new.relations,
        provenance={**old.provenance, **new.provenance},
        row_count=new.row_count,
    )
    return replace(draft, table=table, rows=_converted(draft.rows, columns.items(), old))


def adds_whole_snapshots(old: Table, rows: SortedInput) -> bool:
    """Whether the rows are whole new snapshots, in the shape of the old table."""

    def shape(table: Table) -> tuple:
        return {each.name: each.sql_type for each in table.columns}, table.primary_key

    new = rows.table
    return rows.is_grouped_by_snapshot and shape(old) == shape(new) and set(old.snapshots).isdisjoint(new.snapshots)


def extended(old: Table, rows: SortedInput) -> Table:
    """Describe the old table with the new snapshots. Its distributions have yet to count their rows."""
    new = rows.table
    columns = []
    for each in old.columns:
        column = new.column(each.name)
        if (extent := rows.extents.get(each.name)) and not each.distribution:
            extent.nulls += old.row_count
        plain = each.ascii and column.ascii
        columns.append(replace(column, sql_name=each.sql_name, ascii=plain, distribution=each.distribution))
    snapshots = tuple(sorted((*old.snapshots, *new.snapshots)))
    checksum = old.checksum and sum_of(old.checksum, rows.checksum(columns))
    row_count = old.row_count + new.row_count
    return replace(new, columns=tuple(columns), row_count=row_count, snapshots=snapshots, checksum=checksum)


def combined(old: Table, rows: SortedInput, draft: Draft) -> Draft:
    """Return a draft of the old rows followed by the new. Keys are left out, to be computed from what is stored."""
    new = rows.table
    by_name = {each.name: each for each in (*old.columns, *new.columns)}
    columns = [each for each in by_name.values() if not (old.curve and each.name in COMPUTED)]

    def sources(table: Table) -> list[tuple[str, Column]]:
        # Where a source's own key was not kept, it equalled the computed one.
        present = {each.name for each in table.columns}
        return [(each.name if each.name in present else _key_of(old, each.name), each) for each in columns]

    both = chain(_converted(read_checked(old), sources(old), old), _converted(rows.batches(), sources(new), old))
    table = replace(new, columns=tuple(by_name.values()), row_count=old.row_count + new.row_count)
    return replace(draft, table=table, rows=both, locate=None)


def _in_order_of(old: Table, columns: Iterable[Column]) -> tuple[Column, ...]:
    """A checksum takes columns by position, so this order saves the new rows a second reading."""
    places = {each.name: place for place, each in enumerate(old.columns)}
    return tuple(sorted(columns, key=lambda each: places.get(each.name, len(places))))


def _key_of(table: Table, name: str) -> str:
    """Return the computed column that this one is, or is the source's version of; otherwise nothing."""
    key = name.removesuffix(KEPT_SUFFIX).lower()
    return key if table.curve and key in COMPUTED else ""


def _common_column(table: Table, old: Column, new: Column) -> Column:
    if old.unit and new.unit and old.unit != new.unit:
        raise InputError(
            f"{table.qualified_name} has {old.name} in {old.unit}, but the new rows have it in {new.unit}. {_REMEDY}"
        )
    if bool(old.arraysize) != bool(new.arraysize):
        raise _mismatch(table, old.name, old.sql_type, new.sql_type)
    return replace(
        old,
        type=common_type(old.type, new.type),
        arraysize=old.arraysize if old.arraysize == new.arraysize else "*",
        unit=old.unit or new.unit,
        ucd=old.ucd or new.ucd,
        description=old.description or new.description,
        a_exponent=common_a_exponent(table, old, new),
        time=old.time or new.time,
    )


def common_a_exponent(table: Table, old: Column, new: Column) -> float | None:
    if old.a_exponent is None or new.a_exponent is None or old.a_exponent == new.a_exponent:
        return new.a_exponent if old.a_exponent is None else old.a_exponent
    was, now = (
        {0.0: "physical", 1.0: "comoving"}.get(power, f"divided by a**{power:g}")
        for power in (old.a_exponent, new.a_exponent)
    )
    raise InputError(f"In {table.qualified_name}, {old.name} is {was}, but in the new rows it is {now}. {_REMEDY}")


def common_type(old: DataType, new: DataType) -> DataType:
    """Numbers widen. Otherwise the old type stays, and `widened` accepts only NULLs for it."""
    if old.is_integer and new.is_integer:
        return max(old, new, key=_INTEGERS.index)
    if all(each.is_integer or each.is_float for each in (old, new)):
        return DataType.REAL if {old, new} <= {DataType.REAL, DataType.SMALLINT} else DataType.DOUBLE
    return old


def _mismatch(table: Table, name: str, old: object, new: object) -> InputError:
    return InputError(f"{table.qualified_name} holds {old} in {name}, but the new rows hold {new}. {_REMEDY}")


def _converted(
    batches: Iterable[pa.RecordBatch], sources: Iterable[tuple[str, Column]], table: Table
) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        present = set(batch.schema.names)
        yield pa.record_batch(
            {column.name: _checked(batch.column(name), column, table) for name, column in sources if name in present}
        )


def _checked(array: pa.Array, column: Column, table: Table) -> pa.Array:
    wanted = arrow_type(column)
    if array.type == wanted:
        return array
    if array.null_count == len(array):
        return pa.nulls(len(array), wanted)
    given = array.type.value_type if column.arraysize else array.type
    numbers = layout.is_number(replace(column, arraysize=""))
    if not (numbers and (pa.types.is_integer(given) or pa.types.is_floating(given))):
        raise _mismatch(table, column.name, column.type, "text" if pa.types.is_string(given) else given)
    try:
        return widened(array, wanted)
    except pa.ArrowInvalid:
        raise InputError(
            f"{table.qualified_name} would hold both fractions and very large integers in {column.name}, and no type "
            f"keeps all their digits. {_REMEDY}"
        ) from None


def widened(array: pa.Array, wanted: pa.DataType) -> pa.Array:
    """Cast without changing a printed digit: the real 0.1 becomes the double 0.1, not 0.10000000149."""
    if array.type == pa.float32():
        array = array.cast(pa.string())
    elif array.type == pa.list_(pa.float32()):
        array = array.cast(pa.list_(pa.string()))
    return array.cast(wanted)
