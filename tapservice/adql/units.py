"""Multiplies, compares and converts VOUnits. An empty string is a unit that is absent or not certain.

Only a conversion needs astropy, which is slow to import.
"""

import re
import warnings
from fractions import Fraction
from functools import lru_cache
from typing import Any

from tapservice.units import LITTLE_H, format_powers, powers_of, to_vounit


@lru_cache(maxsize=1024)
def product(left: str, right: str, sign: int = 1) -> str:
    """Multiply two units, or divide them if `sign` is -1."""
    first, second = powers_of(left), powers_of(right)
    if first is None or second is None:
        return ""
    none = Fraction()
    return format_powers({each: first.get(each, none) + sign * second.get(each, none) for each in first | second}) or ""


@lru_cache(maxsize=1024)
def power(unit: str, exponent: float) -> str:
    powers = powers_of(unit)
    fraction = Fraction(exponent).limit_denominator(12)
    if powers is None or abs(fraction - exponent) > 1e-12 or abs(exponent) > 100:
        return ""
    return format_powers({base: each * fraction for base, each in powers.items()}) or ""


def same(left: str, right: str) -> bool:
    return left == right or (powers_of(left) or left) == (powers_of(right) or right)


def differ(left: str, right: str) -> bool:
    """Say whether both units are known, and are not one unit in two spellings."""
    return bool(left and right) and left != right and not same(with_little_h(left), with_little_h(right))


@lru_cache(maxsize=1024)
def has_length(unit: str) -> bool:
    """Say whether a value in this unit could depend on the scale factor, as lengths and velocities may."""
    return bool(re.search(r"pc|lyr|(?<![A-Za-z])[ck]?m(?![A-Za-z])", unit))


def alike(left: str, right: str) -> bool:
    """Say whether two units measure one kind of thing."""
    return same(left, right) or factor(left, right, hubble=1) is not None


def readings(written: str) -> list[str]:
    """Return the VOUnits that a user may mean, the likeliest first: h is the Hubble parameter or the hour."""
    spellings = [to_vounit(each) or each for each in (written, with_little_h(written))]
    return [each for each in (*spellings, written) if is_valid(each)]


def with_little_h(unit: str) -> str:
    """Read h as cosmologists write it. To VOUnits it is the hour."""
    return re.sub(r"'?\b(littleh|h)\b'?", LITTLE_H, unit)


@lru_cache(maxsize=256)
def _parse(unit: str) -> Any:
    from astropy import units

    with warnings.catch_warnings(action="ignore"):
        try:
            parsed = units.Unit(unit, format="vounit").decompose()
        except (ValueError, TypeError, ArithmeticError, RecursionError, AttributeError):  # the last for "unknown"
            return None
    # astropy makes up a unit for any word that it does not know.
    known = {"littleh", *units.get_current_unit_registry().registry}
    return parsed if 1e-150 < parsed.scale < 1e150 and all(base.name in known for base in parsed.bases) else None


def is_valid(unit: str) -> bool:
    return 0 < len(unit) < 200 and _parse(unit) is not None


def factor(source: str, target: str, hubble: float | None = None) -> float | None:
    """Return what turns a value in `source` into one in `target`, or None. Powers of h differ only given `hubble`."""
    if not (is_valid(source) and is_valid(target)):
        return None
    ratio = (_parse(source) / _parse(target)).decompose()
    left_over = dict(zip((base.name for base in ratio.bases), ratio.powers, strict=True))
    h_power = left_over.pop("littleh", 0)
    if left_over or (h_power and not hubble):
        return None
    # Decomposing leaves noise in the last digit: kpc to Mpc must be exactly 0.001.
    scale = float(ratio.scale)
    rounded = float(f"{scale:.6g}")
    return (rounded if abs(rounded / scale - 1) < 1e-14 else scale) * float((hubble or 1) ** h_power)
