"""Tables with the same columns, on which the engines are compared: ordinary, extreme, empty and long ones."""

import math
import random

import numpy as np
import pyarrow as pa

from tapservice.metadata import Column
from tests.adql.world import BIGINT, BOOLEAN, DOUBLE, INTEGER, REAL, SMALLINT, TEXT, draft

LONG_ROWS = 100_000  # several row groups
EXTREME_ROWS = 60
TYPES = {"g": SMALLINT, "n": INTEGER, "b": BIGINT, "r": REAL, "d": DOUBLE, "t": TEXT, "f": BOOLEAN, "v": REAL}

ORDINARY = {
    "g": [0, 1, 2, 3],
    "n": [*range(-4, 13)],
    "b": [-70_001, -1250, -1, 0, 2, 3, 7, 15, 1250, 16_777_217, 99_999],
    "r": [-2.5, -0.5, 0.0, 0.1, 0.29, 0.7, 1.0, 1.005, 2.0, 2.675, 3.5, 12.25, 1234.567, 16_777_216.0],
    "d": [-7.5, -1.0, -0.3, 0.0, 0.1, 0.3, 0.5, 1.5, 2.0, 2.675, 3.0, 31.41592653589793, 1e-3, 98765.4321],
    "t": ["", "a", "A", "ab", "b_1", "B%", " a ", "Çà", "ça", "Straße", "a\\b", "it's", "z\u00a0", "12", "𝛼İ"],
    "f": [True, False],
    "v": [[], [1.0], [1.0, 2.5], [1.0, None], [0.1, 1e7, -3.0]],
}
EXTREME = {
    "g": [-(2**15), -1, 0, 1, 2**15 - 1],
    "n": [-(2**31), -400, -20, -2, -1, 0, 1, 2, 17, 400, 2**31 - 1],
    "b": [-(2**63), 1 - 2**63, -(2**31) - 1, -1, 0, 1, 2**31, 2**53 + 1, 3_037_000_500, 2**63 - 1],
    "r": [-math.inf, -3.4e38, -1.0, -0.0, 0.0, 1e-45, 1e-20, 0.5, 32767.5, 1234567.0, 2.0**31, 1e20, 3.4e38, math.inf],
    "d": [
        *(-math.inf, -1.7976931348623157e308, -(2.0**63), -745.1, -1.0, -0.0, 0.0, 5e-324, 1e-300, 1e-160, 1e-46, 0.5),
        *(1.0, 709.9, 2147483647.5, 1e15, 2.0**63, 1e23, 1e39, 1e160, 1.7976931348623157e308, math.inf),
    ],
    "t": [
        *("", " 12 ", "+7", "-0", "1.5", ".5e1", "1e400", "1e-400", "1e39", "99999", "9223372036854775808", "1 2"),
        *("-Infinity", "NaN", "TRUE", "of", "o", "2021-01-14", "2021-01-14T11:25:00.50+02:00", "2021-02-30", "x!"),
    ],
    "f": [True, False],
    "v": [[], [None], [math.inf, -0.0], [3.4e38, 1e-45]],
}


def _column(name):
    return Column(name, TYPES[name], arraysize="*" * (name == "v"))


def _short(name, pools, rows):
    """Every value of a pool is in the table if there is room, and some are NULL."""
    chance, values = random.Random(name), {Column("id", BIGINT): range(rows)}
    for column, pool in pools.items():
        repeated = [*pool, *[None] * (1 + len(pool) // 8)]
        repeated *= rows // len(repeated) + 1
        values[_column(column)] = chance.sample(repeated[: max(rows, len(pool) + 1)], rows)
    return draft(f"sim.{name}", values, primary_key=("id",))


def _long():
    """`g` is the snapshot, and `b` and `d` rise with the id, so that conditions on them exclude row groups."""
    rng, ids = np.random.default_rng(1), np.arange(LONG_ROWS)
    values = {
        "g": (ids // 30_000).astype("i2"),
        "n": pa.array(rng.integers(-4, 13, LONG_ROWS, "i4"), mask=ids % 11 == 0),
        "b": pa.array(ids // 3, mask=ids % 1000 == 7),
        "r": pa.array(rng.integers(-80, 800, LONG_ROWS).astype("f4") / 8, mask=ids % 13 == 0),
        "d": pa.array(ids / 10, mask=ids > LONG_ROWS - 20),
        **{name: pa.array(ORDINARY[name]).take(ids % len(ORDINARY[name])) for name in "tfv"},
    }
    columns = {Column("id", BIGINT): ids, **{_column(name): each for name, each in values.items()}}
    return draft("sim.long", columns, primary_key=("id",), roles={"id": "id", "snapshot": "g"}, indexes=(("b",),))


def drafts():
    short = [("one", ORDINARY, 30), ("two", ORDINARY, 11), ("none", ORDINARY, 0), ("extreme", EXTREME, EXTREME_ROWS)]
    return [*(_short(*each) for each in short), _long()]
