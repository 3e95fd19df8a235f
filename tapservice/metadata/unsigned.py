"""Relates the two columns of ids beyond 2^63: NAME, with the digits as text, and the bigint NAME_signed."""

from collections.abc import Sequence

from tapservice.metadata.columns import Column, DataType

SIGNED_SUFFIX = "_signed"


def digits_column(columns: Sequence[Column], signed: Column) -> Column | None:
    """Return the column of text that `signed` was made from, if any."""
    name = signed.name.removesuffix(SIGNED_SUFFIX)
    # A tree column may have taken the name.
    texts = (each for each in columns if each.name in (name, f"{name}_orig") and each.type is DataType.TEXT)
    return next(texts, None) if signed.unsigned else None


def as_written(column: Column, value: int) -> int:
    """Return a column's value as its files have it."""
    return int(value) % 2**64 if column.unsigned else int(value)
