"""Parses the units that a plain table gives beside its column names, as in `x [Mpc/h]` or `vmax (km/s)`."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from tapservice.metadata import Column
from tapservice.units import a_exponent_of, to_vounit

_HEADING = re.compile(r"(?P<name>.*?[^\s_])(?P<gap>[\s_]*)(?:\[(?P<square>[^\[\]]+)\]|\((?P<round>[^()]+)\))")
_FULL_WIDTH = str.maketrans("（）［］", "()[]")
_FRAME = re.compile(r"\b(?:comoving|physical|proper)\b,?")
_SPACED = re.compile(r'(?<![^\s#])([A-Za-z][^\s"]*(?<![\])]))\s+(\[[^\[\]"]+\]|\([^()"]+\))(?!\S)')


def split_heading(heading: str) -> tuple[str, str]:
    """Return the name and the VOUnit, or the whole heading and nothing if it does not certainly end in a unit."""
    if not (found := _HEADING.fullmatch(heading.strip().translate(_FULL_WIDTH))):
        return heading, ""
    name, text = found["name"], _FRAME.sub("", found["square"] or found["round"]).strip()
    # These are an index, an overdensity or a band as a rule: Pos[1], R(200m), mag(K).
    is_label = re.fullmatch(r"[0-9]+[a-z]*", text) or (len(text) == 1 and not (found["gap"] and found["square"]))
    if not text or is_label or (unit := to_vounit(text)) is None or name.lower() in ("log", "log10", "lg", "ln"):
        return heading, ""
    if re.match(r"(?i)log|lg|ln(?!g)", name) and not unit.startswith("log("):
        return name, "" if name.lower().startswith("ln") else to_vounit(f"log({text})") or ""
    return name, unit


def with_heading_units(columns: Sequence[Column]) -> list[Column]:
    """Move units out of the names. Columns that differ only in their unit keep their whole names."""
    split = [split_heading(column.name) for column in columns]
    counts = Counter(name.lower() for name, _ in split)
    return [
        replace(
            column,
            name=name if counts[name.lower()] == 1 else column.name,
            unit=column.unit or unit,
            a_exponent=_a_exponent(column.name, unit) if column.a_exponent is None else column.a_exponent,
        )
        for column, (name, unit) in zip(columns, split, strict=True)
    ]


def _a_exponent(heading: str, unit: str) -> float | None:
    if not (found := _HEADING.fullmatch(heading.strip().translate(_FULL_WIDTH))) or not unit:
        return None
    power = a_exponent_of(found["square"] or found["round"])
    return None if power and unit.startswith("log(") else power


def quoted_headings(line: str) -> str:
    """Quote each name together with its unit, so that they stay one field when the line is split at spaces."""
    return _SPACED.sub(lambda found: found[0] if split_heading(found[0])[0] == found[0] else f'"{found[0]}"', line)
