"""Defines a column: its type, its unit and the distribution of its values."""

from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property
from typing import Literal


class DataType(StrEnum):
    """The type of a value, under its PostgreSQL name."""

    BOOLEAN = "boolean"
    SMALLINT = "smallint"
    INTEGER = "integer"
    BIGINT = "bigint"
    REAL = "real"
    DOUBLE = "double precision"
    TEXT = "text"

    @property
    def is_integer(self) -> bool:
        return self in (DataType.SMALLINT, DataType.INTEGER, DataType.BIGINT)

    @property
    def is_float(self) -> bool:
        return self in (DataType.REAL, DataType.DOUBLE)


@dataclass(frozen=True)
class Distribution:
    """How the values of a numeric column are spread, found at load time."""

    minimum: int | float
    maximum: int | float
    nulls: int
    counts: tuple[int, ...]  # in equal bins from `low` to `high`
    low: float
    high: float
    logarithmic: bool = False  # the bins are equal in the logarithm, and hold the positive values


@dataclass(frozen=True)
class Column:
    name: str
    type: DataType
    unit: str = ""
    ucd: str = ""
    description: str = ""
    utype: str = ""
    xtype: str = ""  # DALI's: "timestamp" on ISO 8601 text; "point", "circle" or "polygon" on arrays of doubles
    arraysize: str = ""  # VOTable's, such as "3", "2x2" or "*", for a flat array of `type`; empty for text and scalars
    ascii: bool = False  # the text is known to be ASCII, so VOTable's `char` can hold it
    principal: bool = False
    sql_name: str = ""  # its name in PostgreSQL, which never needs quotes; set once the column is stored
    indexed: bool = False
    distribution: Distribution | None = None
    # The physical value is this one times a**a_exponent: 1 for a comoving length, -3 for a comoving density, 0.5 for
    # Gadget's velocities, and 0 for whatever is physical. None if it is not known.
    a_exponent: float | None = None
    time: Literal["", "aexp", "zred"] = ""  # it holds the scale factor or the redshift of its own row
    unit_assumed: bool = False  # neither its file nor the format fixes the unit, so it is the code's usual one
    unsigned: bool = False  # a bigint with the bits of an unsigned integer, so a negative value stands for it plus 2^64

    @property
    def sql_type(self) -> str:
        return f"{self.type}[]" if self.arraysize else str(self.type)

    @cached_property
    def unstored(self) -> "Column":
        """The column without the fields that describe how it is stored, as it appears in a result."""
        return replace(self, sql_name="", indexed=False, distribution=None)
