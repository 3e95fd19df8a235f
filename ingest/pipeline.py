"""From files to a published table."""

import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ingest.loader.appending import recorded
from ingest.loader.meaning import lapsed_statements, restated
from ingest.loader.oddities import row_count
from ingest.loader.planning import Plan, plan_load
from ingest.options import Options, split_name
from ingest.report import Report
from ingest.spill import Scratch
from tapservice.catalog import registry
from tapservice.catalog.access import OPERATOR
from tapservice.catalog.visible import catalog_for
from tapservice.errors import InputError
from tapservice.metadata import Simulation, Table
from tapservice.store import Staging, merge_simulation, sweep
from tapservice.store.boxes import corrects_box, open_to_box


def ingest(name: str, paths: Sequence[Path], *, dry_run: bool = False, **settings: Any) -> Report:
    """Load files as the table SIMULATION.TABLE, as `cosmotap ingest` does. `settings` are the fields of `Options`."""
    started = time.monotonic()
    simulation, table = split_name(name)
    options = Options(**settings)
    if not dry_run:
        sweep()
    with Staging() as staging, Scratch() as scratch:
        old = registry.get_table(simulation, table) if dry_run else staging.reserve(simulation, table)
        if old and not (options.append or options.replace):
            raise InputError(
                f"{old.qualified_name} exists already, with {row_count(old.row_count)}. "
                "Add --replace to overwrite it or --append to add to it, or choose another name."
            )
        plan = plan_load(scratch, simulation, table, paths, options, old if options.append else None)
        _check_same_run(plan, old, options)
        if old and options.replace:
            plan = replace(plan, notes=(*plan.notes, *lapsed_statements(old, options)))
        if dry_run:
            return Report.of_plan(plan, options.access, time.monotonic() - started)
        return carry_out(staging, plan, options.access, started)


def carry_out(
    staging: Staging, plan: Plan, access: str | None, started: float, stated: Simulation | None = None
) -> Report:
    """Store and publish a table whose name `staging` has reserved. A `stated` simulation overrules what is known."""
    known_notes = len(staging.notes)
    stored = restated(staging.append(plan.draft)) if plan.appends else staging.load(plan.draft)
    (table,) = staging.publish(stated or plan.run, [stored], replace=True, access=access, overrule=stated is not None)
    return Report.of_table(table, plan, staging.notes[known_notes:], time.monotonic() - started)


def _check_same_run(plan: Plan, old: Table | None, options: Options) -> None:
    """Find out before the long part of the work what publishing would refuse."""
    table, catalog = plan.draft.table, catalog_for(OPERATOR)
    stored = [each for each in catalog.tables_of(table.schema) if not each.is_view]
    others = [each for each in stored if each.name.lower() != table.name.lower()]
    if (known := catalog.simulation(table.schema)) and (plan.appends or others):
        # A header with another box shows another run, unless it is a box that an operator gave which it contradicts.
        is_meant = options.box_size or recorded(old, "box")
        if is_meant and corrects_box(stored, [*others, table], replaces=old is not None and not plan.appends):
            known = open_to_box(known, plan.run)
        merge_simulation(known, plan.run)
