"""Warns of things in a load that are suspicious but are not errors."""

import re
from collections.abc import Sequence
from pathlib import Path

from ingest.loader.links import ids_restart
from ingest.loader.transforms import unprefixed_names
from ingest.loader.validation import RowStatistics
from ingest.options import Options
from ingest.readers import READERS
from ingest.readers.runs import gaps
from ingest.source import Source
from ingest.trees.forest import TreeSummary


def rows_in_words(count: int) -> str:
    return f"{count:,} row{'s' * (count != 1)}"


def naming_warnings(source: Source, paths: Sequence[Path], options: Options) -> list[str]:
    """Suggest options that the names of the files and columns call for."""
    notes = []
    is_series = len({re.sub(r"[0-9]+", "0", str(path)) for path in paths}) < len(paths)
    if is_series and READERS[source.format].generic and "snapshot" not in {**source.roles, **options.roles}:
        notes.append(
            f"The {len(paths):,} files are numbered, but no column tells their rows apart. If they are of several "
            "snapshots, load them with --snapnum-from-names; if of one, give its number with --snapnum."
        )
    elif is_series and "snapshot" not in {**source.roles, **options.roles} and not _are_chunks(source):
        notes.append(
            f"The {len(paths):,} files are numbered, but neither they nor their rows tell a snapshot. If they are of "
            "several, load one at a time with --snapnum and --append."
        )
    elif "snapshot" not in source.roles and (scales := [each.name for each in source.columns if each.time == "aexp"]):
        notes.append(
            f"{scales[0]} gives scale factors, but no column numbers the snapshots, so sim_snapnum will not know them. "
            "Name one with --column snapshot=NAME or, if the rows are of one snapshot, give --snapnum N."
        )
    if names := unprefixed_names(source):
        was, bare = next(iter(names.items()))
        notes.append(
            f"Columns have names such as {was}. For queries written for CosmoSim, which call it {bare}, "
            "load the files with --strip-prefixes."
        )
    return notes


def _are_chunks(source: Source) -> bool:
    return any(each.chunks for each in source.holdings)


def data_warnings(
    source: Source, stats: RowStatistics, snapshots: set[int], box_size: float | None, trees: TreeSummary | None
) -> list[str]:
    notes, roles = [], source.roles
    numbers = snapshots | {each.snapnum for each in source.run.snapshots}
    if numbers and not READERS[source.format].numbers_by_step and (absent := gaps(numbers, min(numbers), max(numbers))):
        if not any("gap among the snapshots" in note for note in source.notes):
            notes.append(f"There is a gap among the snapshots: no rows in {absent}.")
        if trees and ids_restart(source) and not stats.across_gaps:
            notes.append(
                "Descendants are not followed across a gap, where the same id is another halo. "
                "If the files are consecutive outputs after all, add --across-gaps."
            )
    if trees and (count := stats.links.descendants_missing):
        outcome = "" if trees.kept else " Such a row is a root."
        if beyond := stats.links.descendants_beyond:
            outcome += f" For {'all' if beyond == count else f'{beyond:,}'} of them it is after the last snapshot."
        notes.append(f"The descendant ({roles['descendant']}) of {rows_in_words(count)} is missing.{outcome}")
    if trees and "snapshot" not in roles and READERS[source.format].generic:
        notes.append(
            "No column gives the snapshot, so descendants were looked for among all rows. "
            "If the rows are of one snapshot, give its number with --snapnum."
        )
    if trees and (count := trees.backward_links):
        notes.append(f"The descendant of {rows_in_words(count)} is in no later snapshot.")
    if count := stats.links.hosts_missing:
        notes.append(f"The host ({roles['host']}) of {rows_in_words(count)} is missing.")
    if box_size and source.run.box_size not in (None, box_size):
        notes.append(f"The files give the box size as {source.run.box_size:g}; {box_size:g} is used, as stated.")
    check = "Check that the box size is in the unit of the positions."
    if box_size and stats.outside_box:
        notes.append(
            f"The position of {rows_in_words(stats.outside_box)} is far outside the box of {box_size:g}, "
            f"up to {stats.farthest:g}. {check}"
        )
    elif box_size and source.row_count >= 20 and stats.farthest <= box_size / 500:
        notes.append(f"No coordinate exceeds {stats.farthest:g}, in a box of {box_size:g}. {check}")
    if not source.row_count:
        notes.append("The files hold no rows.")
    return notes
