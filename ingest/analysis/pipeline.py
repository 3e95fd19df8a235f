"""Runs the finders, loads their tables, and publishes all of them at once."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

from ingest.analysis.inputs import Inputs
from ingest.analysis.plan import PARTICLES, AnalysisPlan
from ingest.analysis.runner import result_folder, run_finders
from ingest.analysis.workspace import locked_folder, snapshot_folders
from ingest.finders.base import FinderOptions, FinderResults
from ingest.finders.snapshot import OrderedSnapshot, batch_rows
from ingest.trees.numbering import id_step
from tapservice import store
from tapservice.catalog import registry, releases
from tapservice.catalog.models import TableRecord
from tapservice.config import get_config
from tapservice.errors import InputError
from tapservice.metadata import Simulation, Table
from tapservice.metadata.names import checked_name
from tapservice.progress import step

_MADE_BY = "finder"  # the key in a table's provenance that names its finder


@dataclass(frozen=True)
class AnalysisResult:
    tables: tuple[Table, ...]
    notes: tuple[str, ...]


def analyse(
    simulation: Simulation,
    inputs: Inputs,
    plan: AnalysisPlan,
    *,
    overwrite: bool = False,
    access: str | None = None,
    work: Path | None = None,
    storage: str | None = None,
    options: FinderOptions | None = None,
) -> AnalysisResult:
    """Publish the tables that `plan` asks for. What `simulation` leaves unset comes from the snapshots."""
    checked_name(simulation.name, "simulation")
    releases.refuse_release(simulation.name, "nothing was analysed")
    options = options or FinderOptions()
    simulation = store.merge_simulation(replace(inputs.run, name=simulation.name), simulation)
    former, _ = _check_conflicts(simulation, plan, overwrite)  # now, and not only after hours of work
    _check_storage(simulation, former, storage)
    memory = get_config().memory_mb << 20
    store.sweep()
    with locked_folder((work or get_config().folder("work")) / f"analysis-{simulation.name.lower()}") as workspace:
        folders = snapshot_folders(workspace, inputs.snapshots.values())
        notes = run_finders(inputs, plan, folders, memory, options.members or ())
        with store.Staging() as staging:
            drafts = _drafts(simulation, inputs, plan, folders, memory, options)
            stored = [staging.load(replace(each, storage=_choice(each.table, storage))) for each in drafts]
            for name in sorted(table.name.lower() for table in stored):
                staging.reserve(simulation.name, name)
            former, others = _check_conflicts(simulation, plan, overwrite)  # a table may have come meanwhile
            tables = staging.publish(simulation, stored, overwrite, access, drop_others=overwrite and not others)
            if others:  # while the names are held, or a release that waits for them would get both analyses' tables
                for name in former - {table.name for table in tables}:
                    store.drop(simulation.name, name)
    return AnalysisResult(tables, (*inputs.notes, *notes, *staging.notes, *_missing_particle_notes(others, plan)))


def _check_conflicts(simulation: Simulation, plan: AnalysisPlan, overwrite: bool) -> tuple[set[str], list[Table]]:
    """Refuse to overwrite tables. Return the names of those that the plan's finders made before, and the others."""
    finders = {finder.name for finder in plan}
    tables = [record.table() for record in TableRecord.objects.filter(simulation__name__iexact=simulation.name)]
    former = {table.name for table in tables if table.provenance.get(_MADE_BY) in finders}
    others = [table for table in tables if table.name not in former]
    for finder, table in product(plan, others):
        if re.fullmatch(finder.table_names, table.name, re.IGNORECASE):
            raise InputError(
                f"{table.qualified_name} was loaded from elsewhere, and the analysis would overwrite it. "
                f"Keep it with --{finder.name} none, or drop it first."
            )
    if former and not overwrite:
        raise InputError(
            f"{simulation.name} already has the table {min(former)}. Add --replace to make it anew, "
            "or set the finders that have run before to none."
        )
    if others:
        store.merge_simulation(registry.get_simulation(simulation.name), simulation)
    return former, others


def _choice(table: Table, storage: str | None) -> str:
    return store.choice_for(storage, registry.get_table(table.schema, table.name))


def _check_storage(simulation: Simulation, former: set[str], storage: str | None) -> None:
    for name in sorted(former) or [PARTICLES.name]:
        table = Table(simulation.name, name, ())
        placement = store.Placement(table, _choice(table, storage))
        placement.check()
        store.check_space(table, 0, placement)


def _missing_particle_notes(kept: Sequence[Table], plan: AnalysisPlan) -> list[str]:
    """Warn of member tables from an earlier analysis whose snapshots the new table of particles lacks."""
    names = [
        table.name
        for table in kept
        if PARTICLES in plan
        and any(key.target_table == PARTICLES.name for key in table.foreign_keys)
        and not set(table.snapshots) <= set(plan[PARTICLES])
    ]
    if not names:
        return []
    return [f"particles no longer has the snapshots that these tables refer to: {', '.join(sorted(names))}."]


def _drafts(
    simulation: Simulation,
    inputs: Inputs,
    plan: AnalysisPlan,
    folders: Mapping[int, Path],
    memory: int,
    options: FinderOptions,
) -> Iterator[store.Draft]:
    saved = {
        finder: {snapnum: result_folder(folders[snapnum], finder, plan, snapnum) for snapnum in chosen}
        for finder, chosen in plan.items()
    }
    particles = {snapnum: OrderedSnapshot(folder) for snapnum, folder in saved.get(PARTICLES, {}).items()}
    particle_id_step = _particle_id_step(inputs, particles, memory)
    box_size = next(iter(inputs.snapshots.values())).info.box_size
    label = "Synthetic data. " if simulation.synthetic else ""
    with step("Loading tables", len(plan)) as advance:
        for finder in plan:
            results = FinderResults(
                simulation.name, box_size, saved[finder], particles, particle_id_step, memory, options
            )
            for draft in finder.tables(results):
                fields: dict = {"description": label + draft.table.description, "provenance": {_MADE_BY: finder.name}}
                yield replace(draft, table=replace(draft.table, **fields))
            advance(1)


def _particle_id_step(inputs: Inputs, particles: Mapping[int, OrderedSnapshot], memory: int) -> int:
    pieces = (ids for snapshot in particles.values() for ids in snapshot.ids.pieces(batch_rows(memory)))
    largest = max((int(ids.max()) for ids in pieces), default=0)
    particle_id_step, last = id_step(10**10, largest), max(particles, default=0)
    if last * particle_id_step + largest >= 2**63:
        raise InputError(
            f"{inputs.snapshots[last].name} has particle ids up to {largest}, which leave no room for the snapshot's "
            "number in a 64-bit particleId. Renumber the particles, or use --particles none."
        )
    return min(particle_id_step, 10**18)
