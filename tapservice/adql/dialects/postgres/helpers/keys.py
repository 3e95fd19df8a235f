"""Defines the helpers for Peano-Hilbert keys and grid cells: a position's own, and the ranges that cover a box.

The tables come from `tapservice.space`, with the states of all curves numbered in one series. So a function takes
its curve as the state to start in.
"""

import numpy as np

from tapservice.adql.dialects.postgres.helpers.definitions import GRID, RANGES, Helpers, doubles, each_axis
from tapservice.space import curves
from tapservice.space.ranges import MARGIN

HELPERS = Helpers()


def first_state(curve: str) -> int:
    return sum(len(curves.transitions(earlier)) // 8 for earlier in curves.CURVES[: curves.CURVES.index(curve)])


def steps() -> np.ndarray:
    """Return the next state times 8 plus the key's digit, for each state times 8 plus an octant."""
    return np.concatenate([curves.transitions(curve) + (first_state(curve) << 3) for curve in curves.CURVES])


def octant(x: str, y: str, z: str) -> str:
    return f"(({x} >> digit) & 1) * 4 + (({y} >> digit) & 1) * 2 + (({z} >> digit) & 1)"


def _lookup(values: np.ndarray, type: str, index: str) -> str:
    # Written in place, the array is read once for a connection. As a variable it would be copied in every call.
    return f"('[0:{values.size - 1}]={{{','.join(map(str, values.ravel().tolist()))}}}'::{type}[])[{index}]"


def _descend(x: str, y: str, z: str, levels: str) -> str:
    """Return statements that leave a cell's key in `key`, and the state of the curve inside it in `step >> 3`."""
    return f"""
        key := 0;
        step := curve * 8;
        FOR digit IN REVERSE {levels} - 1 .. 0 LOOP
            step := {_lookup(steps(), "integer", f"(step & -8) + {octant(x, y, z)}")};
            key := key * 8 + (step & 7);
        END LOOP;"""


def _slab(axis: str) -> str:
    """Return which of a block's 4^3 cells lie in the box along one axis: 64 bits, in the order of the curve."""
    digits = np.concatenate([curves.transitions(curve, 2) & 63 for curve in curves.CURVES]).reshape(-1, 4, 4, 4)
    bits = np.uint64(1) << (63 - digits).astype(np.uint64)
    layers = np.moveaxis(bits, 1 + "xyz".index(axis), 1).sum(axis=(2, 3))
    slabs = np.stack([layers[:, first : last + 1].sum(axis=1) for first in range(4) for last in range(4)], axis=1)
    first, last = f"greatest({axis}a - 4 * {axis}, 0)", f"least({axis}b - 4 * {axis}, 3)"
    return _lookup(slabs.view(np.int64), "bigint", f"(step >> 3) * 16 + {first} * 4 + {last}")


HELPERS.plpgsql(
    "position_key",
    f"{doubles('x y z box')}, bits integer, curve integer",
    "bigint",
    f"""
    DECLARE
        side float8 := 1 << bits;
        ix integer; iy integer; iz integer; step integer; key bigint;
    BEGIN
        IF NOT abs(x) + abs(y) + abs(z) < 'Infinity' THEN RETURN NULL; END IF;
        {each_axis("@ := floor(@ * side / box); i@ := @ - side * floor(@ / side);")}
        {_descend("ix", "iy", "iz", "bits")}
        RETURN key;
    END""",
)

_FINEST_CELLS = """
        IF @1 - @0 + 2 * margin < box THEN
            cell := floor((@0 - margin) * side / box);
            @a := cell & (side - 1);
            @b := @a + floor((@1 + margin) * side / box)::bigint - cell;
        ELSE
            @a := 0; @b := side - 1;
        END IF;"""
_CHOSEN_CELLS = """
        @a := @a >> shift; @b := @b >> shift;
        IF @b - @a >= side >> shift THEN @a := 0; @b := (side >> shift) - 1; END IF;"""
_BLOCKS = each_axis("((@b >> shift + 2) - (@a >> shift + 2) + 1::float8)", " * ")

# This runs once for each row of a join, so it sorts nothing and visits no single cell. It walks the few blocks of
# 4^3 cells that the box meets, and reads the ranges in each off a bit mask. Cells are 2^shift finest cells wide: as
# near to `ideal` as lies between a quarter of the box's size and eight times that size.
HELPERS.plpgsql(
    "cover",
    f"{doubles('x0 y0 z0 x1 y1 z1')}, {GRID}",
    RANGES,
    f"""
    DECLARE
        side integer := 1 << bits;
        margin float8 := {MARGIN} * (box + greatest(abs(x0), abs(y0), abs(z0), abs(x1), abs(y1), abs(z1)));
        xa integer; xb integer; ya integer; yb integer; za integer; zb integer;
        shift integer; step integer; run integer; cell bigint; key bigint; inside varbit;
    BEGIN
        IF x0 > x1 OR y0 > y1 OR z0 > z1 THEN RETURN; END IF;
        {each_axis(_FINEST_CELLS)}
        shift := ceil(ln((xb - xa + 1)::float8 * (yb - ya + 1) * (zb - za + 1)) / ln(8::float8));
        shift := least(greatest(least(ideal, shift + 3), shift - 2, 0), bits - 2);
        WHILE {_BLOCKS} > 32 LOOP
            shift := shift + 1;
        END LOOP;
        {each_axis(_CHOSEN_CELLS)}
        FOR x IN xa >> 2 .. xb >> 2 LOOP FOR y IN ya >> 2 .. yb >> 2 LOOP FOR z IN za >> 2 .. zb >> 2 LOOP
            {_descend("x", "y", "z", "bits - shift - 2")}
            inside := ({" & ".join(map(_slab, "xyz"))})::bit(64) || B'0';
            key := key * 64;
            LOOP
                run := position(B'1' IN inside) - 1;
                EXIT WHEN run < 0;
                inside := inside << run;
                key := key + run;
                low := key << 3 * shift;
                run := position(B'0' IN inside) - 1;
                inside := inside << run;
                key := key + run;
                high := ((key - 1) << 3 * shift) | ((1::bigint << 3 * shift) - 1);
                RETURN NEXT;
            END LOOP;
        END LOOP; END LOOP; END LOOP;
    END""",
    estimates="ROWS 4",
)

# The cells within `reach` of a position, on a grid with `side` cells along the box.
_WRAPPED = "least(abs(@ - side * floor(@ / side)), side)"  # bounded, as a filler such as 1e38 has no digits to wrap
HELPERS.plpgsql(
    "cells_round",
    f"{doubles('x y z box')}, side bigint, reach integer",
    "bigint[]",
    f"""
    DECLARE
        ix bigint; iy bigint; iz bigint; cells bigint[];
    BEGIN
        IF NOT abs(x) + abs(y) + abs(z) < 'Infinity' THEN RETURN NULL; END IF;
        {each_axis(f"@ := floor(@ * side / box); i@ := {_WRAPPED} + side;")}
        {each_axis("FOR d@ IN -reach .. reach LOOP ")}
            cells := cells || ((ix + dx) % side * side + (iy + dy) % side) * side + (iz + dz) % side;
        END LOOP; END LOOP; END LOOP;
        RETURN cells;
    END""",
)
