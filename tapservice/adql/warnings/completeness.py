"""Warns where a density is made from a table that does not fill its box, or whose box size is disputed."""

import math

from tapservice.adql import build
from tapservice.adql.analysis.definitions import contributions
from tapservice.adql.context import Context
from tapservice.adql.tree import Select, calls_in, is_call, selects_in
from tapservice.metadata.descriptions import completeness_note


def density_of_a_part(select: Select, context: Context) -> None:
    for source in select.sources():
        if not (table := source.table) or table.completeness.is_whole:
            continue
        simulation = context.catalog.simulation(table.schema)
        # An excerpt has its own warning, which gives its volume.
        if context.volumes and not (simulation and simulation.region and table.completeness.kind == "region"):
            span = next(iter(context.volumes.values()))
            context.warn(
                f"{completeness_note(table)} A count divided by the volume of the box is therefore too low.", span
            )


def count_over_a_number(select: Select, context: Context) -> None:
    """A volume may be typed as a number. Whoever does that for a sample or an excerpt has had to work it out."""
    ratios = [each for each in calls_in(*select.results()) if each.name == "/" and build.constant(each.args[1])]
    for ratio in [] if context.volumes else ratios:
        if not any(is_call(each, "count", "sum") for each in contributions(ratio)):
            continue
        for table in [source.table for inner in selects_in(select) for source in inner.sources() if source.table]:
            side = table.box_size or getattr(context.catalog.simulation(table.schema), "box_size", None)
            kind, whole = table.completeness.kind, side and math.isclose(build.constant(ratio.args[1]) or 0, side**3)
            if kind == "fragment" or (kind != "whole" and whole):
                context.warn(f"{completeness_note(table)} A density made from it is therefore too low.", ratio.span)


def disputed_box(select: Select, context: Context) -> None:
    for source in select.sources():
        simulation = source.table and source.table.box_size and context.catalog.simulation(source.table.schema)
        if simulation and simulation.box_dispute:
            context.warn(simulation.box_dispute, source.span)
