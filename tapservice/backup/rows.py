"""Writes the rows of tables into a backup, and stages them from one. Rows that several tables share go once."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby

import pyarrow as pa

from tapservice import progress, store
from tapservice.backup.chains import Chain
from tapservice.backup.container import BackupReader, BackupWriter, DataTable
from tapservice.backup.sources import Source
from tapservice.errors import CosmotapError, InputError
from tapservice.formats.checksums import RowChecksum
from tapservice.formats.rows import arrow_schema
from tapservice.store import sharing


def save_chain(writer: BackupWriter, chain: Chain) -> Iterator[DataTable]:
    """Write a member for the smallest table, and one for the further snapshots of each larger one."""
    smallest, largest = chain[0], chain[-1]
    if smallest.table.row_count < largest.table.row_count:
        by_snapshot = smallest.lies_by_snapshot
    else:  # a relation that has no partitions gets none, so it need not be read for this
        by_snapshot = any(each.is_partitioned for each in chain) or (
            not (source := _best(chain)).table.in_postgres and source.lies_by_snapshot
        )
    checksum, members, saved = RowChecksum(largest.table.columns), list[str](), frozenset[int]()
    for _, group in groupby(chain, lambda each: each.table.row_count):
        source = _best(equals := list(group))
        members.append(f"data/{source.record.pk}.arrows")
        _write(writer, members[-1], source, source.snapshots - saved if len(members) > 1 else None, checksum)
        saved = source.snapshots
        for each in equals:
            _check_saved(each, checksum)
            yield DataTable(
                members=members.copy(),
                record=each.record.pk,
                table=each.table,
                partitioned=by_snapshot,
                in_release=each.is_release,
            )


def _best(equals: Sequence[Source]) -> Source:
    """Of tables with the same rows, read one that PostgreSQL has."""
    return next((each for each in equals if each.table.in_postgres), equals[0])


def _write(
    writer: BackupWriter, member: str, source: Source, snapshots: Collection[int] | None, checksum: RowChecksum
) -> None:
    table, options = source.table, pa.ipc.IpcWriteOptions(compression="zstd")
    with (
        progress.step(f"Saving {table.qualified_name}", table.row_count - checksum.row_count) as advance,
        writer.member(member, compress=False) as file,
        pa.ipc.new_stream(file, arrow_schema(table.columns), options=options) as stream,
    ):
        for batch in source.batches(snapshots):
            stream.write_batch(batch)
            checksum.add(batch)
            advance(batch.num_rows)


def _check_saved(source: Source, found: RowChecksum) -> None:
    table = source.table
    remedy = (
        "Restore an earlier backup, or withdraw the release." if source.is_release else "Load it again, or drop it."
    )
    if found.row_count != table.row_count:
        raise CosmotapError(
            f"No backup was made: {table.qualified_name} has {found.row_count:,} rows, but the catalogue says "
            f"{table.row_count:,}. {remedy}"
        )
    if table.checksum not in ("", found.hexdigest()):
        raise CosmotapError(
            f"No backup was made: the rows of {table.qualified_name} do not match their checksum, so they have changed "
            f"since they were loaded. `cosmotap verify` names all that is damaged. {remedy}"
        )


def stage_tables(
    reader: BackupReader, placements: Sequence[store.Placement], staging: store.Staging
) -> dict[int, sharing.Sharer]:
    """Store and check the rows of every table of the manifest, and return the tables by their records."""
    chains = defaultdict(list)
    for data, placement in zip(reader.manifest.data, placements, strict=True):
        chains[data.members[0]].append((data, placement))
    tables: dict[int, sharing.Sharer] = {}
    for chain in chains.values():
        largest = max((data for data, _ in chain), key=lambda data: len(data.members))
        sharers = {data.record: sharing.Sharer(where, len(data.members), data.in_release) for data, where in chain}
        if any(each.placement.on_shards for each in sharers.values()):
            for each in sharers.values():  # a release may be older than the table's first snapshot on a shard
                each.placement = replace(each.placement, on_shards=each.kind == "postgres" and largest.partitioned)
        pieces = [partial(_batches, reader, member) for member in largest.members]
        sharing.stage(staging, list(sharers.values()), pieces, by_snapshot=largest.partitioned)
        for each in sharers.values():
            _check_stored(reader, each)
        tables |= sharers
    return tables


def _batches(reader: BackupReader, member: str) -> Iterator[pa.RecordBatch]:
    with reader.open(member) as file:
        yield from pa.ipc.open_stream(pa.PythonFile(file, mode="r"))


def _check_stored(reader: BackupReader, sharer: sharing.Sharer) -> None:
    table, outcome = sharer.table, "Nothing was changed. Use another backup."
    for side in sharer.sides:
        if side.row_count != table.row_count:
            raise InputError(
                f"{reader.path} holds {side.row_count:,} rows of {table.qualified_name}, and not {table.row_count:,}. "
                f"{outcome}"
            )
        if table.checksum not in ("", side.checksum):
            raise InputError(
                f"The rows of {table.qualified_name} in {reader.path} do not match their checksum. {outcome}"
            )
