"""Finds the size of the periodic box in the options, the files or the catalogue. It is never guessed."""

from ingest.options import Options
from ingest.source import Source
from tapservice.catalog.access import OPERATOR
from tapservice.catalog.visible import catalog_for
from tapservice.errors import InputError
from tapservice.metadata import Simulation
from tapservice.units import as_typed


def position_unit(source: Source, options: Options) -> str:
    units = {each.name: each.unit for each in source.columns} | dict(options.units if options.simulation else {})
    return units.get(source.roles.get("x", ""), "")


def stated_box(stated: Simulation, unit: str) -> float | None:
    """Return the box of a description, unless it is known to be in another unit."""
    return stated.box_size if stated.length_unit == unit or not (stated.length_unit and unit) else None


def find_box(simulation: str, source: Source, options: Options) -> float | None:
    """Return the side in the positions' unit, or None for a table with no positions in a box."""
    if "x" not in source.roles or not options.periodic:
        return None
    if not (source.periodic or options.box_size):
        return None
    if source.unusable_box and not options.box_size:
        if not options.needs_box:
            return None
        remedy = "Set periodic = false for this table" if options.simulation else "Add --not-periodic"
        raise InputError(
            f"{source.locate(0)}: {source.unusable_box}. {remedy}, as searches can wrap only round a cube."
        )
    unit, stated = position_unit(source, options), options.simulation
    if box := options.box_size or source.run.box_size or (stated and stated_box(stated, unit)):
        return box
    if unit and len(known := _known_boxes(simulation, unit)) == 1:
        return known.pop()
    if not options.needs_box:
        return None
    typed = as_typed(unit) or "their unit"
    remedy = (
        f"Set box_size for this table, in {typed}, or periodic = false"
        if stated
        else f"Add --box-size L, in {typed}, or --not-periodic"
    )
    raise InputError(
        f"{source.locate(0) + ': ' if source.row_count else ''}{', '.join(source.roles[axis] for axis in 'xyz')} are "
        f"positions, but nothing states the box size. {remedy} if they do not wrap round, as in a light cone."
    )


def missing_box_warnings(source: Source, options: Options, box_size: float | None) -> list[str]:
    if box_size or options.needs_box or "x" not in source.roles or not source.periodic or source.unusable_box:
        return []
    unit = as_typed(position_unit(source, options)) or "the unit of the positions"
    return [
        "No box is known, so searches by position are slow and do not wrap round, and there is no mass function. "
        f"Give this table a box_size, in {unit}, and publish it again."
    ]


def _known_boxes(name: str, unit: str) -> set[float]:
    catalog = catalog_for(OPERATOR)
    boxes = {table.box_size for table in catalog.tables_of(name) if (x := table.role("x")) and x.unit == unit}
    if (simulation := catalog.simulation(name)) and simulation.length_unit == unit:
        boxes.add(simulation.box_size)
    return {box for box in boxes if box}
