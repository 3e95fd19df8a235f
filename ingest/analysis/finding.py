"""Running the finders, one snapshot after another."""

import shutil
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from ingest.analysis.inputs import InputSnapshot
from ingest.analysis.plan import Plan
from ingest.analysis.workspace import all_or_nothing
from ingest.disk import Columns, sort_on_disk
from ingest.finders.base import Finder, Task
from ingest.finders.snapshot import OrderedSnapshot, batch_rows, write_snapshot
from ingest.readers.snapshots.particles import DARK_MATTER, IDS, read_field
from tapservice.errors import InputError
from tapservice.progress import step


def result_folder(folder: Path, finder: Finder, is_last: bool) -> Path:
    return folder / (f"{finder.name}-last" if is_last else finder.name)


def run_finders(source: InputSnapshot, plan: Plan, folder: Path, memory: int) -> int:
    """Do what the plan has for a snapshot. Return how many finders had done their work in an earlier run."""
    snapnum = source.conditions.snapnum
    is_last = {finder: snapnum == chosen[-1] for finder, chosen in plan.items() if snapnum in chosen}
    waiting = [finder for finder in is_last if not result_folder(folder, finder, is_last[finder]).exists()]
    ordered = folder / "ordered"
    if waiting and not ordered.exists():
        with all_or_nothing(ordered) as empty, step(f"Snapshot {snapnum}: sorting", source.conditions.count) as advance:
            snapshot = write_snapshot(empty, source.conditions, _counted(source, memory, advance), memory)
            _check_ids(source, snapshot, memory)
    for finder in waiting:
        with (
            all_or_nothing(result_folder(folder, finder, is_last[finder])) as empty,
            step(f"Snapshot {snapnum}: {finder.name}", 1) as advance,
        ):
            finder.find(Task(OrderedSnapshot(ordered), empty, memory, is_last[finder], advance))
    shutil.rmtree(ordered, ignore_errors=True)
    return len(is_last) - len(waiting)


def _counted(source: InputSnapshot, memory: int, advance: Callable[[float], None]) -> Iterator[Columns]:
    for batch in source.batches(batch_rows(memory)):
        yield batch
        advance(len(batch[IDS]))


def _check_ids(source: InputSnapshot, snapshot: OrderedSnapshot, memory: int) -> None:
    rows = batch_rows(memory)
    batches = ({IDS: snapshot.ids[start : start + rows]} for start in range(0, len(snapshot.ids), rows))
    for batch in sort_on_disk(batches, IDS, snapshot.folder, rows):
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
