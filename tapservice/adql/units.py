"""The algebra of VOUnits. An empty string is a unit that is absent or not certain.

Only a conversion needs astropy, which is slow to import.
"""

import re
import warnings
from fractions import Fraction
from functools import lru_cache
from typing import Any

LITTLE_H = "'littleh'"
_TEN = "10"
_SCALE = re.compile(r"(?:1(?:\.0)?[eE]([+-]?\d{1,3})|10\*\*(?:([+-]?\d{1,3})|\(([+-]?\d{1,3})\))) ?(?=[A-Za-z'])")
_FACTOR = re.compile(r"([A-Za-z]+|'[A-Za-z]+')(?:\*\*(?:([+-]?\d+)|\(([+-]?\d+(?:/[1-9]\d*|\.\d+)?)\)))?")


def _powers(unit: str) -> dict[str, Fraction] | None:
    """Read a product of powers with at most one "/". Units with functions give None."""
    scale = _SCALE.match(unit)
    unit = unit[scale.end() :] if scale else unit
    above, slash, below, *_ = *re.split(r"(/)(?!\d)", unit, maxsplit=1), "", ""
    if below.startswith("("):
        below = below[1:-1]
    elif re.search(r"\.(?!\d)", below):
        return None
    powers = {_TEN: Fraction(scale[1] or scale[2] or scale[3])} if scale else {}
    for sign, side in ((1, above), (-1, below))[: 2 if slash else 1]:
        for part in re.split(r"\.(?!\d)", side):
            match = _FACTOR.fullmatch(part)
            if not match:
                return None
            powers[match[1]] = powers.get(match[1], Fraction()) + sign * Fraction(match[2] or match[3] or 1)
    return powers


def _spell(powers: dict[str, Fraction]) -> str:
    if exponent := powers.pop(_TEN, None):
        rest = _spell(powers)
        return f"1e{exponent}{rest}" if rest and exponent.denominator == 1 and abs(exponent) < 300 else ""

    def term(symbol: str, power: Fraction) -> str:
        return symbol if power == 1 else f"{symbol}**{power}" if power.denominator == 1 else f"{symbol}**({power})"

    above = [term(symbol, power) for symbol, power in powers.items() if power > 0]
    below = [(symbol, power) for symbol, power in powers.items() if power < 0]
    if above and len(below) == 1:
        return f"{'.'.join(above)}/{term(below[0][0], -below[0][1])}"
    return ".".join(above + [term(symbol, power) for symbol, power in below])


@lru_cache(maxsize=1024)
def product(left: str, right: str, sign: int = 1) -> str:
    """Multiply two units, or divide them if `sign` is -1."""
    first, second = _powers(left), _powers(right)
    if first is None or second is None:
        return ""
    return _spell({each: first.get(each, Fraction()) + sign * second.get(each, Fraction()) for each in first | second})


@lru_cache(maxsize=1024)
def power(unit: str, exponent: float) -> str:
    powers = _powers(unit)
    fraction = Fraction(exponent).limit_denominator(12)
    if powers is None or abs(fraction - exponent) > 1e-12 or abs(exponent) > 100:
        return ""
    return _spell({symbol: each * fraction for symbol, each in powers.items()})


def same(left: str, right: str) -> bool:
    return left == right or (_powers(left) or left) == (_powers(right) or right)


def with_little_h(unit: str) -> str:
    """Read h as cosmologists write it. To VOUnits it is the hour."""
    return re.sub(r"'?\b(littleh|h)\b'?", LITTLE_H, unit)


@lru_cache(maxsize=256)
def _parse(unit: str) -> Any:
    from astropy import units

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            parsed = units.Unit(unit, format="vounit")
        except (ValueError, TypeError, ArithmeticError, RecursionError):
            return None
    # astropy makes up a unit for any word that it does not know.
    known = {"littleh", *units.get_current_unit_registry().registry}
    return parsed if all(base.name in known for base in parsed.decompose().bases) else None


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
