"""Describes known columns from the glossaries, and turns a source's column names into identifiers.

A glossary is a file in `glossaries/`, with lines of `names | least type | unit | UCD | description`. Names are
identifiers in any case. A `*` stands for an axis (x, y, z, or 0, 1, 2 in a name), and `h` in a unit for 'littleh'.
Where the format fixes it, the unit is followed by the power of the scale factor that makes the value physical: `a^1`.
"""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

from ingest.readers.headings import split_heading, with_heading_units
from tapservice.formats.text.values import usual_type
from tapservice.metadata import Column, DataType
from tapservice.utils.names import distinct_names

FOLDER = Path(__file__).parent / "glossaries"
MPC = "Mpc/'littleh'"
KPC = "kpc/'littleh'"
SOLAR_MASS = "solMass/'littleh'"
_TYPES = {"": None, "short": DataType.SMALLINT, "int": DataType.INTEGER, "id": DataType.BIGINT, "real": DataType.REAL}


@dataclass(frozen=True)
class GlossaryEntry:
    least_type: DataType | None = None
    unit: str = ""
    ucd: str = ""
    description: str = ""
    a_exponent: float | None = None


@cache
def entries(glossary: str) -> dict[str, GlossaryEntry]:
    found = {}
    for line in (FOLDER / f"{glossary}.txt").read_text(encoding="utf-8").splitlines():
        if not line or line.startswith("#"):
            continue
        names, kind, unit, ucd, description = (cell.strip() for cell in line.split("|", 4))
        unit, _, power = unit.partition("a^")
        unit, a_exponent = re.sub(r"\bh\b", "'littleh'", unit.strip()), float(power) if power else None
        for name in names.lower().split():
            for letter, axis in zip("xyz012", "xyzxyz", strict=True) if "*" in name else [("", "*")]:
                if not letter.isdigit() or name.endswith("_*"):
                    words = ucd.replace("*", axis), description.replace("*", axis)
                    found[name.replace("*", letter)] = GlossaryEntry(_TYPES[kind], unit, *words, a_exponent)
    return found


class Glossary:
    """Looks a column up in the named glossaries in order, and then in the one that all formats share."""

    def __init__(self, *names: str) -> None:
        self._names = (*names, "common")

    def entry(self, name: str) -> GlossaryEntry:
        key = identifier(name).lower()
        array, _, index = key.rpartition("_")
        for glossary in map(entries, self._names):
            if key in glossary:
                return glossary[key]
            if index.isdigit() and array in glossary:
                return replace(glossary[array], description=f"{glossary[array].description} [{index}]")
        return GlossaryEntry()

    meaning = entry  # readers in other packages use this name

    def least_type(self, name: str) -> DataType | None:
        return self.entry(name).least_type or usual_type(name)

    def describe(self, column: Column, name: str = "") -> Column:
        """Fill in what the file does not say about a column, which may be known under another name."""
        entry = self.entry(name or column.name)
        return replace(
            column,
            unit=column.unit or entry.unit,
            ucd=column.ucd or entry.ucd,
            description=column.description or entry.description,
            a_exponent=entry.a_exponent if column.a_exponent is None else column.a_exponent,
        )


def with_assumed_unit(column: Column) -> Column:
    """Mark a column's unit, if it has one, as only the usual one: the file does not state it, and runs differ."""
    return replace(column, unit_assumed=bool(column.unit))


def plain_type(heading: str) -> DataType | None:
    """Return the narrowest type of a column in a table of no particular format."""
    return Glossary().least_type(split_heading(heading)[0])


def describe_plain(columns: Sequence[Column]) -> list[Column]:
    """Describe the columns of a table in no particular format, by their headings and the names known everywhere."""
    bare = with_heading_units(columns)
    axes = {"x", "y", "z"}
    # Without the other two, z is as likely a redshift as a coordinate.
    ambiguous = set() if axes <= {column.name.lower() for column in bare} else axes
    described = (
        column if column.name.lower() in ambiguous or column.type is DataType.TEXT else Glossary().describe(column)
        for column in bare
    )
    return [
        column
        if column.name == given.name
        else replace(column, description=_with_source_name(replace(column, name=given.name)))
        for column, given in zip(described, columns, strict=True)
    ]


def identifier(name: str) -> str:
    """Turn `T/|U|` into `T_U`. The result is empty if nothing is left."""
    if re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
        return name
    letters = "".join(map(_in_ascii, unicodedata.normalize("NFKD", name)))
    return re.sub(r"[^A-Za-z0-9]+", "_", letters).strip("_")


def _in_ascii(character: str) -> str:
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, "")):
        word = greek[2].replace("LAMDA", "LAMBDA")
        return word.lower() if greek[1] == "SMALL" else word.capitalize()
    return "" if unicodedata.combining(character) else character


def with_identifiers(columns: Sequence[Column]) -> tuple[Column, ...]:
    """Give the columns distinct identifiers, and record in its description what a renamed one was called."""
    names = [identifier(column.name) or f"col{number}" for number, column in enumerate(columns, 1)]
    names = distinct_names([f"col_{name}" if name[0].isdigit() else name for name in names])
    return tuple(
        column if name == column.name else replace(column, name=name, description=_with_source_name(column))
        for name, column in zip(names, columns, strict=True)
    )


def _with_source_name(column: Column) -> str:
    origin = f"{column.name} in the source"
    return f"{column.description} ({origin})" if column.description else origin


def find_columns(columns: Sequence[Column], candidates: Mapping[str, str]) -> dict[str, str]:
    """Map each key to the first of its space-separated names that a column has, in any case. Omit keys with none."""
    names = {column.name.lower(): column.name for column in reversed(columns)} | {c.name: c.name for c in columns}
    found = {
        key: next(filter(None, (names.get(name) or names.get(name.lower()) for name in wanted.split())), "")
        for key, wanted in candidates.items()
    }
    return {key: name for key, name in found.items() if name}


present = find_columns  # readers in other packages use this name
