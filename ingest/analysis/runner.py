"""Runs the finders on one snapshot after another."""

from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

import numpy as np

from ingest.analysis.continuity import check_continuity, save_tracers
from ingest.analysis.inputs import Inputs, InputSnapshot
from ingest.analysis.particles import dark_matter
from ingest.analysis.plan import AnalysisPlan
from ingest.analysis.workspace import atomic_folder, remove_folder
from ingest.batches import sort_columns
from ingest.finders.base import Finder, FinderTask
from ingest.finders.snapshot import OrderedSnapshot, batch_rows, write_snapshot
from ingest.readers.snapshots.particles import IDS
from tapservice.errors import InputError
from tapservice.progress import step

_ORDERED, _TRACERS = "ordered", "tracers.npz"


def result_folder(folder: Path, finder: Finder, plan: AnalysisPlan, snapnum: int) -> Path:
    return folder / (f"{finder.name}-last" if snapnum == plan[finder][-1] else finder.name)


def run_finders(
    inputs: Inputs, plan: AnalysisPlan, folders: Mapping[int, Path], memory: int, members: Collection[int] = ()
) -> list[str]:
    """Run the steps of the plan that have no results in the snapshots' folders yet. Return notes for the operator."""
    snapnums = sorted({snapnum for chosen in plan.values() for snapnum in chosen})
    notes, resumed = [], 0
    with step("Analysing snapshots", len(snapnums)) as advance:
        for before, snapnum in zip([None, *snapnums], snapnums, strict=False):
            source, folder = inputs.snapshots[snapnum], folders[snapnum]
            finders = [finder for finder, chosen in plan.items() if snapnum in chosen]
            targets = {finder: result_folder(folder, finder, plan, snapnum) for finder in finders}
            for finder, target in targets.items():
                if target.exists() and not finder.can_reuse(target, snapnum in members):
                    remove_folder(target)
            waiting = [finder for finder in finders if not targets[finder].exists()]
            resumed += len(finders) - len(waiting)
            if waiting and not (folder / _ORDERED).exists():
                _sort_snapshot(source, folder, memory)
            if before is not None:
                tracers = folders[before] / _TRACERS, folder / _TRACERS
                notes += check_continuity(inputs.snapshots[before], source, *tracers)
            for finder in waiting:
                _run_finder(finder, OrderedSnapshot(folder / _ORDERED), plan, folder, memory, snapnum in members)
            remove_folder(folder / _ORDERED)
            advance(1)
    if resumed:
        notes.append(f"{resumed} finished step(s) of an earlier run were used.")
    return notes


def _sort_snapshot(source: InputSnapshot, folder: Path, memory: int) -> None:
    label = f"Snapshot {source.info.snapnum}: sorting"
    with atomic_folder(folder / _ORDERED) as empty, step(label, source.info.count) as advance:
        snapshot = write_snapshot(empty, source.info, source.batches(batch_rows(memory), advance), memory)
        _check_ids(source, snapshot, memory)
        save_tracers(snapshot, folder / _TRACERS, memory)


def _run_finder(
    finder: Finder, snapshot: OrderedSnapshot, plan: AnalysisPlan, folder: Path, memory: int, keeps_members: bool
) -> None:
    snapnum = snapshot.info.snapnum
    target = result_folder(folder, finder, plan, snapnum)
    with atomic_folder(target) as empty, step(f"Snapshot {snapnum}: {finder.name}", 1) as advance:
        finder.find(FinderTask(snapshot, empty, memory, snapnum == plan[finder][-1], advance, keeps_members))


def _check_ids(source: InputSnapshot, snapshot: OrderedSnapshot, memory: int) -> None:
    rows, previous = batch_rows(memory), -1
    for batch in sort_columns(({IDS: ids} for ids in snapshot.ids.pieces(rows)), IDS, snapshot.folder, memory):
        if len(repeats := np.flatnonzero(np.diff(batch[IDS], prepend=previous) == 0)):
            repeated = int(batch[IDS][repeats[0]])
            locations = _locations(source, repeated, rows)
            raise InputError(
                f"The particle id {repeated} is repeated: it is in {next(locations)}, and in {next(locations)}. "
                "Trees and particle tables need distinct ids. Check that no file is a copy of another, "
                "and that the ids did not overflow their type."
            )
        previous = batch[IDS][-1]


def _locations(source: InputSnapshot, particle_id: int, rows: int) -> Iterator[str]:
    for header in source.files:
        for start, values in dark_matter(header, [IDS], rows):
            for index in np.flatnonzero(values[IDS] == particle_id):
                yield f"{header.path}, dark matter particle {start + index + 1}"
