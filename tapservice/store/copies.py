"""Gives a second store the rows of the first: while they are loaded, or later from where they lie."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from itertools import pairwise
from queue import Empty, Full, Queue
from threading import Event

import pyarrow as pa
import pyarrow.compute as pc

from tapservice import progress
from tapservice.config import get_config
from tapservice.errors import CosmotapError
from tapservice.formats.checksums import RowChecksum
from tapservice.metadata import Column, DualStorage, Table
from tapservice.sorting import Sorter
from tapservice.store import layout
from tapservice.store.distributions import Extent
from tapservice.store.parquet import reading
from tapservice.store.parquet.decoding import GroupList
from tapservice.store.parquet.errors import reporting_damage
from tapservice.store.protocol import OrderedRows, StagedTable
from tapservice.store.stores import store_for

Write = Callable[[OrderedRows], StagedTable]

_WAITING_BATCHES = 4
_POLL_SECONDS = 0.05


@dataclass(frozen=True)
class RowStream:
    """Implements OrderedRows for batches that are in order already."""

    table: Table
    snapshot_rows: Counter[int]
    order: tuple[str, ...]
    is_grouped_by_snapshot: bool
    batches: Callable[[], Iterator[pa.RecordBatch]]
    extents: Mapping[str, Extent] = field(default_factory=dict)
    is_copy: bool = True


def write_both(rows: OrderedRows, first: Write, second: Write) -> list[StagedTable]:
    """Pass each batch to two writers. The second gets it in a thread, and leaves checks and statistics to the first."""
    waiting: Queue[pa.RecordBatch] = Queue(_WAITING_BATCHES)
    has_failed = Event()

    def passed_on() -> Iterator[pa.RecordBatch]:
        for batch in rows.batches():
            while not (has_failed.is_set() or _put(waiting, batch)):
                if copying.done():
                    copying.result()
                    raise RuntimeError("A store did not take all its rows.")
            yield batch

    def received() -> Iterator[pa.RecordBatch]:
        missing = rows.table.row_count
        while missing:
            if has_failed.is_set():
                raise RuntimeError("The other store has failed.")
            with suppress(Empty):
                batch = waiting.get(timeout=_POLL_SECONDS)
                missing -= batch.num_rows
                yield batch

    copy = RowStream(rows.table, rows.snapshot_rows, rows.order, rows.is_grouped_by_snapshot, received)
    with ThreadPoolExecutor(1) as thread:
        copying = thread.submit(second, copy)
        try:
            return [first(replace(copy, batches=passed_on, extents=rows.extents, is_copy=False)), copying.result()]
        except BaseException:
            has_failed.set()
            raise


def _put(queue: Queue[pa.RecordBatch], batch: pa.RecordBatch) -> bool:
    with suppress(Full):
        if batch.num_rows:
            queue.put(batch, timeout=_POLL_SECONDS)
        return True
    return False


def joined(sides: list[StagedTable]) -> StagedTable:
    """Return the staged table that has these sides. It is described as the first is."""

    def prepare_commit() -> None:
        for each in sides:
            each.prepare_commit()

    first, last = sides[0], sides[-1]
    storage = first.table.storage if first is last else DualStorage(first.table.postgres, last.table.parquet)
    table = replace(first.table, storage=storage)
    return StagedTable(table, first.location, sum(each.size_bytes for each in sides), prepare_commit)


def stored_rows(table: Table, watch: Callable[[], None]) -> OrderedRows:
    """Return a stored table's rows as they lie, with their keys."""
    columns = [*table.columns, *[layout.SKY_KEY] * bool(table.sky_key)]
    counts = rows_by_snapshot(table)
    by_snapshot = (table.roles["snapshot"],) if counts else ()

    def batches() -> Iterator[pa.RecordBatch]:
        if list(counts) == sorted(counts):
            yield from read_checked(table, columns, watch)
            return
        # An append has brought earlier snapshots. Sorting by snapshot moves no row within one.
        config = get_config()
        with closing(Sorter(by_snapshot, config.memory_mb * 2**20, config.folder("spill"))) as sorter:
            for batch in read_checked(table, columns, watch):
                sorter.add(batch)
            yield from sorter.batches()

    return RowStream(table, counts, by_snapshot, bool(counts), batches)


def rows_by_snapshot(table: Table) -> Counter[int]:
    """Count the rows of each snapshot, in the stored order, if the table lies snapshot by snapshot."""
    counts: Counter[int] = Counter()
    if not (column := table.role("snapshot")) or layout.natural_order(table)[:1] != (column.name,):
        return counts
    for batch in _read(table, [column], lambda: None):
        runs = pc.run_end_encode(batch.column(0))
        for number, (start, end) in zip(
            runs.values.to_pylist(), pairwise([0, *runs.run_ends.to_pylist()]), strict=True
        ):
            if number is None or (number in counts and number != next(reversed(counts))):
                return Counter()
            counts[number] += end - start
    return counts


def check_readable(table: Table, watch: Callable[[], None]) -> None:
    """Read all that a table has in Parquet, with its hidden key and its indexes, before its other copy is given up."""
    opened = reading.open_table(reading.locate(title := table.qualified_name, table.parquet))
    sets = [(manifest, files) for manifest in opened.manifests for files in manifest.file_sets]
    with progress.step(f"Checking {title}"), reporting_damage(title):
        for groups in (GroupList([each]) for each in sets):
            for _ in groups.read(list(groups.columns)):
                watch()


def read_checked(
    table: Table, columns: list[Column] | None = None, watch: Callable[[], None] = lambda: None
) -> Iterator[pa.RecordBatch]:
    """Yield the rows, and then raise if they are not those that were loaded. `columns` must begin with the table's."""
    found = RowChecksum(table.columns)
    for batch in _read(table, columns or list(table.columns), watch):
        if table.checksum:
            found.add(batch.select(range(len(table.columns))))
        yield batch
    if table.checksum and found.hexdigest() != table.checksum:
        raise CosmotapError(
            f"The rows of {table.qualified_name} do not match their checksum, so they have changed since they were "
            "loaded. Nothing was changed now. Restore a backup, or load the table again with --replace."
        )


def _read(table: Table, columns: list[Column], watch: Callable[[], None]) -> Iterator[pa.RecordBatch]:
    row_count = 0
    for batch in store_for(table).read(table, columns):
        watch()
        row_count += batch.num_rows
        yield batch
    if row_count != table.row_count:
        raise CosmotapError(
            f"{table.qualified_name} has {row_count:,} rows, but the catalogue says {table.row_count:,}. Nothing was "
            "changed. Load it again, or drop it. A release needs a backup."
        )
