"""Writes an excerpt's descriptions. They never add the source's name, which may be hidden from its readers."""

import re
from collections.abc import Sequence
from dataclasses import replace

from ingest.excerpt.planning import TablePlan
from tapservice.adql.writers.regions import has_box_positions, region_volume
from tapservice.metadata import Completeness, Example, Simulation, Table
from tapservice.metadata.renaming import with_simulation_name
from tapservice.units import as_typed

_TABLE_FUNCTION = re.compile(r"\b(FROM|JOIN)\s+sim_(?!histories|series)\w+\s*\(", re.IGNORECASE)
_NORMALISED = re.compile(r"sim_volume|\b(COUNT|SUM)\s*\((?:[^()]|\([^()]*\))*\)\s*[/*]", re.IGNORECASE)


def described(whole: Simulation, name: str, tables: Sequence[Table]) -> Simulation:
    """Describe the excerpt of `whole.region`."""
    unit = " " + as_typed(whole.length_unit) if whole.length_unit else ""
    low, high = whole.region[:3], whole.region[3:]
    bounds = ", ".join(f"{a:.12g} ≤ {axis} < {b:.12g}" for axis, a, b in zip("xyz", low, high, strict=True))
    notice = (
        f"An excerpt of a larger simulation: the region {bounds}{unit}, which is {_percent(whole)} of the periodic "
        "box. Trees and member particles reach beyond it. The box size and sim_volume are those of the whole, so "
        f"for a number density count with sim_in_box, and divide by the region's volume, {region_volume(whole):.12g}"
        f"{f' ({unit[1:]})³' if unit else ''}."
    )
    # Most table functions refuse points that do not fill their box, and an example should run.
    examples = [each for each in whole.examples if _fraction(whole) >= 1 or not _TABLE_FUNCTION.search(each.query)]
    return replace(
        whole,
        name=name,
        title=f"Excerpt of {whole.title}" if whole.title else "",
        description=f"{notice}\n\nOf the whole: {whole.description}" if whole.description else notice,
        doi="",  # it names the whole; the citation stays
        release=None,
        published=None,
        loaded=None,
        examples=tuple(_adapted_example(each, whole, name, tables) for each in examples),
    )


def completeness(plan: TablePlan, whole: Simulation) -> Completeness:
    """Say how complete a table is once cut. It is a "region" only if it lacks nothing within that region."""
    before = plan.table.completeness
    if plan.whole:
        return before
    if plan.is_withheld:
        return Completeness("fragment", 0.0, "this excerpt has none of its rows")
    if _fraction(whole) >= 1:
        return before
    if before.is_whole:
        return Completeness("region", _fraction(whole), f"it is an excerpt of {_percent(whole)} of the volume")
    reason = f"{before.reason or 'rows were missing'}, before an excerpt of {_percent(whole)} of the volume was cut"
    return replace(before, reason=reason) if before.kind == "sample" else Completeness("fragment", None, reason)


def _fraction(simulation: Simulation) -> float:
    return region_volume(simulation) / (simulation.box_size or 1) ** 3


def _percent(simulation: Simulation) -> str:
    return f"{100 * _fraction(simulation):.3g}%"


def _adapted_example(example: Example, whole: Simulation, name: str, tables: Sequence[Table]) -> Example:
    example = with_simulation_name(example, whole.name, name, (table.name for table in tables))
    query, description = example.query, example.description
    # A volume may be written as any number, so it cannot be put right.
    if _NORMALISED.search(query):
        caution = f"This excerpt holds {_percent(whole)} of the box: a density over the whole box comes out too low."
        query, description = f"-- {caution}\n{query}", f"{description} {caution}".lstrip()
    return replace(example, query=query, description=description)


def contents(plan: TablePlan) -> str:
    """Say which rows a table has in the excerpt."""
    if plan.whole:
        return "all rows"
    if plan.is_withheld:
        return "no rows, as it has neither positions in the box nor a link to any"
    parts = ["the rows in the region"] if has_box_positions(plan.table) else []
    if others := list(dict.fromkeys(match.other.name for match in plan.matches)):
        names = " or ".join(others) if len(others) < 3 else f"{len(others)} other tables"
        parts.append(f"{'those' if parts else 'the rows'} linked to {names}")
        if any(match.columns == (plan.table.source_id,) for match in plan.matches):
            parts.append("the same particles in all other snapshots")
    if plan.table.tree:
        parts.append("the rest of their trees")
    return ", and ".join(parts)
