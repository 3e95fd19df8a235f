"""Saves a home as it is at one moment, while the service runs and loads go on."""

import shutil
from collections import Counter
from contextlib import suppress
from pathlib import Path

from django.contrib.auth.models import User
from django.db import connection, transaction
from django.utils import timezone

from tapservice import progress, store
from tapservice.backup import service_tables
from tapservice.backup.chains import find_chains
from tapservice.backup.container import CHUNK_BYTES, RESULTS, SETTINGS, BackupWriter, Manifest, writing
from tapservice.backup.rows import save_chain
from tapservice.backup.sources import Source
from tapservice.catalog.models import SimulationRecord, TableRecord
from tapservice.catalog.releases import all_releases
from tapservice.config import get_config
from tapservice.errors import CosmotapError, NotFoundError
from tapservice.jobs import files
from tapservice.jobs.models import ACTIVE_PHASES, Job

ATTEMPTS = 6


def back_up(path: Path, *, replace: bool = False) -> Manifest:
    if not service_tables.existing_content():  # a mistake in a nightly job must not replace a good backup
        raise CosmotapError(f"The home {get_config().home} is empty, so no backup was made. Check COSMOTAP_HOME.")
    files.check_storage()
    with writing(path, replace=replace) as writer:
        manifest, lost = _save_with_retries(writer)
        missing = _unexpectedly_missing(lost)
        if missing and path.exists():
            raise CosmotapError(
                f"{path} was kept as it is, since a new backup would lack {_describe_missing(missing)} "
                "To save all else, name a new file."
            )
    if missing:
        raise CosmotapError(f"{path} has everything but {_describe_missing(missing)}")
    return manifest


def _unexpectedly_missing(lost: dict[str, str]) -> list[str]:
    """A job loses its files only as it ends or is deleted. If it has done neither, they were not where we looked."""
    now = dict(Job.objects.filter(pk__in=lost).values_list("id", "phase"))
    return [job for job, phase in lost.items() if now.get(job) == phase]


def _describe_missing(jobs: list[str]) -> str:
    return (
        f"the files of {len(jobs):,} job(s), such as {jobs[0]}, which are not in {get_config().results_location}. "
        "See that results_url is set as the service has it, and run this again."
    )


def _save_with_retries(writer: BackupWriter) -> tuple[Manifest, dict[str, str]]:
    """A table may be dropped after the catalogue is read, and before it is pinned."""
    for _ in range(ATTEMPTS):
        try:
            return _save(writer)
        except store.MissingRowsError as error:
            reason = str(error)
    raise CosmotapError(f"No backup was made. {reason}")


@transaction.atomic
def _save(writer: BackupWriter) -> tuple[Manifest, dict[str, str]]:
    service_tables.begin_snapshot()
    sources = [Source(each) for each in TableRecord.objects.select_related("simulation").defer("simulation__spec")]
    manifest = Manifest(
        created=timezone.now(),
        postgres=connection.connection.server_version // 10_000,
        migrations=service_tables.applied_migrations(),
        counts={"user": User.objects.count(), "job": Job.objects.count(), **_simulations(), "table": len(sources)},
    )
    # Nothing keeps a job's files from being deleted, so they go first.
    lost = _save_job_files(writer)
    manifest.jobs_without_files = len(lost)
    manifest.service = list(service_tables.save_tables(writer))
    with suppress(FileNotFoundError):
        settings = (get_config().home / SETTINGS).read_bytes()
        with writer.member(SETTINGS) as file:
            file.write(settings)
    manifest.data = [table for chain in find_chains(sources) for table in save_chain(writer, chain)]
    writer.finish(manifest)
    return manifest, lost


def _simulations() -> dict[str, int]:
    """Count the simulations, and the releases if there are any."""
    releases = [each.simulation().release for each in all_releases()]
    kinds = ["withdrawn release" if each and each.withdrawn else "release" for each in releases]
    return {"simulation": SimulationRecord.objects.filter(release_of="").count(), **Counter(sorted(kinds))}


def _save_job_files(writer: BackupWriter) -> dict[str, str]:
    """Return the phase of each job that lacks a file."""
    lost = {}
    jobs = Job.objects.values_list("id", "phase", "parts", "result__file", "result__arrow_file")
    with progress.step("Saving results", jobs.count()) as advance:
        for job, phase, parts, *results in jobs.iterator():
            for name in filter(None, [*results, *(parts.values() if phase in ACTIVE_PHASES else ())]):
                try:
                    source = files.open_file(name)
                except NotFoundError:
                    lost[job] = phase
                    continue
                with source, writer.member(RESULTS + name, compress=not name.endswith(".arrow")) as file:
                    shutil.copyfileobj(source, file, CHUNK_BYTES)
            advance(1)
    return lost
