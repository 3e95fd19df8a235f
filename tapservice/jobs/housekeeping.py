"""Recovers and expires jobs, empties the trash, and removes stray files. Many processes may run this at once."""

import logging
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta

from django.contrib.sessions.backends.db import SessionStore
from django.db import connection
from django.db.models import Q
from django.db.models.functions import Now

from tapservice.accounts import rate_limits
from tapservice.config import get_config
from tapservice.jobs import files
from tapservice.jobs.lifecycle import delete_job
from tapservice.jobs.models import MAX_ATTEMPTS, Job, Phase, is_id
from tapservice.jobs.phases import change_phase
from tapservice.jobs.results import remove_result, remove_uploads
from tapservice.jobs.scheduling import wake_workers_if_needed
from tapservice.monitoring import counters, logs
from tapservice.store import backfill_tree_statistics, sweep
from tapservice.store.trash import empty_for_short_disks

logger = logging.getLogger(__name__)

BATCH_SIZE = 1000
ABANDONED_UPLOAD_SECONDS = 6 * 3600


def run_housekeeping(stop: threading.Event) -> None:
    periods: dict[Callable[[], object], float] = {
        recover_jobs: 1,
        wake_workers_if_needed: 1,
        destroy_expired_jobs: 5,
        empty_for_short_disks: 5,
        sweep: 60,
        remove_stray_files: 600,
        rate_limits.forget_expired: 600,
        SessionStore.clear_expired: 3600,
    }
    due = dict.fromkeys(periods, 0.0)
    threading.Thread(target=_run_task, args=[backfill_tree_statistics], daemon=True).start()  # it may take hours
    while not stop.is_set():
        for task, period in periods.items():
            if time.monotonic() >= due[task]:
                due[task] = time.monotonic() + period
                _run_task(task)
        stop.wait(1)


def _run_task(task: Callable[[], object]) -> None:
    try:
        task()
    except Exception as error:  # the database may be restarting; the next round tries again
        logger.warning("%s failed: %r", task.__name__, error)
    finally:
        connection.close()


def recover_jobs() -> None:
    """Requeue the jobs whose worker has died, and fail those for which that has happened too often."""
    silence = timedelta(seconds=get_config().heartbeat_seconds)
    stale = Q(phase=Phase.EXECUTING, heartbeat__lt=Now() - silence)
    for job in Job.objects.filter(stale):
        same_attempt = stale & Q(attempt=job.attempt)
        if job.attempt < MAX_ATTEMPTS:
            changed = change_phase(job, same_attempt, Phase.QUEUED, started=None, size_bytes=0)
        else:
            reason = (
                f"The job's worker or the database died each of the {MAX_ATTEMPTS} times that it ran. "
                "Try a smaller query."
            )
            changed = change_phase(job, same_attempt, Phase.ERROR, ended=Now(), error=reason, size_bytes=0)
        if changed:
            with logs.about_job(job.id):
                logger.warning("lost its worker in attempt %d", job.attempt)
            counters.count("jobs_lost_total")
            remove_result(job)
            if job.attempt >= MAX_ATTEMPTS:
                remove_uploads(job)


def destroy_expired_jobs() -> None:
    for job in Job.objects.filter(destruction__lte=Now()).only("id")[:BATCH_SIZE]:
        delete_job(job)


def remove_stray_files() -> None:
    """Remove what a killed process left: folders of deleted jobs, and uploads that were being received."""
    folders = list(filter(is_id, files.job_folders()))
    for start in range(0, len(folders), BATCH_SIZE):
        batch = set(folders[start : start + BATCH_SIZE])
        for name in batch - set(Job.objects.filter(pk__in=batch).values_list("id", flat=True)):
            files.remove_folder(name)
    for file in get_config().folder("uploads").iterdir():
        with suppress(FileNotFoundError):
            if time.time() - file.stat().st_mtime > ABANDONED_UPLOAD_SECONDS:
                file.unlink()
