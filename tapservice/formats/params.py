"""Stores in a result's parameters the metadata that no format has a field for, and reads it back from files."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from pydantic import BaseModel, Field, FiniteFloat, TypeAdapter, ValidationError

from tapservice.errors import InputError
from tapservice.metadata import Column, Param, Table
from tapservice.metadata.origin import DataOrigin

_BOX, _EXPONENTS, SELECTION = "periodic_box", "a_exponents", "selection"
# Readers keep only these parameters. `box_size` is that of a simulation, or one that a file declares.
PARAM_NAMES = (_BOX, _EXPONENTS, SELECTION, "box_size", "h", "mock", "query")
ORIGIN_KEY = "data_origin"  # under which a format with nested metadata keeps it; "origin" is a parameter
_POWERS = TypeAdapter(dict[str, FiniteFloat])


class PeriodicBox(BaseModel):
    """The periodic box in the units of a result's own columns, which a query may have scaled."""

    size: FiniteFloat = Field(gt=0)
    unit: str
    positions: tuple[str, str, str]


def column_params(columns: Sequence[Column], layout: Table) -> tuple[Param, ...]:
    params = []
    if layout.box_size and set("xyz") <= layout.roles.keys():
        unit = next(column.unit for column in columns if column.name == layout.roles["x"])
        box = {"size": layout.box_size, "unit": unit, "positions": [layout.roles[axis] for axis in "xyz"]}
        params.append(Param(_BOX, json.dumps(box), description="The columns that are positions, and their box"))
        # A column of that name tells the snapshots by itself.
        if len(layout.provenance) > (layout.roles.get("snapshot") == "snapnum"):
            description = "Which snapshots the rows may be of, and whether they are a sample or a region"
            params.append(Param(SELECTION, json.dumps(layout.provenance), description=description))
    if powers := {column.name: column.a_exponent for column in columns if column.a_exponent is not None}:
        description = "Each of these columns is physical once multiplied by this power of the scale factor"
        params.append(Param(_EXPONENTS, json.dumps(powers), description=description))
    return tuple(params)


def origin_notes(origin: DataOrigin | None) -> dict[str, str]:
    """Return the origin as an entry for metadata that can hold only texts."""
    return {ORIGIN_KEY: json.dumps(origin.as_dict())} if origin else {}


def known_params(pairs: Iterable[tuple[Any, Any]], unit: str = "") -> dict[str, Param]:
    """Return those of a file's keywords that are in PARAM_NAMES, in any letter case."""
    named = ((str(name).lower(), value) for name, value in pairs)
    return {name: _param(name, value, unit) for name, value in named if name in PARAM_NAMES}


def _param(name: str, value: Any, unit: str) -> Param:
    if isinstance(value, dict) and isinstance(value.get("unit"), dict):  # astropy's Quantity
        value, unit = value.get("value"), str(value["unit"].get("unit", ""))
    return Param(name, str(value), unit)


def periodic_box(params: dict[str, Param]) -> PeriodicBox | None:
    return _parsed(params, _BOX, PeriodicBox.model_validate_json)


def with_exponents(columns: Sequence[Column], params: dict[str, Param]) -> tuple[Column, ...]:
    powers = _parsed(params, _EXPONENTS, _POWERS.validate_json) or {}
    return tuple(
        replace(each, a_exponent=powers.get(each.name)) if each.a_exponent is None else each for each in columns
    )


def _parsed(params: dict[str, Param], name: str, parse: Any) -> Any:
    try:
        return parse(params[name].value) if name in params else None
    except ValidationError:
        raise InputError(f"its parameter {name} is not as this service writes it. Remove the parameter.") from None
