"""Runs jobs in a Celery worker."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from typing import Any

from celery.signals import worker_ready
from django.db import Error as DatabaseError
from django.db import connection
from django.db.models import Q
from django.db.models.functions import Now

from tapservice.accounts import mydb
from tapservice.accounts.callers import job_caller
from tapservice.catalog.models import adapter, to_json
from tapservice.config import get_config
from tapservice.db.errors import explain_outage
from tapservice.engine.execution import TimeLimit
from tapservice.engine.executors import keep_engines_warm
from tapservice.errors import CosmotapError, ExhaustedError, UnavailableError
from tapservice.formats.markup import writable
from tapservice.jobs import files
from tapservice.jobs.celery import app
from tapservice.jobs.models import MAX_ATTEMPTS, Job, JobKind, Phase
from tapservice.jobs.phases import change_phase
from tapservice.jobs.queries import SavedTable, open_result
from tapservice.jobs.quota import CLAIM_STEP, claim_space
from tapservice.jobs.request import read_request
from tapservice.jobs.results import StoredResult, remove_result, remove_uploads, write_result
from tapservice.jobs.scheduling import TASK, claim_next_job, wake_workers_if_needed
from tapservice.monitoring import counters, logs

logger = logging.getLogger(__name__)

HEARTBEAT_SECONDS = 0.5
RETRY_SECONDS = 1  # times the number of attempts so far
# One thread stays free of long jobs, so that a short one never waits behind them.
_long_slots = threading.Semaphore(max(1, get_config().workers - 1))


class _JobWithdrawnError(Exception):
    """The job was aborted, deleted or given to another worker."""


@worker_ready.connect
def _on_ready(**_: object) -> None:
    keep_engines_warm()


@app.task(name=TASK)
def run_next_job() -> None:
    try:
        if _claim_and_run():
            wake_workers_if_needed()
    except Exception as error:
        # Without the database nothing can be recorded. Housekeeping requeues the job once its heartbeat is stale.
        if not (isinstance(error, UnavailableError) or explain_outage(error)):
            raise
    finally:
        connection.close()


def _claim_and_run() -> bool:
    allow_long = _long_slots.acquire(blocking=False)
    try:
        if (job := claim_next_job(allow_long)) is None:
            return False
        if allow_long and job.is_short:
            allow_long = False
            _long_slots.release()
        with logs.about_job(job.id):
            _run(job)
        return True
    finally:
        if allow_long:
            _long_slots.release()


def _run(job: Job) -> None:
    logger.info("runid=%r started, attempt %d", job.run_id, job.attempt)
    with _heartbeat(job) as withdrawn:
        try:
            stored = _execute(job, withdrawn)
        except Exception as error:
            connection.close()
            remove_result(job)
            _fail(job, explain_outage(error) or error)
        else:
            if not _finish(job, Phase.COMPLETED, result=stored and to_json(stored)):
                remove_result(job)


def _fail(job: Job, error: Exception) -> None:
    if isinstance(error, _JobWithdrawnError):
        logger.info("withdrawn")
    elif isinstance(error, UnavailableError) and not isinstance(error, ExhaustedError) and job.attempt < MAX_ATTEMPTS:
        logger.warning("will run again after attempt %d: %r", job.attempt, str(error))
        time.sleep(RETRY_SECONDS * job.attempt)
        change_phase(job, _same_attempt(job), Phase.QUEUED, started=None, size_bytes=0)
    elif isinstance(error, CosmotapError):
        _finish(job, Phase.ERROR, error=str(error), size_bytes=0)
    else:
        logger.error("failed", exc_info=error)
        reason = f"The service failed while running the job. Tell its operator the id {job.id}."
        _finish(job, Phase.ERROR, error=reason, size_bytes=0)


def _execute(job: Job, withdrawn: threading.Event) -> StoredResult | None:
    def check_cancelled() -> None:
        if withdrawn.is_set():
            raise _JobWithdrawnError

    def on_progress(size: int) -> None:
        check_cancelled()
        if size - job.size_bytes > CLAIM_STEP * caller.limits.results_mb * 1e6:
            claim_space(job, size, caller, _same_attempt(job))
            connection.close()

    def report(fraction: float, step: str) -> None:
        job.progress = {"fraction": round(fraction, 3), "step": step}  # the next heartbeat stores it

    def record(saved: SavedTable | None) -> None:
        """Let a change to mydb commit only while the job is ours, and tell any later attempt of it."""
        if not Job.objects.filter(_same_attempt(job), pk=job.pk).update(saved=saved and to_json(saved)):
            raise _JobWithdrawnError

    caller, parameters = job_caller(job.owner_id, job.caller_key), job.parameters
    if job.kind == JobKind.INDEX:
        unique = parameters.get("unique", "").lower() == "true"
        mydb.add_index(caller, parameters["table"], parameters["index"], unique=unique, confirm=lambda _: record(None))
        return None
    request = read_request(parameters, job.address)
    parts = {part: partial(files.open_file, name) for part, name in job.parts.items()}
    advice = "Narrow it, for instance to one snapshot or a region, or split it into several jobs."
    limit = TimeLimit(min(job.duration, caller.limits.async_seconds), advice)
    saved = job.saved and nullcontext(adapter(SavedTable).validate_python(job.saved).as_result(job.query))
    with saved or open_result(request, parts, caller, limit, check_cancelled, record, report) as result:
        stored = write_result(job, result, request.format, on_progress)
    claim_space(job, stored.size_bytes + stored.arrow_bytes, caller, _same_attempt(job))
    return stored


def _same_attempt(job: Job) -> Q:
    return Q(phase=Phase.EXECUTING, attempt=job.attempt)


def _finish(job: Job, phase: Phase, error: str = "", **fields: Any) -> bool:
    connection.close()  # it may have died while the query ran
    finished = change_phase(job, _same_attempt(job), phase, ended=Now(), error=writable(error), **fields)
    logger.info("%s %r", phase if finished else "withdrawn", error)
    if finished:
        counters.count("jobs_finished_total", phase=phase)
        remove_uploads(job)
    return finished


@contextmanager
def _heartbeat(job: Job) -> Iterator[threading.Event]:
    """Update the job's heartbeat in a thread. Yield an event that is set once the job is no longer this worker's."""
    done, withdrawn = threading.Event(), threading.Event()

    def beat() -> None:
        while not done.wait(HEARTBEAT_SECONDS):
            with suppress(DatabaseError, UnavailableError):
                if not Job.objects.filter(_same_attempt(job), pk=job.pk).update(heartbeat=Now(), progress=job.progress):
                    withdrawn.set()
            connection.close()

    threading.Thread(target=beat, daemon=True).start()
    try:
        yield withdrawn
    finally:
        done.set()
