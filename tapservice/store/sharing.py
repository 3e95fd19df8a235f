"""Stages a table and its releases so that they share their rows on disk, as a restore needs.

The tables form a chain: each has the first few of one list of pieces, and each piece after the first holds whole
snapshots that no earlier one has. At most one of them is not frozen, and that one has every piece.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import pyarrow as pa
from django.db import transaction

from tapservice.config import get_config
from tapservice.formats.checksums import RowChecksum, sum_of
from tapservice.metadata import DualStorage, ParquetStorage, Table
from tapservice.store import disk, layout
from tapservice.store.draft import Draft
from tapservice.store.parquet.indexing import with_true_flags
from tapservice.store.placement import Placement
from tapservice.store.staging import Staging
from tapservice.store.stores import PRIMARY, SIDES

Piece = Callable[[], Iterable[pa.RecordBatch]]  # may be called once for each store


@dataclass(frozen=True)
class Side:
    """What one load has stored for a table."""

    staged: Table  # as `Staging` knows it, perhaps with further snapshots
    row_count: int  # these two are of the table's own rows
    checksum: str


@dataclass
class Sharer:
    """One table of a chain. `stage` gives it its sides."""

    placement: Placement
    piece_count: int
    is_frozen: bool
    sides: list[Side] = field(default_factory=list)

    @property
    def table(self) -> Table:
        return self.placement.table

    @property
    def kind(self) -> str:
        return self.placement.kind(self.table.row_count)

    def stored(self) -> Table:
        """Return the table with its own description, statistics and version, in its new storage."""
        first, last = self.sides[0].staged, self.sides[-1].staged
        postgres, parquet = first.in_postgres, last.in_parquet
        if postgres and self.is_frozen and (first.row_count > self.table.row_count or _is_partitioned(first)):
            postgres = replace(postgres, only_snapshots=self.table.snapshots)
        table = replace(
            self.table,
            columns=tuple(replace(each, sql_name=first.column(each.name).sql_name) for each in self.table.columns),
            storage=DualStorage(postgres, parquet) if postgres and parquet else postgres or parquet,
            storage_choice=self.placement.choice,
            sky_key=first.sky_key,
        )
        return layout.with_index_flags(table) if postgres else with_true_flags(layout.with_index_flags(table))

    def size(self, staging: Staging) -> int:
        """Return the bytes on disk of its own rows, whoever shares them."""
        return sum(
            staging.size(each.staged) * max(each.row_count, 1) // max(each.staged.row_count, 1) for each in self.sides
        )

    def prepare_commit(self, staging: Staging) -> str:
        """Call this in the transaction that saves its record, and get the record's `relation`."""
        locations = [staging.prepare_commit(each.staged) for each in self.sides]
        return locations[0]


def stage(staging: Staging, sharers: Sequence[Sharer], pieces: Sequence[Piece], *, by_snapshot: bool) -> None:
    """Store the pieces once in each store that needs them. `by_snapshot`: the rows lie snapshot by snapshot."""
    chain = _Chain(staging, pieces, by_snapshot)
    sharers = sorted(sharers, key=lambda each: (each.piece_count, not each.is_frozen))
    if len({(each.piece_count, each.kind, each.placement.on_shards, _keys(each.table)) for each in sharers}) == 1:
        chain.stage_together(sharers, sharers[0].kind)
        return
    relations = defaultdict(list)
    for each in sharers:
        if "postgres" in SIDES[each.kind]:
            # A list of snapshots can tell a table's rows from the later ones only if every row has a snapshot.
            relations[each.placement.on_shards, by_snapshot or each.piece_count].append(each)
    for group in relations.values():
        chain.stage_together(group, "postgres")
    chain.stage_parts([each for each in sharers if "parquet" in SIDES[each.kind]])


@dataclass(frozen=True)
class _Chain:
    staging: Staging
    pieces: Sequence[Piece]
    by_snapshot: bool

    def stage_together(self, sharers: Sequence[Sharer], kind: str) -> None:
        """Load the last and largest table, with the indexes of all. The others have some or all of its snapshots."""
        *others, last = sharers
        indexes = [index for each in others for index in (each.table.primary_key, *each.table.indexes) if index]
        table = replace(last.table, indexes=tuple(dict.fromkeys((*last.table.indexes, *indexes))))
        wanted, checksum = {each.piece_count for each in others} - {last.piece_count}, RowChecksum(table.columns)
        so_far: dict[int, tuple[int, str]] = {}

        def batches() -> Iterator[pa.RecordBatch]:
            for count, piece in enumerate(self.pieces[: last.piece_count], 1):
                for batch in piece():
                    if count <= max(wanted, default=0):
                        checksum.add(batch)
                    yield batch
                so_far[count] = checksum.row_count, checksum.hexdigest()

        staged = self._load(Placement(table, kind, last.placement.on_shards), batches(), self.by_snapshot)
        so_far[last.piece_count] = staged.row_count, staged.checksum
        for each in sharers:
            each.sides.append(Side(staged, *so_far[each.piece_count]))

    def stage_parts(self, sharers: Sequence[Sharer]) -> None:
        """Give each table the Parquet parts of the one before it, and a new part for its further pieces."""
        loads: list[Table] = []
        parts: list[tuple[str, str]] = []
        done = 0
        for each in sharers:
            if each.piece_count > done:
                rows = (batch for piece in self.pieces[done : each.piece_count] for batch in piece())
                table = replace(each.table, row_count=each.table.row_count - sum(load.row_count for load in loads))
                loads.append(new := self._load(Placement(table, "parquet"), rows, self.by_snapshot or done > 0))
                parts += zip(new.parquet.parts, new.parquet.checksums, strict=True)
                done = each.piece_count
            # In order of snapshot, as an append leaves them.
            pairs = sorted(zip(loads, parts, strict=True), key=lambda pair: min(pair[0].snapshots, default=0))
            loads, (names, checksums) = [load for load, _ in pairs], zip(*(part for _, part in pairs), strict=True)
            # A part with other indexes than the table's gives way to one that has hard links to its files.
            table = replace(layout.with_sql_names(each.table), storage=ParquetStorage(names, checksums))
            staged = self.staging.convert(table, "parquet")
            parts = list(zip(staged.parquet.parts, staged.parquet.checksums, strict=True))
            row_count, checksum = sum(load.row_count for load in loads), sum_of(*(load.checksum for load in loads))
            each.sides.append(Side(staged, row_count, checksum))

    def _load(self, placement: Placement, rows: Iterable[pa.RecordBatch], by_snapshot: bool) -> Table:
        table = placement.table
        disk.check_space(table, table.row_count, placement)
        # Sorting by snapshot moves no row within one, and lets the store partition the table.
        order = (table.roles["snapshot"],) if by_snapshot else ()
        shards = tuple(get_config().shards) if placement.on_shards else ()
        return self.staging.load(
            Draft(replace(table, checksum=""), rows, order, shards=shards, storage=placement.asked)
        )


def _keys(table: Table) -> tuple:
    return table.primary_key, table.roles.get("id"), frozenset(layout.planned_indexes(table))


@transaction.atomic
def _is_partitioned(table: Table) -> bool:
    return PRIMARY.pin(table)
