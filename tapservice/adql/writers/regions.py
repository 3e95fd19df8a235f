"""Writes ADQL for an excerpt's region. An excerpt keeps its source's box, so its densities need the region."""

import math

from tapservice.adql.names import as_listed
from tapservice.metadata import Simulation, Table


def region_volume(simulation: Simulation) -> float:
    """Return the volume of an excerpt's region. Along an axis, it counts as no wider than the box."""
    low, high = simulation.region[:3], simulation.region[3:]
    return math.prod(min(end - start, simulation.box_size or math.inf) for start, end in zip(low, high, strict=True))


def volume_adql(simulation: Simulation) -> str:
    """Return the volume that the rows of `in_region` fill, in the unit of the simulation's box."""
    return f"{region_volume(simulation):.12g}" if simulation.region else f"sim_volume('{simulation.name}')"


def is_volume_complete(simulation: Simulation, table: Table) -> bool:
    """Whether the table has every row in the box, or in the excerpt's region."""
    return table.completeness.is_whole or (table.completeness.kind == "region" and bool(simulation.region))


def in_region(simulation: Simulation, table: Table, alias: str = "") -> list[str]:
    """Return the conditions that leave out what an excerpt holds beyond its region. `alias` ends in a dot."""
    return [f"{region_test(simulation, table, alias)} = 1"] if simulation.region and has_box_positions(table) else []


def has_box_positions(table: Table) -> bool:
    """Whether the table has positions in the periodic box."""
    return bool(table.box_size) and all(axis in table.roles for axis in "xyz")


def region_corners(simulation: Simulation, table: Table) -> list[float]:
    """Return the corners of an excerpt's region in the unit of the table's positions."""
    if table.box_size and simulation.box_size and table.box_size != simulation.box_size:
        # Rounded, so that 0.07 Mpc is the 70 kpc that a person would type.
        return [float(f"{each * table.box_size / simulation.box_size:.15g}") for each in simulation.region]
    return list(simulation.region)


def region_test(simulation: Simulation, table: Table, alias: str = "") -> str:
    """Return the call of sim_in_box for the region."""
    corners = region_corners(simulation, table)
    position = [alias + as_listed(table.roles[axis]) for axis in "xyz"]
    return f"sim_in_box({', '.join([*position, *(repr(each).removesuffix('.0') for each in corners)])})"
