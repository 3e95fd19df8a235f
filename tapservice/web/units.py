"""Prints numbers, VOUnits and axis labels as papers do. frontend/src/shared/ does the same for results."""

import re

from tapservice.metadata import Column
from tapservice.metadata.descriptions import describe_frame

_SYMBOLS = {"'littleh'": "h", "solMass": "M☉", "solLum": "L☉", "solRad": "R☉", "Angstrom": "Å"}
_SUPERSCRIPTS = str.maketrans("-0123456789./", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹˙ᐟ", "+()")
_SCALE = r"(?:10\*\*\(?|1e)([+-]?\d+)\)?"
_FACTOR = r"('littleh'|[A-Za-z]+)(?:\*\*([+-]?\d+|\([+-]?\d+(?:[./]\d+)?\)))?"
_PRODUCT = rf"{_FACTOR}(?:\.{_FACTOR})*"


def pretty_unit(unit: str) -> str:
    """Turn `Mpc/'littleh'` into `h⁻¹ Mpc`. What is not understood stays as it is."""
    if function := re.fullmatch(r"(log|ln)\((.+)\)", unit):
        return f"{function[1]}({pretty_unit(function[2])})"
    scale = re.match(_SCALE, unit)
    if not scale and (size := re.fullmatch(r"([0-9]+(?:\.[0-9]+)?(?:e[+-]?[0-9]+)?)([A-Za-z].*)", unit)):
        return f"× {number(float(size[1]), 6)} {pretty_unit(size[2])}"  # it follows a value, as in 1 × 50 Mpc
    above, *rest = re.split(r"/(?!\d)", unit[scale.end() if scale else 0 :])
    below = re.sub(r"^\((.*)\)$", r"\1", "/".join(rest))
    if not all(re.fullmatch(_PRODUCT, part) for part in (above, below) if part not in ("", "1")):
        return unit
    factors = [(name, power.strip("(+)") or "1") for name, power in re.findall(_FACTOR, above)]
    factors += [(name, f"-{p.strip('(+)') or 1}".replace("--", "")) for name, p in re.findall(_FACTOR, below)]
    factors.sort(key=lambda factor: factor[0] != "'littleh'")
    if scale:
        factors.insert(0, ("10", str(int(scale[1]))))
    return " ".join(_SYMBOLS.get(name, name) + ("" if p == "1" else p.translate(_SUPERSCRIPTS)) for name, p in factors)


def labelled(name: str, unit: str) -> str:
    return f"{name} [{pretty_unit(unit)}]" if unit else name


def axis_label(column: Column, frame: str = "") -> str:
    return ", ".join(filter(None, (labelled(column.name, column.unit), frame or describe_frame(column))))


def number(value: float | None, digits: int = 4) -> str:
    """Write an integer with every digit, and any other number with a few."""
    if value is None or isinstance(value, int):
        return "" if value is None else str(value)
    mantissa, _, exponent = f"{float(f'{value:.{digits}g}'):.{max(digits, 6)}g}".partition("e")
    return f"{mantissa}e{int(exponent)}" if exponent else mantissa
