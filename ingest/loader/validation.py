"""Validates a source's rows in one pass before anything is stored, and collects statistics on them."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ingest.batches import floats, integers, numbered
from ingest.loader.completeness import Occupancy
from ingest.loader.links import PUBLISHED, IdCheck, LinkJoin, ResolvedLinks, ids_restart, role_column
from ingest.loader.related import RelatedRows
from ingest.source import Source
from ingest.spill import ScratchSpace, release_memory
from tapservice.errors import InputError
from tapservice.metadata import Snapshot, Table
from tapservice.progress import step
from tapservice.store import read_rows

# Finders leave haloes a little outside the box, and some codes centre it on the origin.
_LOWEST, _HIGHEST = -0.55, 1.1


@dataclass
class RowStatistics:
    across_gaps: bool
    links: ResolvedLinks = field(default_factory=lambda: ResolvedLinks(np.empty(0, np.int32)))
    snapshot_rows: Counter[int] = field(default_factory=Counter)
    times: dict[str, dict[int, set[float]]] = field(default_factory=dict)  # the extremes of a time in each snapshot
    outside_box: int = 0
    farthest: float = 0.0  # the largest coordinate, without its sign
    occupancy: Occupancy = field(default_factory=Occupancy)
    host_marks: set[str] = field(default_factory=set)  # the kinds of value seen that may mean no host

    @property
    def snapshots(self) -> set[int]:
        return set(self.snapshot_rows)

    def snapshot_times(self) -> list[Snapshot]:
        """Return the times that rows state. In a light cone they differ within a snapshot, and so say nothing."""
        agreed = {name: times for name, times in self.times.items() if all(len(each) == 1 for each in times.values())}
        return [
            Snapshot(number, **{name: min(times[number]) for name, times in agreed.items() if number in times})
            for number in sorted(self.snapshots)
        ]


def validate_rows(
    scratch: ScratchSpace,
    source: Source,
    box_size: float | None,
    published: Table | None,
    across_gaps: bool,
    suspects_repeats: bool = False,
) -> RowStatistics:
    """Check the ids, also against those of `published`, follow the links, and collect statistics."""
    across_gaps = across_gaps or (source.links is not None and source.links.across_gaps)
    stats = RowStatistics(across_gaps)
    join: LinkJoin | IdCheck | None = None
    if "id" in source.roles:
        has_links = "descendant" in source.roles or "host" in source.roles
        count = published.row_count if published else 0
        join = LinkJoin(scratch, source, count) if has_links or suspects_repeats else IdCheck(scratch, source)
    related = RelatedRows(source, published) if published else None
    with step("Checking rows", source.row_count) as advance:
        for rows, batch in numbered(source.batches()):
            _require_keys(source, rows, batch)
            if join:
                join.add(rows, batch)
            if related:
                related.add(batch)
            if "snapshot" in source.roles:
                _add_snapshots(stats, source, batch)
            if "host" in source.roles and source.no_host is None:
                _add_hosts(stats, source, batch)
            if box_size:
                _add_positions(stats, source, batch, box_size)
            advance(len(rows))
    if join is None:
        return stats
    old = set(published.snapshots) if published else set()
    if published and related and (not ids_restart(source) or "descendant" in source.roles or old & stats.snapshots):
        roles = [role for role in ("id", "descendant", "host", "snapshot") if role in source.roles]
        names = {published.roles[role]: source.roles[role] for role in roles}
        for batch in read_rows(published, list(names), related.row_filter(stats.snapshots)).batches:
            join.add(np.full(batch.num_rows, PUBLISHED), batch.rename_columns(list(names.values())))
    numbers = np.array(sorted({*old, *stats.snapshots, *(each.snapnum for each in source.run.snapshots)}), np.int64)

    def following(snapshots: np.ndarray) -> np.ndarray:
        later = np.append(numbers, numbers[-1] + 1)
        return later[np.searchsorted(numbers, snapshots, side="right")] if across_gaps else snapshots + 1

    with step("Following links"):
        if isinstance(join, LinkJoin):
            stats.links = join.resolve(following)
        elif join.may_repeat():
            return validate_rows(scratch, source, box_size, published, across_gaps, suspects_repeats=True)
    release_memory()
    return stats


def _require_keys(source: Source, rows: np.ndarray, batch: pa.RecordBatch) -> None:
    for role in ("id", "snapshot"):
        if (name := source.roles.get(role)) and batch.column(name).null_count:
            row = rows[pc.index(batch.column(name).is_null(), True).as_py()]
            raise InputError(
                f"{source.locate(int(row))}: {name} is empty, but every row needs its {role}. "
                f"Fill it in, or load the table without that role, with --column {role}=."
            )


def _add_snapshots(stats: RowStatistics, source: Source, batch: pa.RecordBatch) -> None:
    snapshots = batch.column(source.roles["snapshot"])
    stats.snapshot_rows.update({each["values"]: each["counts"] for each in pc.value_counts(snapshots).to_pylist()})
    for column in source.columns:
        if time := column.time:
            rows = pa.table({"snapshot": integers(batch, source.roles["snapshot"]), "time": batch[column.name]})
            extremes = rows.drop_null().group_by("snapshot", use_threads=False).aggregate([("time", "min_max")])
            # Going through text keeps a float32 from gaining spurious digits as a double.
            values = [each.cast(pa.string()).to_pylist() for each in extremes.column("time_min_max").flatten()]
            for snapshot, low, high in zip(extremes.column("snapshot").to_pylist(), *values, strict=True):
                seen = stats.times.setdefault(time, {}).setdefault(snapshot, set())
                if len(seen) < 2:
                    seen.update((float(low), float(high)))


def _add_hosts(stats: RowStatistics, source: Source, batch: pa.RecordBatch) -> None:
    column = batch.column(source.roles["host"])
    hosts = integers(batch, source.roles["host"])
    ids = integers(batch, source.roles["id"]) if "id" in source.roles else np.full(len(hosts), -1)
    unsigned = role_column(source, "host").unsigned  # then -1 has become NULL, and other negative values are ids
    seen = {
        "null": column.null_count,
        "negative": column.null_count if unsigned else (hosts < 0).sum() - column.null_count,
        "zero": (hosts == 0).any(),
        "own id": ((hosts == ids) & ((hosts > 0) | (unsigned & (hosts < -1)))).any(),
        "id zero": (ids == 0).any(),
    }
    stats.host_marks.update(mark for mark, occurs in seen.items() if occurs)


def _add_positions(stats: RowStatistics, source: Source, batch: pa.RecordBatch, box_size: float) -> None:
    positions = np.stack([floats(batch, source.roles[axis]) for axis in "xyz"])
    low, high = (float(each.reduce(positions, axis=None)) for each in (np.fmin, np.fmax))
    if low < _LOWEST * box_size or high > _HIGHEST * box_size:
        outside = (positions < _LOWEST * box_size) | (positions > _HIGHEST * box_size)
        stats.outside_box += int(outside.any(axis=0).sum())
    stats.occupancy.add(positions, box_size)
    stats.farthest = float(np.nanmax([stats.farthest, -low, high]))
