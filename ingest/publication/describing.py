"""Applies a TOML description that has no tables to a simulation that is already loaded."""

from dataclasses import replace
from pathlib import Path

from django.db import transaction

from ingest.publication.credits import credit_changes, with_credits
from ingest.publication.description import Description
from tapservice.catalog import registry
from tapservice.errors import InputError
from tapservice.metadata import Simulation
from tapservice.store.boxes import save_with_settled_box
from tapservice.store.simulations import contradictions, merge_simulation, same_box


@transaction.atomic
def describe_only(path: Path, description: Description, dry_run: bool) -> str:
    """Save what the file says of the simulation, leave its tables as they are, and return a report."""
    registry.lock()
    if (known := registry.get_simulation(description.name)) is None:
        raise InputError(
            f"{path} has no tables, and no simulation {description.name} is loaded for it to describe. Add a section "
            "[tables.NAME] with files, or correct the name; `cosmotap tables` lists what is loaded."
        )
    stated = description.simulation()
    if not same_box(known, stated):
        raise InputError(
            f"{path}, box_size: {contradictions(known, stated)[0]} as in the tables of {known.name}. Remove box_size "
            "or, if the tables are wrong, load each again with --replace and --box-size."
        )
    simulation = with_credits(merge_simulation(known, stated, overrule=True), stated)
    if "synthetic" in description.model_fields_set:  # a merge can only turn it on
        simulation = replace(simulation, synthetic=stated.synthetic)
    notes = [f"What is known of {known.name} changes: {each}." for each in contradictions(known, stated)]
    if not dry_run:
        notes += save_with_settled_box(simulation, stated=True)
    report = f"{'(Dry run) ' * dry_run}{known.name}: {path} {_changes(known, simulation)}. No table is loaded."
    return "\n".join([report, *(f"Note: {note}" for note in notes)])


def _changes(known: Simulation, new: Simulation) -> str:
    changes = [credit_changes(known, new)]
    if with_credits(known, new) != new:
        changes.append("changes what is known of the run")
    return "; ".join(filter(None, changes)) or "changes nothing"
