"""Which columns hold the scale factor or the redshift of their own row."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ingest.loader.roles import find_column, usual_column
from ingest.source import Source
from tapservice.errors import InputError
from tapservice.store.layout import is_number

_USUAL = {"aexp": "aexp scale scalefactor expansionfactor", "zred": "zred redshift"}
# Anywhere but in the table of redshifts, these are as likely an axis and a coordinate.
_SHORT = {"aexp": "a", "zred": "z"}


def with_times(source: Source, chosen: Mapping[str, str], short_names: bool = False) -> Source:
    """Mark a column for each time. In `chosen`, an empty name says that none holds it."""
    columns = source.columns
    times: Any = _USUAL
    for time, names in times.items():
        if time in chosen:
            name = chosen[time] and find_column(chosen[time], columns, f"The time {time}").name
        elif any(each.time == time for each in columns):
            continue
        else:
            # CosmoSim puts the database and the table before each name.
            bare = {each.name.rpartition("__")[2]: each for each in reversed(columns) if not each.unit}
            wanted = f"{names} {_SHORT[time] * short_names}"
            usual = usual_column([replace(each, name=short) for short, each in bare.items()], wanted)
            name = bare[usual].name if usual else ""
        columns = tuple(
            replace(each, time=time * (each.name == name)) if each.name == name or each.time == time else each
            for each in columns
        )
    if odd := next((each for each in columns if each.time and not is_number(each)), None):
        raise InputError(f"The time {odd.time} needs numbers, but {odd.name} holds {odd.type}. Choose another column.")
    return replace(source, columns=columns)
