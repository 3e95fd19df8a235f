"""Defines functions of degrees that round as PostgreSQL's do, and so are exact at 0, 30, 45, 60 and 90 degrees.

Whether a point on an edge is inside a polygon or a cone depends on that.
"""

import math

from tapservice.adql.dialects.duckdb.formulas.definitions import formula, let

_DEGREE = math.pi / 180
_SINE_TO_30 = f"sin(({{}}) * {_DEGREE!r}) / {math.sin(30 * _DEGREE)!r} / 2"
_COSINE_TO_60 = f"1 - (1 - cos(({{}}) * {_DEGREE!r})) / {1 - math.cos(60 * _DEGREE)!r} / 2"


def _from_first_quadrant(is_negative: str, value: str) -> str:
    """`turn` is the size of the angle, from 0 to 360, and `acute` has the same sine and cosine but for their signs."""
    signed = f"CASE WHEN {is_negative} THEN -1 ELSE 1 END * {value}"
    turn = "(abs(angle) % 360)"
    found = let(signed, turn=turn, acute=f"least({turn}, abs(180 - {turn}), 360 - {turn})")
    return f"CASE WHEN isinf(angle) THEN sin(angle) ELSE {found} END"  # sin raises the error


_SINE = f"CASE WHEN acute <= 30 THEN {_SINE_TO_30.format('acute')} ELSE {_COSINE_TO_60.format('90 - acute')} END"
_COSINE = f"CASE WHEN acute <= 60 THEN {_COSINE_TO_60.format('acute')} ELSE {_SINE_TO_30.format('90 - acute')} END"

FORMULAS = {
    "degrees": formula("angle", f"angle / {_DEGREE!r}"),
    "sind": formula("angle", _from_first_quadrant("(angle < 0 AND turn > 0) <> (turn > 180)", _SINE)),
    "cosd": formula("angle", _from_first_quadrant("turn > 90 AND turn < 270", _COSINE)),
    "tand": formula("angle", "sind(angle) / cosd(angle) + 0"),
    "atand": formula("slope", f"atan(slope) / {math.atan(1)!r} * 45"),
    "atan2d": formula("up along", f"atan2(up, along) / {math.atan(1)!r} * 45"),
    "acosd": formula("cosine", "degrees(acos(cosine))"),  # it only bounds a cone, with a margin
}
