"""Defines the exact tests for shapes in a periodic box, and the key of a position."""

from tapservice.adql.dialects.duckdb.formulas.definitions import formula, let, vector
from tapservice.adql.dialects.postgres.helpers import keys, periodic
from tapservice.adql.dialects.postgres.helpers.definitions import Formula, dot, each_axis

# Doubles of this size are integers, so adding it rounds halves to even. DuckDB's round_even takes ten times as long.
_WHOLE = 1.5 * 2**52
_IMAGES_AT_ONCE = 256  # DuckDB makes a list for 2,048 rows at a time
_DISTANCE = "cosmotap.box_distance(x, y, z, cx, cy, cz, box)"


def _any_image(name: str, parameters: str, origin: str, holds: str) -> dict[str, Formula]:
    """Define the test of every image in reach, by way of one that is given their range on each axis."""
    x, y, z = (f"(last_{axis} - first_{axis} + 1)" for axis in "xyz")
    steps = f"image % {x}", f"floor(image / {x}) % {y}", f"floor(image / ({x} * {y}))"
    image = let(holds, **vector("q@", [f"@ + (first_@ + {step}) * box - {origin}" for step in steps]))
    count, size = f"({x} * {y} * {z})", _IMAGES_AT_ONCE
    some = f"list_transform(range(begun, least(begun + {size}, {count}::BIGINT)), lambda image: {image})"
    every = f"list_transform(range(0, {count}::BIGINT, {size}), lambda begun: list_contains({some}, true))"
    test = (
        f"CASE WHEN {each_axis('first_@ > last_@', ' OR ')} THEN false "
        f"WHEN {count} > {periodic.MAX_IMAGES} THEN fail('{periodic.TOO_MANY_IMAGES.format(name)}')::BOOLEAN "
        f"ELSE list_contains({every}, true) END"
    )
    ends = vector("low_@", periodic.FIRST_IMAGE) | vector("high_@", periodic.LAST_IMAGE)
    args = ", ".join(ends.get(each, each) for each in parameters.split())
    return {
        f"any_image_in_{name}": formula(parameters, f"cosmotap.images_in_{name}({args})"),
        f"images_in_{name}": formula(parameters.replace("low_", "first_").replace("high_", "last_"), test),
    }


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
    **_any_image("cylinder", *periodic.ASYMMETRIC["cylinder"]),
    **_any_image("cone", *periodic.ASYMMETRIC["cone"]),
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
}
