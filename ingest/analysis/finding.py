"""Running the finders, one snapshot after another."""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import numpy as np

from ingest.analysis.continuity import check_continuity, save_tracers
from ingest.analysis.inputs import Inputs, InputSnapshot
from ingest.analysis.plan import Plan
from ingest.analysis.workspace import all_or_nothing, discard
from ingest.disk import Columns, sort_on_disk
from ingest.finders.base import Finder, Task
from ingest.finders.snapshot import OrderedSnapshot, batch_rows, write_snapshot
from ingest.readers.snapshots.particles import DARK_MATTER, IDS, read_field
from tapservice.errors import InputError
from tapservice.progress import step

_ORDERED, _TRACERS = "ordered", "tracers.npz"


def result_folder(folder: Path, finder: Finder, plan: Plan, snapnum: int) -> Path:
    return folder / (f"{finder.name}-last" if snapnum == plan[finder][-1] else finder.name)


def run_finders(inputs: Inputs, plan: Plan, folders: Mapping[int, Path], memory: int) -> list[str]:
    """Do all that the plan has and the snapshots' folders lack. Return notes for the operator."""
    snapnums = sorted({snapnum for chosen in plan.values() for snapnum in chosen})
    notes, resumed = [], 0
    with step("Analysing snapshots", len(snapnums)) as advance:
        for before, snapnum in zip([None, *snapnums], snapnums, strict=False):
            source, folder = inputs.snapshots[snapnum], folders[snapnum]
            finders = [finder for finder, chosen in plan.items() if snapnum in chosen]
            waiting = [finder for finder in finders if not result_folder(folder, finder, plan, snapnum).exists()]
            resumed += len(finders) - len(waiting)
            if waiting and not (folder / _ORDERED).exists():
                _order(source, folder, memory)
            if before is not None:
                tracers = folders[before] / _TRACERS, folder / _TRACERS
                notes += check_continuity(inputs.snapshots[before], source, *tracers)
            for finder in waiting:
                _find(finder, OrderedSnapshot(folder / _ORDERED), plan, folder, memory)
            discard(folder / _ORDERED)
            advance(1)
    if resumed:
        notes.append(f"{resumed} finished step(s) of an earlier run were used.")
    return notes


def _order(source: InputSnapshot, folder: Path, memory: int) -> None:
    conditions = source.conditions
    with (
        all_or_nothing(folder / _ORDERED) as empty,
        step(f"Snapshot {conditions.snapnum}: sorting", conditions.count) as advance,
    ):
        snapshot = write_snapshot(empty, conditions, _counted(source, memory, advance), memory)
        _check_ids(source, snapshot, memory)
        save_tracers(snapshot, folder / _TRACERS, memory)


def _find(finder: Finder, snapshot: OrderedSnapshot, plan: Plan, folder: Path, memory: int) -> None:
    snapnum = snapshot.conditions.snapnum
    with (
        all_or_nothing(result_folder(folder, finder, plan, snapnum)) as empty,
        step(f"Snapshot {snapnum}: {finder.name}", 1) as advance,
    ):
        finder.find(Task(snapshot, empty, memory, snapnum == plan[finder][-1], advance))


def _counted(source: InputSnapshot, memory: int, advance: Callable[[float], None]) -> Iterator[Columns]:
    for batch in source.batches(batch_rows(memory)):
        yield batch
        advance(len(batch[IDS]))


def _check_ids(source: InputSnapshot, snapshot: OrderedSnapshot, memory: int) -> None:
    rows = batch_rows(memory)
    for batch in sort_on_disk(({IDS: ids} for ids in snapshot.ids.pieces(rows)), IDS, snapshot.folder, rows):
        if len(repeats := np.flatnonzero(np.diff(batch[IDS]) == 0)):
            repeated = int(batch[IDS][repeats[0]])
            places = _places(source, repeated, rows)
            raise InputError(
                f"The particle id {repeated} is repeated: it is in {next(places)}, and in {next(places)}. "
                "Trees and particle tables need distinct ids. Check that no file is a copy of another, "
                "and that the ids did not overflow their type."
            )


def _places(source: InputSnapshot, particle_id: int, rows: int) -> Iterator[str]:
    for header in source.files:
        count = header.detail.counts[DARK_MATTER]
        for start in range(0, count, rows):
            ids = read_field(header, header.detail.find(DARK_MATTER, IDS), start, min(start + rows, count))
            for index in np.flatnonzero(ids == particle_id):
                yield f"{header.path}, dark matter particle {start + index + 1}"
