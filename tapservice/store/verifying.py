"""Reads stored rows again, and compares them with what was loaded."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from django.db import transaction
from django.db.models import Q

from tapservice import progress
from tapservice.catalog import registry, releases
from tapservice.catalog.models import TableRecord
from tapservice.errors import CosmotapError
from tapservice.formats.checksums import RowChecksum, sum_of
from tapservice.metadata import USER_SCHEMA, ParquetStorage, Table
from tapservice.store.parquet import checking, reading
from tapservice.store.removal import check_exists
from tapservice.store.stores import PLACES, PRIMARY, read_rows, sides_of


@dataclass(frozen=True)
class Verdict:
    title: str
    table: Table
    is_release: bool
    faults: dict[str, list[str]] = field(default_factory=dict)  # by the name of each store that has some
    recorded: str = ""  # the checksum that it got now, having had none
    is_gone: bool = False  # it was dropped in the meantime


class _Reading(NamedTuple):
    row_count: int = 0
    checksum: str = ""
    faults: tuple[str, ...] = ()  # if there are any, the rest is not known


def checksum_of(table: Table) -> str:
    """Read a stored table or a view of one, and return the checksum of the rows that it has now."""
    return _summed(table).checksum


def verify(simulation: str | None = None, table: str | None = None) -> Iterator[Verdict]:
    """Check a table, a simulation with its releases, or everything. A table that has no checksum gets one."""
    records = TableRecord.objects.order_by("owner__username", "simulation__name", "pk")
    if simulation is not None:
        named, released = Q(simulation__name__iexact=simulation), Q(simulation__in=releases.releases_of(simulation))
        records = records.filter(named | released if table is None else named & Q(name__iexact=table))
        if not records.exists():  # releases outlive their simulation
            check_exists(simulation, table, "nothing was verified")
    reader = _Reader()
    for key in list(records.values_list("pk", flat=True)):
        if verdict := _settled_verdict(key, reader):
            yield verdict


def _settled_verdict(key: int, reader: "_Reader") -> Verdict | None:
    """Nothing is locked while rows are read, so what looks like damage may be a drop or a load. Then look again."""
    records = TableRecord.objects.filter(pk=key).select_related("simulation", "owner")
    if (record := records.first()) is None:
        return None
    while True:
        verdict = _verdict(record, reader)
        if not (verdict.faults or verdict.recorded):
            return verdict
        with transaction.atomic():
            registry.lock()
            if (record := records.select_for_update(of=["self"]).first()) is None:
                return replace(verdict, faults={}, recorded="", is_gone=True)
            now = record.table()
            if (now.storage, now.version) == (verdict.table.storage, verdict.table.version):
                if verdict.recorded:
                    record.spec["checksum"] = verdict.recorded
                    record.save(update_fields=["spec"])
                return verdict


def _verdict(record: TableRecord, reader: "_Reader") -> Verdict:
    table = record.table()
    title = f"{USER_SCHEMA}_{record.owner.username}.{table.name}" if record.owner else table.qualified_name
    readings = {name: reader.read(side) for name, side in sides_of(table).items()}
    # Without a checksum, the files are the standard: they have their own.
    wanted = table.checksum or [*readings.values()][-1].checksum
    faults = {}
    for name, found in readings.items():
        if found.faults:
            faults[name] = list(found.faults)
        elif found.row_count != table.row_count:
            faults[name] = [f"It has {found.row_count:,} rows in {PLACES[name]}, and not {table.row_count:,}."]
        elif wanted and found.checksum != wanted:
            faults[name] = [f"Its rows in {PLACES[name]} have the checksum {found.checksum}, and not {wanted}."]
    return Verdict(title, table, record.is_released, faults, "" if faults or table.checksum else wanted)


class _Reader:
    """Reads one store's copy of a table. What a release shares with another table is read only once."""

    def __init__(self) -> None:
        self._known: dict[tuple, _Reading] = {}

    def read(self, table: Table) -> _Reading:
        if not table.in_parquet:
            return self._read_once(table, (table.postgres.relation, table.snapshots))
        parts = [
            self._read_once(replace(table, storage=ParquetStorage((part,), (checksum,))), part)
            for part, checksum in zip(table.parquet.parts, table.parquet.checksums, strict=True)
        ]
        counts, checksums, faults = zip(*parts, strict=True)
        return _Reading(sum(counts), sum_of(*checksums), tuple(each for some in faults for each in some))

    def _read_once(self, table: Table, place: object) -> _Reading:
        if (key := (place, *(each.sql_name for each in table.columns))) not in self._known:
            try:
                self._known[key] = _read_part(table) if table.in_parquet else _summed(_as_published(table))
            except CosmotapError as error:
                return _Reading(faults=(str(error),))
            except Exception as error:  # a damaged page can raise anything, and the other tables are still to come
                return _Reading(faults=(f"Its rows cannot be read: {str(error).strip() or repr(error)}",))
        return self._known[key]


def _read_part(table: Table) -> _Reading:
    files = reading.locate(title := table.qualified_name, table.parquet)
    [part], [checksum] = files.storage.parts, files.storage.checksums
    size = sum(each.stat().st_size for each in (files.folder / part).glob("*") if each.is_file())
    with progress.step(f"Checking the files of {title}", size) as advance:
        if faults := tuple(checking.damaged_files(title, files.folder / part, checksum, advance)):
            return _Reading(faults=faults)
    return _summed(replace(table, row_count=reading.open_table(files).manifests[0].rows.row_count))


@transaction.atomic
def _as_published(table: Table) -> Table:
    """Leave out the snapshots that an append may attach to a partitioned relation."""
    if not PRIMARY.pin(table):
        return table
    return replace(table, storage=replace(table.postgres, only_snapshots=table.snapshots))


def _summed(table: Table) -> _Reading:
    checksum = RowChecksum(table.columns)
    with progress.step(f"Checking the rows of {table.qualified_name}", table.row_count) as advance:
        for batch in read_rows(table).batches:
            checksum.add(batch)
            advance(batch.num_rows)
    return _Reading(checksum.row_count, checksum.hexdigest())
