"""Keeps every digit of unsigned integers of 2^63 and more, which no type of the service holds.

Such a column becomes text. If it is an id or a link, that passes to an added bigint NAME_signed with the same 64 bits.
"""

from collections.abc import Callable, Collection, Iterator
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from ingest.loader.transforms import renamed, renames_for_clashes
from ingest.readers.sources import with_column
from ingest.source import Links, Source
from ingest.trees.numbering import LINKS
from tapservice.errors import InputError
from tapservice.formats.rows import arrow_schema
from tapservice.metadata import Column, DataType, Table
from tapservice.metadata.unsigned import SIGNED_SUFFIX, digits_column

_ID_ROLES = ("id", "descendant", "host")
_MINUS_ONE = str(2**64 - 1)


class LargeValuesError(Exception):
    """These columns must be text. Few files have such values, so they are noticed in passing and not looked for."""

    def __init__(self, names: Collection[str]) -> None:
        self.names = names


def with_digits(source: Source, large: Collection[str], old: Table | None) -> Source:
    """Make text of the `large` columns and of those that `old` has so. Reading raises if it meets another."""
    texts = {each.name.lower() for each in old.columns if each.type is DataType.TEXT} if old else set()
    names = [
        each.name
        for each in source.columns
        if each.name in large
        or (each.unsigned and each.name.lower() in texts)
        or (each.type.is_integer and _has_signed_copy(old, each.name))
    ]
    watched = [each.name for each in source.columns if each.unsigned and each.name not in names]
    if not (names or watched):
        return source
    columns = tuple(
        replace(each, type=DataType.TEXT, ascii=True, unsigned=False)
        if each.name in names
        else replace(each, unsigned=False)
        for each in source.columns
    )
    schema = arrow_schema(columns)

    def large_in(batch: pa.RecordBatch) -> list[str]:
        # Codes written in C store -1, for none, in unsigned ids too.
        return [name for name in watched if (pc.min(batch[name]).as_py() or 0) < -1]

    def batches() -> Iterator[pa.RecordBatch]:
        reading = source.batches()
        for batch in reading:
            if found := large_in(batch):
                raise LargeValuesError({*found, *(name for later in reading for name in large_in(later))})
            for place in map(schema.get_field_index, names):
                values = batch.column(place)
                digits = (values.view(pa.uint64()) if source.columns[place].unsigned else values).cast(pa.string())
                batch = batch.set_column(place, schema.field(place), digits)
            yield batch

    return replace(source, columns=columns, batches=batches)


def with_signed_ids(source: Source, assign_roles: Callable[[Source], Source], old: Table | None) -> Source:
    """Assign the roles as if texts of unsigned integers were numbers, and add NAME_signed for those that get one."""
    texts = {each.name for each in source.columns if each.type is DataType.TEXT}
    candidates, checked = set(texts), set[str]()
    while True:
        columns = (replace(each, type=DataType.BIGINT) if each.name in candidates else each for each in source.columns)
        settled = assign_roles(_without_ids(replace(source, columns=tuple(columns)), texts - candidates))
        ids = _id_columns(settled)
        used = candidates & {*ids, *settled.roles.values()}
        if not (unfit := {name for name in used - checked if name not in ids or not _needs_copy(source, name, old)}):
            break
        candidates, checked = candidates - unfit, used - unfit
    settled = replace(settled, columns=source.columns)
    if (links := settled.links) and (own := links.depth_first) and texts & {getattr(own, link) for link in LINKS}:
        settled = replace(settled, links=replace(links, depth_first=None))
    for name in (each.name for each in source.columns if each.name in used):
        settled = _with_signed_copy(settled, name)
    return settled


def _id_columns(source: Source) -> set[str]:
    names = [*map(source.roles.get, _ID_ROLES), (source.links or Links()).main_progenitor]
    return {*filter(None, names), *(each.column for each in source.references)}


def _without_ids(source: Source, texts: set[str]) -> Source:
    """Take from columns of text what their format makes of them as ids."""
    lost = {role: name for role, name in source.roles.items() if name in texts}
    notes = [f"{name} is text, so it is not the {role}." for role, name in lost.items()]
    links = source.links
    return replace(
        source,
        roles={**source.roles, **dict.fromkeys((*lost, *["host"] * ("id" in lost)), "")},
        links=replace(links, main_progenitor=None) if links and links.main_progenitor in texts else links,
        references=tuple(each for each in source.references if each.column not in texts),
        notes=(*source.notes, *notes),
    )


def _has_signed_copy(table: Table | None, name: str) -> bool:
    wanted = (name + SIGNED_SUFFIX).lower()
    return table is not None and any(each.unsigned and each.name.lower() == wanted for each in table.columns)


def _needs_copy(source: Source, name: str, old: Table | None) -> bool:
    """Whether a column of text holds only unsigned integers, of which some are large or `old` had such."""
    was_copied, has_large = _has_signed_copy(old, name), False
    for batch in source.batches():
        try:
            bits = _bits(batch[name])
        except pa.ArrowInvalid:
            if old and was_copied:
                raise InputError(
                    f"{name} holds unsigned integers in {old.qualified_name}, but other text in these files. "
                    "Mend them, or load them as a table of their own."
                ) from None
            return False
        has_large = has_large or (pc.min(bits).as_py() or 0) < -1 or pc.equal(batch[name], _MINUS_ONE).true_count > 0
    if old is None or was_copied:
        return has_large or was_copied
    if has_large and any(each.name.lower() == name.lower() and each.type.is_integer for each in old.columns):
        raise InputError(
            f"{name} holds ids of 2^63 and more, which {old.qualified_name} has no columns for, as its earlier files "
            "had none. Load all the files together, with --replace."
        )
    return False


def _bits(digits: pa.Array) -> pa.Array:
    digits = pc.ascii_trim_whitespace(digits)
    if pc.ascii_is_decimal(digits := pc.if_else(pc.equal(digits, "-1"), _MINUS_ONE, digits)).false_count:
        raise pa.ArrowInvalid("not an unsigned integer")
    return digits.cast(pa.uint64()).view(pa.int64())


def _with_signed_copy(source: Source, name: str) -> Source:
    signed, is_link = name + SIGNED_SUFFIX, name != source.roles.get("id")
    source = renamed(source, renames_for_clashes(source, [signed]))
    description = (
        f"{name} as a signed integer with the same 64 bits, for keys and joins: {name} - 2^64 where it is 2^63 or more"
    )
    ucd = next(each.ucd for each in source.columns if each.name == name)
    column = Column(
        signed, DataType.BIGINT, ucd=ucd, description=description + "; NULL for -1" * is_link, unsigned=True
    )

    def values(_row: int, batch: pa.RecordBatch) -> pa.Array:
        bits = _bits(batch[name])
        # A negative link is an id like any other here, so only NULL can say that there is none.
        return pc.if_else(pc.equal(bits, -1), None, bits) if is_link else bits

    links = source.links
    note = f"{name} has values of 2^63 and more, so it is text. Keys and links use {signed}, with the same 64 bits."
    return replace(
        with_column(source, column, values),
        roles={role: signed if each == name else each for role, each in source.roles.items()},
        links=replace(links, main_progenitor=signed) if links and links.main_progenitor == name else links,
        references=tuple(replace(each, column=signed) if each.column == name else each for each in source.references),
        notes=(*(each for each in source.notes if not each.startswith(f"{name} is kept as text")), note),
    )


def as_in_the_files(name: str, source: Source) -> str:
    """Return the name of the column that NAME_signed will be made from, and any other name as it is."""
    types = {each.name.lower(): each.type for each in source.columns}
    is_added = name.lower() not in types and types.get(name.lower().removesuffix(SIGNED_SUFFIX)) is DataType.TEXT
    return name[: -len(SIGNED_SUFFIX)] if is_added else name


def with_digit_indexes(table: Table) -> Table:
    """Index the text of each id as its signed copy is indexed."""
    digits = {each.name: text.name for each in table.columns if (text := digits_column(table.columns, each))}
    indexes = [
        (*index[:-1], digits[index[-1]])
        for index in (table.primary_key, *table.indexes)
        if index and index[-1] in digits
    ]
    # A look-up by id seldom names the snapshot, and these ids hardly recur.
    return replace(table, indexes=tuple(dict.fromkeys((*table.indexes, *(index[-1:] for index in indexes)))))
