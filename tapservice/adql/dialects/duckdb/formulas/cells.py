"""Defines the grid on which shapes and positions meet in a join: its choice, a position's cell, and a shape's cells.

A grid has `scale` cells to a unit of length, and repeats after `mask + 1` cells along each axis. It may repeat many
times within the box. A huge shape among small ones then lists few cells, and still lists that of each point in it.
"""

from tapservice.adql.dialects.duckdb.formulas.definitions import elements, formula, let, vector
from tapservice.adql.dialects.postgres.helpers import sky
from tapservice.space.ranges import MARGIN
from tapservice.space.sky import SKY_CENTRE

_FINEST, _WIDEST = 24, 16  # log2 of the most cells along the box, and of the most before the grid repeats
_MOST_CELLS, _CELLS_PER_SHAPE = 2**21, 27  # of one shape; all together may have that many, and so many more for each
_CELL_COST = 8  # listing a cell and hashing it, in tests of a pair
_CROWD = 1000  # the most rows that a shape is assumed to meet in its cells only because rows cluster
_PLACES = 4**_WIDEST, 2**_WIDEST, 1
_CORNERS = vector("low_@", elements("corners")) | vector("high_@", elements("corners", 4))


def _cell_at(coordinate: str) -> str:
    """Each axis has its own bits. Scaling the doubles, and cutting off the lower bits, is quicker than shifting."""
    parts = [
        f"(TRY_CAST({coordinate.replace('@', axis)} * (scale * {place}) AS BIGINT) & (mask * {place}))"
        for axis, place in zip("xyz", _PLACES, strict=True)
    ]
    return " | ".join(parts)


def _cells_of() -> str:
    def ends(end: str, sign: str) -> list[str]:
        """The cast in `_cell_at` rounds to the nearest integer, which moves the cells a little."""
        value = f"({end} {sign} {MARGIN} * (box + abs(low_@) + abs(high_@))) * scale"
        return [f"TRY_CAST(floor({value} + {0.5 / place!r}) AS BIGINT)" for place in _PLACES]

    firsts, lasts = ends("low_@", "-"), ends("high_@", "+")
    # LEAST skips NULL, so a shape with an end out of range has every cell.
    counts = [f"least(TRY({last} - {first} + 1), mask + 1)" for first, last in zip(firsts, lasts, strict=True)]
    steps = "first_x + n % count_x", "first_y + n // count_x % count_y", "first_z + n // (count_x * count_y)"
    cell = " | ".join(f"((({step}) & mask) * {place})" for step, place in zip(steps, _PLACES, strict=True))
    cells = f"list_transform(range(count_x * count_y * count_z), lambda n: {cell})"
    block = vector("first_@", [f"coalesce({each}, 0) & mask" for each in firsts]) | vector("count_@", counts)
    return f"CASE WHEN corners IS NOT NULL THEN {let(let(cells, **block), **_CORNERS)} END"


def _size_class() -> str:
    """Return, as three digits, how often the box must be halved to match each side of a shape."""
    share = f"least(greatest((high_@ - low_@) / box, {2.0**-_FINEST!r}), 1)"
    x, y, z = vector("@", f"(-log2({share}))::INTEGER").values()
    return f"CASE WHEN corners IS NOT NULL THEN {let(f'{x} * 1024 + {y} * 32 + {z}', **_CORNERS)} END"


def _best_grid() -> str:
    """Weigh every grid, for a histogram of size classes: the cells to list, and the pairs that share one."""
    sides = vector("side_@", [f"0.5 ^ (size.key // {digit} % 32)" for digit in (1024, 32, 1)])
    classes = f"list_transform(map_entries(sizes), lambda size: [{', '.join(sides.values())}, size.value])"
    level, period = "(2 ^ (grid // 32))", "(2 ^ (grid % 32))"

    def product(template: str) -> str:
        return f"({' * '.join(template.replace('@', side) for side in elements('class'))})"

    def total(term: str) -> str:
        return f"list_sum(list_transform(classes, lambda class: class[4] * ({term})))"

    cells = product(f"least(@ * {level} + 1, {period})")
    near = f"density * {product(f'least(@ + 1 / {level}, 1)')} ^ (dimensions / 3)"
    crowd = f"least({product(f'(1 + 1 / (@ * {level}))')}, {_CROWD})"
    repeats = f"CASE WHEN {period} < {level} THEN points / {period} ^ 3 ELSE 0 END"
    cost = total(f"{cells} * ({_CELL_COST} + {repeats}) + least({near}, points) + {crowd}")
    excess = total(f"CASE WHEN {cells} > {_MOST_CELLS} THEN 1e30 ELSE {cells} - {_CELLS_PER_SHAPE} END")
    grids = [level * 32 + period for level in range(_FINEST + 1) for period in range(min(level, _WIDEST) + 1)]
    costs = f"list_transform('{grids}'::INTEGER[], lambda grid: [({excess} > {_MOST_CELLS})::DOUBLE, {cost}, grid])"
    return f"coalesce({let(f'list_min({costs})[3]', classes=classes)}, 0)::INTEGER"


# No edge of a shape depends on these digits, so the quick sine will do.
_ON_SKY = [
    f"{SKY_CENTRE} + " + sky.component(axis, "radians(ra)", "radians(de)").replace("sind", "sin").replace("cosd", "cos")
    for axis in "xyz"
]
_CHORD = "2 * sin(radians(least(greatest(r, -1), 180)) / 2)"
_FIRST_VERTEX = ", ".join(f"{SKY_CENTRE} + {each}" for each in elements("units[1]"))
_CHORD_SQUARED = " + ".join(f"(v[{n}] - units[1][{n}]) ^ 2" for n in (1, 2, 3))
_HALF_DIAGONAL = "degrees(atan(sqrt(tan(radians(width / 2)) ^ 2 + tan(radians(height / 2)) ^ 2)))"

FORMULAS = {
    "box_round_circle": formula("ra de r", f"cosmotap.corners_of_sphere({', '.join(_ON_SKY)}, {_CHORD})"),
    "box_round_sky_box": formula(
        "ra de width height",
        f"CASE WHEN {sky.IS_BOX} THEN cosmotap.box_round_circle(ra, de, {_HALF_DIAGONAL}) END",
    ),
    # While the vertices lie in one hemisphere, a circle that holds them holds the polygon.
    "box_round_units": formula(
        "units",
        let(
            f"cosmotap.corners_of_sphere({_FIRST_VERTEX}, CASE WHEN chord > 1.4 THEN 2 ELSE chord END)",
            chord=f"sqrt(list_max(list_transform(units, lambda v: {_CHORD_SQUARED})))",
        ),
    ),
    "unless_empty": formula(
        "corners", f"CASE WHEN {' AND '.join(f'corners[{n}] <= corners[{n + 3}]' for n in (1, 2, 3))} THEN corners END"
    ),
    # A position that is not finite can lie only in a shape that has every cell.
    "cell_at": formula("x y z scale mask box", f"coalesce({_cell_at('@')}, {_cell_at('(@ % box)')}, 0)"),
    "cell_on_sky": formula("ra de scale mask box", f"cosmotap.cell_at({', '.join(_ON_SKY)}, scale, mask, box)"),
    "cells_of": formula("corners scale mask box", _cells_of()),
    "size_class": formula("corners box", _size_class()),
    "best_grid": formula("sizes points density dimensions", _best_grid()),
}
