"""Parses units as files and users write them, and formats them as VOUnits."""

import math
import re
from fractions import Fraction

LITTLE_H = "'littleh'"
_PREFIXES = "y z a f p n u m c d da h k M G T P E Z Y"
_WITH_PREFIXES = "m s g K Hz N Pa J W V T G Jy pc yr eV erg rad sr arcsec arcmin deg mag byte bit solMass solLum"
_WITHOUT_PREFIXES = "mas min d h AU Angstrom solRad lyr count photon pixel adu beam bin"
_SPELLINGS = {
    "solMass": "msun m_sun msol m_sol msolar m_solar modot m_odot solmass",
    "solLum": "lsun l_sun lsol l_sol lsolar",
    "solRad": "rsun r_sun",
    "Gpc": "cgpc pgpc",
    "Mpc": "cmpc pmpc",
    "kpc": "ckpc pkpc",
    "deg": "degree degrees",
    "rad": "radian radians",
    "yr": "year years",
    "s": "sec second seconds",
    "AU": "au",
    "Angstrom": "angstrom",
    "count": "ct counts",
    "pixel": "pix pixels",
    LITTLE_H: "littleh 'littleh' 'h' h100 h_100",
}
_NAMES = {spelling: name for name, spellings in _SPELLINGS.items() for spelling in spellings.split()}
_VALID = {prefix + base for base in _WITH_PREFIXES.split() for prefix in ["", *_PREFIXES.split()]}
_VALID |= set(_WITHOUT_PREFIXES.split())
_COSMOLOGICAL = re.compile(r"[kMG]?(pc|yr)|solMass|solLum")
_DIMENSIONLESS = ("", "-", "--", "---", "1", "none", "dimensionless", "unitless")
_SIGNS = str.maketrans({**dict(zip("⁰¹²³⁴⁵⁶⁷⁸⁹⁻−·×{}", "0123456789--**()", strict=True)), "☉": "sun", "⊙": "sun"})
_ATOM = re.compile(r"\s*(?:(?P<name>h_?100|[A-Za-z_]+|'\w+')|(?P<number>\d+(?:\.\d+)?(?:[eE][-+]?\d+)?)|\()")
_EXPONENT = r"[-+]?\d+(?:\.\d+)?"
_RAISED = r"\s*(?:\*\*|\^)\s*"
_POWER = re.compile(rf"{_RAISED}({_EXPONENT})|(?:{_RAISED})?\(({_EXPONENT}|[-+]?\d+/[1-9]\d*)\)|([-+]?\d+)")
_OPERATOR = re.compile(r"\s*([/*.)]?)")
_FRAME = re.compile(r"\b(?:(?P<comoving>co-?moving)|physical|proper)\b,?", re.IGNORECASE)
_PARSECS = re.compile(r"(?<![A-Za-z])(?:(?P<frame>[cp])[kmg]|[kmg]?)pc(?![A-Za-z])", re.IGNORECASE)
_MAX_LENGTH = 100

Powers = dict[str | float, Fraction]  # of named units and of numbers


def to_vounit(text: str) -> str | None:
    """Return the VOUnit that `text` certainly means, or None.

    Beside parsecs, years and solar units, `h` is the Hubble parameter: `Mpc/h` is `Mpc/'littleh'`, `km/h` a speed.
    """
    text = _FRAME.sub("", text).strip().translate(_SIGNS)
    if text.lower() in _DIMENSIONLESS:
        return ""
    if len(text) <= _MAX_LENGTH and (logarithm := re.fullmatch(r"(?:log|log10|dex)\((.+)\)", text)):
        inner = to_vounit(logarithm[1])
        return f"log({inner})" if inner and not inner[0].isdigit() else None
    if (powers := powers_of(text)) is None:
        return None
    if "h" in powers and any(isinstance(base, str) and _COSMOLOGICAL.fullmatch(base) for base in powers):
        total = powers["h"] + powers.get(LITTLE_H, 0)
        powers = {LITTLE_H if base == "h" else base: power for base, power in powers.items()} | {LITTLE_H: total}
    return format_powers(powers)


def a_exponent_of(text: str) -> float | None:
    """Return the power of the scale factor that makes a value in this unit physical, if the text says.

    It is 0 for `pkpc` and `proper kpc`, 1 for `ckpc/h` and `comoving kpc`, -3 for `Msun/cMpc^3`, and None for `kpc`.
    """
    word = _FRAME.search(text)
    default = "" if not word else "c" if word["comoving"] else "p"
    frames = [(each["frame"] or default).lower() for each in _PARSECS.finditer(text)] or [default]
    if not all(frames):
        return None
    marked = _PARSECS.sub(lambda each: "pc" if (each["frame"] or default).lower() == "c" else "m", text)
    if (powers := powers_of(_FRAME.sub("", marked).strip().translate(_SIGNS))) is None:
        return None
    return float(powers.get("pc", 0)) if "pc" in powers or "c" not in frames else None


def powers_of(text: str) -> Powers | None:
    """Read a product of powers of known units, in which `h` is the hour. Anything else gives None."""
    if len(text) > _MAX_LENGTH:
        return None
    try:
        powers, end = _product(text, 0)
    except (ValueError, ArithmeticError):
        return None
    return powers if end == len(text) else None


def _product(text: str, position: int, nested: bool = False) -> tuple[Powers, int]:
    powers: Powers = {}
    sign = 1
    while True:
        factor, position = _factor(text, position)
        for base, power in factor.items():
            powers[base] = powers.get(base, Fraction()) + sign * power
        operator = _OPERATOR.match(text, position)
        assert operator
        position = operator.end()
        if operator[1] == ")" or (not operator[1] and position == len(text)):
            if nested != (operator[1] == ")"):
                raise ValueError("unbalanced brackets")
            return powers, position
        if sign < 0 and operator[1] != "/" and operator[1] != "*":
            raise ValueError("in `a/b c`, c may be above the line or below it")
        sign = -1 if operator[1] == "/" else 1


def _factor(text: str, position: int) -> tuple[Powers, int]:
    atom = _ATOM.match(text, position)
    if not atom:
        raise ValueError("not a unit")
    position = atom.end()
    powers: Powers
    if name := atom["name"]:
        if name not in _VALID and name.lower() not in _NAMES:
            raise ValueError("an unknown name")
        powers = {name if name in _VALID else _NAMES[name.lower()]: Fraction(1)}
    elif atom["number"]:
        powers = {float(atom["number"]): Fraction(1)}
    else:
        powers, position = _product(text, position, nested=True)
    if power := _POWER.match(text, position):
        exponent = Fraction(power[1] or power[2] or power[3])
        return {base: each * exponent for base, each in powers.items()}, power.end()
    return powers, position


def format_powers(powers: Powers) -> str | None:
    """Format powers as a VOUnit. Return None if a VOUnit cannot express their scale."""
    try:
        scale = math.prod(base ** float(power) for base, power in powers.items() if isinstance(base, float))
    except ArithmeticError:
        return None
    names = [(base, power) for base, power in powers.items() if isinstance(base, str) and power]
    factors = sorted(names, key=lambda each: each[1] < 0)
    if not 0 < scale < float("inf") or (not factors and scale != 1):
        return None
    prefix = "" if scale == 1 else re.sub(r"\.?0*e\+?(-?)0*(?=\d)", r"e\1", f"{scale:.14e}").removesuffix("e0")
    if len(factors) > 1 and sum(power < 0 for _, power in factors) == 1:
        name, power = factors.pop()
        return f"{prefix}{'.'.join(_raised(*each) for each in factors)}/{_raised(name, -power)}"
    return prefix + ".".join(_raised(*each) for each in factors)


def _raised(name: str, power: Fraction) -> str:
    return name if power == 1 else f"{name}**{power}" if power.denominator == 1 else f"{name}**({power})"


def as_typed(unit: str) -> str:
    """Format a unit of length or mass as people write it, `Mpc/h`, which `to_vounit` reads back."""
    return unit.replace(LITTLE_H, "h")
