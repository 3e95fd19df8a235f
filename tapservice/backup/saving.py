"""Saving a home as it is at one moment, while the service runs and loads go on."""

import shutil
from contextlib import suppress
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
from django.contrib.auth.models import User
from django.db import ProgrammingError, connection, transaction
from django.utils import timezone
from psycopg2.errors import UndefinedTable

from tapservice import progress, store
from tapservice.backup import service
from tapservice.backup.container import CHUNK_BYTES, RESULTS, SETTINGS, DataTable, Manifest, Writer, writing
from tapservice.catalog.models import SimulationRecord, TableRecord
from tapservice.config import get_config
from tapservice.errors import CosmotapError, NotFoundError
from tapservice.formats.rows import arrow_schema
from tapservice.jobs import files
from tapservice.jobs.models import ACTIVE, Job
from tapservice.metadata import Table

RETRIES = 5


class _DroppedError(CosmotapError):
    """A table went between the reading of the catalogue and its lock."""


def back_up(path: Path, *, replace: bool = False) -> Manifest:
    if not service.kinds_held():  # a slip in a nightly job must not replace a good backup
        raise CosmotapError(f"The home {get_config().home} is empty, so no backup was made. Check COSMOTAP_HOME.")
    files.check_storage()
    with writing(path, replace=replace) as writer:
        manifest, lost = _save_with_retries(writer)
        missing = _still_owed_files(lost)
        if missing and path.exists():
            raise CosmotapError(
                f"{path} was kept as it is, since a new backup would lack {_files_of(missing)} "
                "To save all else, name a new file."
            )
    if missing:
        raise CosmotapError(f"{path} has everything but {_files_of(missing)}")
    return manifest


def _still_owed_files(lost: dict[str, str]) -> list[str]:
    """A job gives up files only as it ends or is deleted. If it has done neither, they were not where we looked."""
    now = dict(Job.objects.filter(pk__in=lost).values_list("id", "phase"))
    return [job for job, phase in lost.items() if now.get(job) == phase]


def _files_of(jobs: list[str]) -> str:
    return (
        f"the files of {len(jobs):,} job(s), such as {jobs[0]}, which are not in {get_config().results_place}. "
        "See that results_url is set as the service has it, and run this again."
    )


def _save_with_retries(writer: Writer) -> tuple[Manifest, dict[str, str]]:
    for _ in range(RETRIES):
        with suppress(_DroppedError):
            return _save(writer)
    return _save(writer)


@transaction.atomic
def _save(writer: Writer) -> tuple[Manifest, dict[str, str]]:
    service.run("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY")
    service.run("SET LOCAL statement_timeout = 0; SET LOCAL idle_in_transaction_session_timeout = 0")
    data = [_held(record) for record in TableRecord.objects.order_by("pk")]
    manifest = Manifest(
        created=timezone.now(),
        postgres=connection.connection.server_version // 10_000,
        migrations=service.applied_migrations(),
        data=data,
        counts={
            "user": User.objects.count(),
            "job": Job.objects.count(),
            "simulation": SimulationRecord.objects.count(),
            "table": len(data),
        },
    )
    # Nothing keeps a job's files from being deleted, so they go first.
    lost = _save_job_files(writer)
    manifest.jobs_without_files = len(lost)
    manifest.service = list(service.save_tables(writer))
    with suppress(FileNotFoundError):
        settings = (get_config().home / SETTINGS).read_bytes()
        with writer.member(SETTINGS) as file:
            file.write(settings)
    for each in data:
        _save_rows(writer, each)
    writer.finish(manifest)
    return manifest, lost


def _held(record: TableRecord) -> DataTable:
    """Lock the table as a query would, so that it outlasts being dropped or replaced."""
    table = record.table()
    try:
        # Not its partitions: that would leave a transaction idle on each shard, for as long as the backup takes.
        service.run(f"LOCK TABLE ONLY {table.postgres.relation} IN ACCESS SHARE MODE")
    except ProgrammingError as error:
        if not isinstance(error.__cause__, UndefinedTable):
            raise
        raise _DroppedError(
            f"No backup was made: the rows of {table.qualified_name} are gone. Load it again, or drop it."
        ) from None
    [(kind,)] = service.run("SELECT relkind FROM pg_class WHERE oid = %s::regclass", table.postgres.relation)
    return DataTable(member=f"data/{record.pk}.arrows", record=record.pk, table=table, partitioned=kind == "p")


def _save_job_files(writer: Writer) -> dict[str, str]:
    """Return the phase of each job that lacks a file."""
    lost = {}
    jobs = Job.objects.values_list("id", "phase", "parts", "result__file", "result__arrow_file")
    with progress.step("Saving results", jobs.count()) as advance:
        for job, phase, parts, *results in jobs.iterator():
            for name in filter(None, [*results, *(parts.values() if phase in ACTIVE else ())]):
                try:
                    source = files.open_file(name)
                except NotFoundError:
                    lost[job] = phase
                    continue
                with source, writer.member(RESULTS + name, compress=not name.endswith(".arrow")) as file:
                    shutil.copyfileobj(source, file, CHUNK_BYTES)
            advance(1)
    return lost


def _save_rows(writer: Writer, data: DataTable) -> None:
    table, row_count = data.table, 0
    options = pa.ipc.IpcWriteOptions(compression="zstd")
    with (
        progress.step(f"Saving {table.qualified_name}", table.row_count) as advance,
        writer.member(data.member, compress=False) as file,
        pa.ipc.new_stream(file, arrow_schema(table.columns), options=options) as stream,
    ):
        for batch in store.read_rows(table).batches:
            kept = _without_later_snapshots(batch, table) if data.partitioned else batch
            stream.write_batch(kept)
            row_count += kept.num_rows
            advance(kept.num_rows)
    if row_count != table.row_count:
        raise CosmotapError(
            f"No backup was made: {table.qualified_name} has {row_count:,} rows, but the catalogue says "
            f"{table.row_count:,}. Load it again, or drop it."
        )


def _without_later_snapshots(batch: pa.RecordBatch, table: Table) -> pa.RecordBatch:
    """Rows never change, but an append may attach new snapshots, and every transaction sees those at once."""
    snapshots = batch.column(table.roles["snapshot"])
    return batch.filter(pc.is_in(snapshots, pa.array(table.snapshots, snapshots.type)))
