"""Defines the exact tests for shapes in a periodic box, and the key of a position."""

from tapservice.adql.dialects.duckdb.formulas.definitions import formula, let, vector
from tapservice.adql.dialects.postgres.helpers import keys, periodic
from tapservice.adql.dialects.postgres.helpers.definitions import Formula, dot, each_axis

# Doubles of this size are integers, so adding it rounds halves to even. DuckDB's round_even takes ten times as long.
_WHOLE = 1.5 * 2**52
_IMAGES_AT_ONCE = 256  # DuckDB makes a list for 2,048 rows at a time
_DISTANCE = "cosmotap.box_distance(x, y, z, cx, cy, cz, box)"


def _any_image(name: str, parameters: str, origin: str, holds: str) -> Formula:
    steps = "image % count_x", "image // count_x % count_y", "image // count_x // count_y"
    image = let(holds, **vector("q@", [f"@ + (first_@ + {step}) * box - {origin}" for step in steps]))
    images, size = each_axis("count_@", " * "), _IMAGES_AT_ONCE
    some = f"list_bool_or(list_transform(range(begun, least(begun + {size}, {images})), lambda image: {image}))"
    every = f"list_bool_or(list_transform(range(0, {images}, {size}), lambda begun: {some}))"
    count = "(last_@ - first_@ + 1)"
    test = (
        f"CASE WHEN {each_axis('first_@ > last_@', ' OR ')} THEN false "
        f"WHEN {each_axis(count, ' * ')} > {periodic.MAX_IMAGES} THEN error('{periodic.TOO_MANY_IMAGES.format(name)}') "
        f"WHEN box IS NOT NULL THEN {let(every, **vector('count_@', f'{count}::BIGINT'))} END"
    )
    ends = vector("first_@", periodic.FIRST_IMAGE) | vector("last_@", periodic.LAST_IMAGE)
    return formula(parameters, let(test, **ends))


def _position_key() -> str:
    """The state of the descent is a list of the key so far and the last step."""
    table = f"'{keys.steps().tolist()}'::BIGINT[]"
    step = f"({table})[(state[2] & -8) + {keys.octant('ix', 'iy', 'iz')} + 1]"
    descend = f"lambda state, digit: {let('[state[1] * 8 + (step & 7), step]', step=step)}"
    key = f"list_reduce(range(bits - 1, -1, -1), {descend}, [0, curve * 8]::BIGINT[])[1]"
    wrapped = let(key, **vector("i@", "(@ - side * floor(@ / side))::BIGINT"))
    cells = let(let(wrapped, **vector("@", "floor(@ * side / box)")), side="1 << bits")
    return f"CASE WHEN isfinite(abs(x) + abs(y) + abs(z)) THEN {cells} END"


FORMULAS = {
    **periodic.HELPERS.formulas,
    **{f"any_image_in_{name}": _any_image(name, *parts) for name, parts in periodic.ASYMMETRIC.items()},
    "round": formula("number", f"number + {_WHOLE!r} - {_WHOLE!r}"),
    # Products take half the time of the powers that PostgreSQL prefers.
    "box_distance": formula(
        "x y z cx cy cz box", let(f"sqrt{dot('d@', 'd@')}", **vector("d@", "cosmotap.box_offset(@, c@, box)"))
    ),
    "in_sphere": formula("x y z cx cy cz r box", f"{_DISTANCE} <= r"),
    "in_shell": formula(
        "x y z cx cy cz r1 r2 box",
        let("CASE WHEN r1 + r2 IS NOT NULL THEN apart <= r2 AND apart >= r1 END", apart=_DISTANCE),
    ),
    "position_key": formula("x y z box bits curve", _position_key()),
    "as_divisor": formula("box", "CASE WHEN box = 0 THEN error('Division by zero: a box has the side 0.') ELSE box END"),
}
