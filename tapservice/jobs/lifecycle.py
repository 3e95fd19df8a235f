"""Implements a client's actions on a job. Each depends on the job's phase, so none can undo another."""

import os
import shutil
from collections.abc import Mapping
from datetime import datetime, timedelta

from django.db import transaction
from django.db.models import F, Q
from django.utils import timezone

from tapservice.accounts.callers import Caller, job_caller
from tapservice.config import MAX_FORM_BYTES, get_config
from tapservice.errors import ForbiddenError, LimitError
from tapservice.jobs import files
from tapservice.jobs.lookup import NoSuchJobError
from tapservice.jobs.models import ACTIVE_PHASES, Job, JobKind, Phase, new_id
from tapservice.jobs.phases import change_phase, job_changes
from tapservice.jobs.quota import check_parameter_space, check_room_for_job, check_room_in_queue, check_space
from tapservice.jobs.request import MAX_UPLOADS
from tapservice.jobs.results import remove_uploads
from tapservice.jobs.scheduling import wake_workers
from tapservice.jobs.uploads import Parts

# CosmoSim's names for its short queues. Any other name means the long one.
SHORT_QUEUES = ("short", "30s", "1m")


def create_job(
    caller: Caller,
    visitor: str,
    parameters: Mapping[str, str],
    parts: Parts,
    kind: JobKind = JobKind.QUERY,
    address: str = "",
) -> Job:
    check_room_for_job(caller)
    now = timezone.now()
    job = Job(
        owner_id=caller.viewer.user_id,
        visitor=visitor if caller.viewer.user_id is None else "",
        caller_key=caller.key,
        kind=kind,
        address=address,
        created=now,
        destruction=now + _retention(),
        duration=caller.limits.async_seconds,
    )
    # The row comes first: housekeeping removes a folder that has none.
    job.parameters = _merge_parameters(job, parameters, caller)
    job.save(force_insert=True)
    if parts:
        try:
            set_parameters(job, {}, parts)
        except BaseException:
            delete_job(job)
            raise
    return job


def set_parameters(job: Job, parameters: Mapping[str, str], parts: Parts) -> None:
    """Change all or nothing. Files get new names, and are stored before the row is locked."""
    owner, stored, claimed = _owner(job), {part: f"{job.id}/upload-{new_id()}" for part in parts}, 0
    while_pending = Job.objects.filter(pk=job.pk, phase=Phase.PENDING)
    try:
        for part, open_part in parts.items():
            with open_part() as source:
                size = source.seek(0, os.SEEK_END)
                claimed += size * while_pending.update(size_bytes=F("size_bytes") + size)
                check_space(owner, claimed)
                source.seek(0)
                with files.create(stored[part]) as target:
                    shutil.copyfileobj(source, target)
        with transaction.atomic():
            current = _lock_pending(job, "parameters")
            if len(current.parts | stored) > MAX_UPLOADS:
                raise LimitError(f"A job may have at most {MAX_UPLOADS} uploads. Combine some of the tables.")
            job.parameters, job.parts = _merge_parameters(current, parameters, owner), current.parts | stored
            job.save(update_fields=["parameters", "parts"])
    except BaseException:
        files.remove_all(stored.values())
        while_pending.update(size_bytes=F("size_bytes") - claimed)
        raise
    files.remove_all(current.parts[part] for part in stored if part in current.parts)


def set_duration(job: Job, seconds: float) -> None:
    """Set the time limit, or the longest allowed where `seconds` is 0 or longer."""
    longest = _owner(job).limits.async_seconds
    with transaction.atomic():
        _lock_pending(job, "time limit")
        job.duration = min(seconds or longest, longest)
        job.save(update_fields=["duration"])


def set_destruction(job: Job, time: datetime) -> None:
    job.destruction = min(time, timezone.now() + _retention())
    Job.objects.filter(pk=job.pk).update(destruction=job.destruction)


def run_job(job: Job) -> None:
    check_room_in_queue(owner := _owner(job))
    limits = owner.limits
    duration = min(job.duration, limits.async_seconds)
    if job.parameters.get("queue", "").lower() in SHORT_QUEUES:
        duration = min(duration, limits.sync_seconds)
    queued = change_phase(
        job,
        Q(phase=Phase.PENDING),
        Phase.QUEUED,
        queued=timezone.now(),
        duration=duration,
        is_short=duration <= limits.sync_seconds,
        jobs_at_once=limits.jobs_at_once,
    )
    if queued:
        wake_workers()
    elif job.phase not in ACTIVE_PHASES:
        raise ForbiddenError(f"The job is {job.phase}, so it cannot run again. Create a new one.")


def abort_job(job: Job) -> None:
    """Its worker sees the new phase at the next heartbeat, and cancels the query."""
    with transaction.atomic():
        if (current := _lock(job)).phase in (Phase.COMPLETED, Phase.ERROR):
            raise ForbiddenError(f"The job is {current.phase}, so there is nothing to abort.")
        change_phase(job, Q(phase__in=ACTIVE_PHASES), Phase.ABORTED, ended=timezone.now(), size_bytes=0)
    remove_uploads(current)


def share_result(job: Job) -> str:
    """Return the key that opens the job's result to whoever has it."""
    with transaction.atomic():
        key = _lock(job).share_key or new_id()
        Job.objects.filter(pk=job.pk).update(share_key=key)
    return key


def withdraw_share(job: Job) -> None:
    Job.objects.filter(pk=job.pk).update(share_key=None)


def delete_job(job: Job) -> None:
    Job.objects.filter(pk=job.pk).delete()
    job_changes.notify(job.pk)
    files.remove_folder(job.pk)


def _retention() -> timedelta:
    return timedelta(days=get_config().retention_days)


def _owner(job: Job) -> Caller:
    """A job has its owner's limits, whoever acts on it: anyone may act on an anonymous one."""
    return job_caller(job.owner_id, job.caller_key)


def _lock(job: Job) -> Job:
    if current := Job.objects.select_for_update().filter(pk=job.pk).first():
        return current
    raise NoSuchJobError


def _lock_pending(job: Job, what: str) -> Job:
    if (current := _lock(job)).phase != Phase.PENDING:
        raise ForbiddenError(f"The job is {current.phase}: its {what} can be set only while it is PENDING.")
    return current


def _merge_parameters(job: Job, new: Mapping[str, str], owner: Caller) -> dict[str, str]:
    old, merged = job.parameters, {**job.parameters, **new}
    if "upload" in old and "upload" in new and new["upload"] != old["upload"]:
        merged["upload"] = f"{old['upload']};{new['upload']}"
    if (size := sum(len(name) + len(value) for name, value in merged.items())) > MAX_FORM_BYTES:
        raise LimitError(f"A job's parameters may hold {MAX_FORM_BYTES:,} characters. Upload long lists as tables.")
    check_parameter_space(owner, size)
    return merged
