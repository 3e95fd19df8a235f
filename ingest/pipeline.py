"""Loads files as one table, and publishes it."""

import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ingest.loader.meaning import dropped_option_warnings, refresh_meaning
from ingest.loader.planning import LoadPlan, plan_load
from ingest.loader.provenance import read_provenance
from ingest.loader.relations import describe_links
from ingest.loader.warnings import rows_in_words
from ingest.options import Options, split_name
from ingest.report import Report, audience
from ingest.spill import ScratchSpace
from tapservice.catalog import granting, registry, releases
from tapservice.catalog.access import OPERATOR, utc_today
from tapservice.catalog.visible import catalog_for
from tapservice.errors import InputError
from tapservice.metadata import Simulation, Table
from tapservice.store import Staging, choice_for, merge_simulation, sweep
from tapservice.store.boxes import corrects_box, without_other_box
from tapservice.store.disk import sparing_trash
from tapservice.store.keys import CellColumns
from tapservice.store.stores import kind_of


def ingest(name: str, paths: Sequence[Path], *, dry_run: bool = False, **settings: Any) -> Report:
    """Load files as the table SIMULATION.TABLE, as `cosmotap ingest` does. `settings` are the fields of `Options`."""
    started = time.monotonic()
    simulation, table = split_name(name)
    options = Options(**settings)
    releases.refuse_release(simulation, "nothing was loaded")
    if not dry_run:
        sweep()
    with Staging() as staging, ScratchSpace() as scratch, sparing_trash(dry_run):
        old = registry.get_table(simulation, table) if dry_run else staging.reserve(simulation, table)
        if old and not (options.append or options.replace):
            raise InputError(
                f"{old.qualified_name} exists already, with {rows_in_words(old.row_count)}. "
                "Add --replace to overwrite it or --append to add to it, or choose another name."
            )
        if not options.append:
            options = replace(options, storage=choice_for(options.storage, old))
        plan = plan_load(scratch, simulation, table, paths, options, old if options.append else None)
        _check_same_run(plan, old, options)
        if old and options.replace:
            plan = replace(plan, notes=(*plan.notes, *dropped_option_warnings(old, options)))
        return execute_plan(staging, plan, options.access, started, dry_run)


def execute_plan(
    staging: Staging, plan: LoadPlan, access: str | None, started: float, dry_run: bool, run: Simulation | None = None
) -> Report:
    """Store and publish a table whose name `staging` has reserved. If given, `run` overrides the stored simulation."""
    if dry_run:
        table = CellColumns(plan.draft.table, ()).table()
        with granting.rolled_back():
            registry.lock()
            grant, notes = granting.rehearse_load(table.schema, table.name, access)
        who = grant.describe(utc_today())
    else:
        known_notes = len(staging.notes)
        stored = refresh_meaning(staging.append(plan.draft)) if plan.appends else staging.load(plan.draft)
        (table,) = staging.publish(run or plan.run, [stored], replace=True, access=access, overrule=run is not None)
        notes, who = staging.notes[known_notes:], audience(table)
    seconds = time.monotonic() - started
    return Report(
        table,
        plan.new_rows,
        plan.trees,
        (*plan.notes, *notes),
        who,
        seconds,
        plan.appends,
        dry_run,
        plan.storage if dry_run else kind_of(table),
        describe_links(table, catalog_for(OPERATOR).tables_of(table.schema)),
    )


def _check_same_run(plan: LoadPlan, old: Table | None, options: Options) -> None:
    """Refuse files of another simulation before the rows are stored, as publishing would afterwards."""
    table, catalog = plan.draft.table, catalog_for(OPERATOR)
    stored = [each for each in catalog.tables_of(table.schema) if not each.is_view]
    others = [each for each in stored if each.name.lower() != table.name.lower()]
    if (known := catalog.simulation(table.schema)) and (plan.appends or others):
        # Another box size means another run, unless an operator gave the old or the new size.
        is_from_operator = options.box_size or read_provenance(old, "box")
        if is_from_operator and corrects_box(stored, [*others, table], replaces=old is not None and not plan.appends):
            known = without_other_box(known, plan.run)
        merge_simulation(known, plan.run)
