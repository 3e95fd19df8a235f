"""Parses and formats the options that say what a table means: kind, mass_definition, no_host and completeness."""

import re
from collections.abc import Callable, Mapping
from typing import Any

from tapservice.errors import InputError
from tapservice.metadata import Completeness, MassDefinition, NoHost, TableKind

_NUMBER = r"[0-9]*\.?[0-9]+(?:e-?[0-9]{1,2})?"
_NO_HOST = {"negative": "negative", "-1": "negative", "zero": "zero", "0": "zero", "self": "own_id", "null": ""}
_REASONS = {
    "sample": "its publisher says that it is a random sample",
    "fragment": "its publisher says that rows are missing",
    "region": "its publisher says that it fills only part of the box",
}


def _kind(text: str) -> TableKind:
    try:
        return TableKind("haloes" if text == "halos" else text)
    except ValueError:
        raise InputError(f"{text!r} is no kind of table. The kinds are {', '.join(TableKind)}.") from None


def _mass_definition(text: str) -> MassDefinition | None:
    if text == "unknown":
        return None
    if text == "bound":
        return MassDefinition("bound")
    if re.fullmatch(r"m?vir|virial", text):
        return MassDefinition("virial")
    if found := re.fullmatch(rf"fof(?:[ :=]*({_NUMBER}))?", text):
        if found[1] is None or 0 < float(found[1]) <= 1:
            return MassDefinition("fof", float(found[1]) if found[1] else None)
    elif (found := re.fullmatch(r"m?([1-9][0-9]{0,4}(?:\.[0-9]+)?) ?(c|crit|critical|m|b|mean)", text)) is not None:
        return MassDefinition("critical" if found[2][0] == "c" else "mean", float(found[1]))
    raise InputError(
        f"{text!r} is no definition of mass. Write virial, an overdensity such as 200c or 200m, fof or with a linking "
        "length fof:0.2, bound, or unknown."
    )


def _no_host(text: str) -> NoHost:
    words = re.split(r"[\s,]+", text)
    if not set(words) <= _NO_HOST.keys():
        raise InputError(
            f"{text!r} does not say what marks a halo without a host. Write negative, zero, self or null, or "
            "several, as in zero,self."
        )
    marks = {_NO_HOST[word] for word in words}
    return NoHost("negative" in marks, "zero" in marks, "own_id" in marks)


def _completeness(text: str) -> Completeness:
    if text == "whole":
        return Completeness()
    found: Any = re.fullmatch(rf"({'|'.join(_REASONS)})(?:[ :=]*({_NUMBER}))?", text)
    fraction = float(found[2]) if found and found[2] else None
    if not found or not (found[1] != "sample" if fraction is None else 0 < fraction < 1):
        raise InputError(
            f"{text!r} does not say how complete a table is. Write whole, fragment, region, or with the fraction "
            "that it holds sample:0.01, fragment:0.5 or region:0.125."
        )
    share = f", and that it holds {100 * fraction:g}%" if fraction else ""
    return Completeness(found[1], fraction, _REASONS[found[1]] + share)


_PARSERS: Mapping[str, Callable[[str], Any]] = {
    "kind": _kind,
    "mass_definition": _mass_definition,
    "no_host": _no_host,
    "completeness": _completeness,
}
KEYS = tuple(_PARSERS)  # fields of Table


def parse(key: str, text: str) -> Any:
    return _PARSERS[key](text.strip().lower())


def format_mass_definition(mass: MassDefinition) -> str:
    if mass.kind in ("critical", "mean"):
        return f"{mass.value:g}{mass.kind[0]}"
    return f"{mass.kind}:{mass.value:g}" if mass.value else mass.kind


def format_no_host(rule: NoHost) -> str:
    return ",".join(word for word in ("negative", "zero", "self") if getattr(rule, _NO_HOST[word])) or "null"
