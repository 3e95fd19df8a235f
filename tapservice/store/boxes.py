"""Keeps a simulation's box size that of its tables, also while a wrong one is corrected table by table."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import permutations
from math import isclose

from tapservice.adql.writers.regions import has_box_positions
from tapservice.catalog import registry
from tapservice.catalog.models import TableRecord
from tapservice.metadata import Simulation, Table
from tapservice.store.simulations import same_box
from tapservice.units import as_typed

_OTHER_UNIT_RATIO = 100  # a side that is off by this factor was probably given in another unit


def corrects_box(before: Sequence[Table], after: Sequence[Table], replaces: bool) -> bool:
    """Whether a table gets another box. Where none has positions, any that `replaces` another may bring one."""
    boxes = {table.name.lower(): _box(table) for table in before if has_box_positions(table)}
    positioned = [table for table in after if has_box_positions(table)]
    return any(not _is_equal(boxes.get(each.name.lower(), _box(each)), _box(each)) for each in positioned) or (
        replaces and not positioned
    )


def without_other_box(known: Simulation, new: Simulation) -> Simulation:
    """Forget the known box if the new one differs, so that the two can be merged."""
    return known if _is_equal(known, new) else replace(known, box_size=None, length_unit="")


def with_settled_box(
    simulation: Simulation, known: Simulation | None, tables: Sequence[Table], *, corrected: bool, stated: bool
) -> Simulation:
    """Give the simulation the box that its tables agree on, or else none. Its own stays if it is `stated` and fits."""
    positioned = [table for table in tables if has_box_positions(table)]
    simulation = replace(simulation, box_dispute="")
    if known is None or not positioned:
        return simulation
    in_doubt = corrected or bool(known.box_dispute) or not _is_equal(known, simulation)
    for one, other in permutations(positioned, 2):
        if _disagree(one, other, simulation.hubble, in_doubt):
            return replace(simulation, box_size=None, length_unit="", box_dispute=_dispute(simulation.name, positioned))
    boxes = [_box(table, simulation.hubble) for table in positioned]
    if stated and simulation.box_size and all(same_box(simulation, box) for box in boxes):
        return simulation
    # A table that was dropped may have been the only one with the known box.
    is_comparable = simulation.box_size and any(box.length_unit == simulation.length_unit for box in boxes)
    if not (in_doubt or is_comparable):
        return simulation
    candidates = [simulation, *boxes] if not corrected else [known, simulation, *boxes]
    held = [each for each in candidates if each.box_size and any(_is_equal(each, box) for box in boxes)]
    box = min(held, key=lambda each: in_doubt and not each.length_unit)
    return replace(simulation, box_size=box.box_size, length_unit=box.length_unit)


def save_with_settled_box(simulation: Simulation, *, stated: bool = False) -> list[str]:
    """Save a simulation whose tables are published, and return notes. Call this with the catalogue locked."""
    known = registry.get_simulation(simulation.name)
    tables = [each.table() for each in TableRecord.objects.filter(simulation__name__iexact=simulation.name)]
    simulation = with_settled_box(simulation, known, tables, corrected=False, stated=stated)
    if simulation != known:
        registry.save_simulation(simulation)
    return box_notes(known, simulation)


def box_notes(known: Simulation | None, simulation: Simulation) -> list[str]:
    if simulation.box_dispute:
        return [simulation.box_dispute]
    if known and simulation.box_size and (known.box_dispute or not _is_equal(known, simulation)):
        return [
            f"The box of {simulation.name} is now {_side(simulation)}. Excerpts, results and users' tables that were "
            "made before keep the box that they were made with."
        ]
    return []


def _box(table: Table, hubble: float | None = None) -> Simulation:
    return Simulation("", box_size=table.box_size, length_unit=table.column(table.roles["x"]).unit, hubble=hubble)


def _is_equal(one: Simulation, other: Simulation) -> bool:
    """Unlike `same_box`, this does not suppose that an unknown unit makes up for a difference."""
    if one.length_unit and other.length_unit and one.length_unit != other.length_unit:
        return same_box(one, other)
    return not (one.box_size and other.box_size) or isclose(one.box_size, other.box_size, rel_tol=1e-5)


def _disagree(one: Table, other: Table, hubble: float | None, in_doubt: bool) -> bool:
    """Sides that differ may be one in two units, unless the positions show otherwise."""
    boxes, side, other_side = (_box(one, hubble), _box(other, hubble)), one.box_size or 0, other.box_size or 0
    if _is_equal(*boxes):
        return False
    if in_doubt:
        return not same_box(*boxes) or isclose(side, other_side, rel_tol=0.1) or not _spans(one, side)
    return max(side / other_side, other_side / side) > _OTHER_UNIT_RATIO and _spans(one, other_side)


def _spans(table: Table, side: float) -> bool:
    spreads = [table.column(table.roles[axis]).distribution for axis in "xyz"]
    return 0.8 < max((each.maximum - each.minimum for each in spreads if each), default=0) / side < 1.2


def _side(box: Simulation) -> str:
    return f"{box.box_size:.10g} {as_typed(box.length_unit)}".strip()


def _dispute(name: str, tables: Sequence[Table]) -> str:
    """Everyone who sees the simulation reads this, so it names no table."""
    sides = dict.fromkeys(_side(_box(table)) for table in sorted(tables, key=lambda table: table.box_size or 0))
    return (
        f"The tables of {name} disagree on the side of its box ({' or '.join(sides)}), so volumes are not known and "
        "periodic distances may be wrong. Its operator must load those with the wrong side again, with --replace "
        "and --box-size, or drop them."
    )
