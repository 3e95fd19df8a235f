"""Running jobs."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from django.db import Error as DatabaseError
from django.db import connection
from django.db.models import Q
from django.db.models.functions import Now

from tapservice.accounts import mydb
from tapservice.accounts.callers import caller_for
from tapservice.catalog.models import to_json
from tapservice.config import get_config
from tapservice.engine.execution import TimeLimit
from tapservice.errors import CosmotapError, UnavailableError
from tapservice.formats.markup import writable
from tapservice.jobs import files
from tapservice.jobs.celery import app
from tapservice.jobs.models import Job, Kind, Phase
from tapservice.jobs.phases import change_phase
from tapservice.jobs.queries import open_result
from tapservice.jobs.quota import STEP, claim_space
from tapservice.jobs.request import read_request
from tapservice.jobs.results import StoredResult, remove_result, remove_uploads, write_result
from tapservice.jobs.scheduling import TASK, any_job_can_start, call_workers, claim_next_job
from tapservice.monitoring import counters, logs

logger = logging.getLogger(__name__)

HEARTBEAT_SECONDS = 0.5
# One thread stays free of long jobs, so that a short one never waits behind them.
_long_slots = threading.Semaphore(max(1, get_config().workers - 1))


class _WithdrawnError(Exception):
    """The job was aborted, deleted or given to another worker."""


@app.task(name=TASK)
def run_next_job() -> None:
    long_too = _long_slots.acquire(blocking=False)
    try:
        job = claim_next_job(long_too)
        if long_too and (job is None or job.is_short):
            long_too = False
            _long_slots.release()
        if job is not None:
            with logs.about_job(job.id):
                _run(job)
    finally:
        if long_too:
            _long_slots.release()
        connection.close()
    if job is not None and any_job_can_start():
        call_workers()


def _run(job: Job) -> None:
    logger.info("runid=%r started, attempt %d", job.run_id, job.attempt)
    try:
        with _heartbeat(job) as withdrawn:
            stored = _produce(job, withdrawn)
    except _WithdrawnError:
        logger.info("withdrawn")
    except CosmotapError as error:
        _finish(job, Phase.ERROR, error=str(error), size_bytes=0)
    except Exception:
        logger.exception("failed")
        reason = f"The service failed while running the job. Tell its operator the id {job.id}."
        _finish(job, Phase.ERROR, error=reason, size_bytes=0)
    else:
        if _finish(job, Phase.COMPLETED, result=stored and to_json(stored)):
            return
    remove_result(job)


def _produce(job: Job, withdrawn: threading.Event) -> StoredResult | None:
    def watch() -> None:
        if withdrawn.is_set():
            raise _WithdrawnError

    def written(size: int) -> None:
        watch()
        if size - job.size_bytes > STEP * caller.limits.results_mb * 1e6:
            claim_space(job, size, caller, _still_ours(job))
            connection.close()

    caller, parameters = caller_for(job.owner_id, job.caller_key), job.parameters
    if job.kind == Kind.INDEX:
        unique = parameters.get("unique", "").lower() == "true"
        mydb.add_index(caller, parameters["table"], parameters["index"], unique=unique)
        return None
    request = read_request(parameters)
    parts = {part: partial(files.open_file, name) for part, name in job.parts.items()}
    advice = "Narrow it, for instance to one snapshot or a region, or split it into several jobs."
    limit = TimeLimit(min(job.duration, caller.limits.async_seconds), advice)
    with open_result(request, parts, caller, limit, watch) as result:
        stored = write_result(job, result, request.format, written)
    claim_space(job, stored.size_bytes + stored.arrow_bytes, caller, _still_ours(job))
    return stored


def _still_ours(job: Job) -> Q:
    return Q(phase=Phase.EXECUTING, attempt=job.attempt)


def _finish(job: Job, phase: Phase, error: str = "", **fields: Any) -> bool:
    # If the database is away this raises, and housekeeping runs the job again once its heartbeat is stale.
    connection.close()
    finished = change_phase(job, _still_ours(job), phase, ended=Now(), error=writable(error), **fields)
    logger.info("%s %r", phase if finished else "withdrawn", error)
    if finished:
        counters.count("jobs_finished_total", phase=phase)
        remove_uploads(job)
    return finished


@contextmanager
def _heartbeat(job: Job) -> Iterator[threading.Event]:
    """Show that this worker lives, and learn whether the job is still wanted."""
    done, withdrawn = threading.Event(), threading.Event()

    def beat() -> None:
        while not done.wait(HEARTBEAT_SECONDS):
            with suppress(DatabaseError, UnavailableError):
                if not Job.objects.filter(_still_ours(job), pk=job.pk).update(heartbeat=Now()):
                    withdrawn.set()
            connection.close()

    threading.Thread(target=beat, daemon=True).start()
    try:
        yield withdrawn
    finally:
        done.set()
