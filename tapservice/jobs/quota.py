"""Limits the number of a caller's jobs, and the space that they take."""

from django.db.models import BigIntegerField, Count, F, Func, Q, Sum

from tapservice.accounts.callers import Caller
from tapservice.accounts.limits import megabytes
from tapservice.errors import LimitError, TooManyError
from tapservice.jobs.models import Job, Phase

MAX_JOBS = 100_000
MAX_PENDING = 10_000
MAX_QUEUED = 1000
# A growing result claims its space again each time it grows by this fraction of the quota.
CLAIM_STEP = 0.002
# Summing the parameters of all a caller's jobs is slow, so it is done only for a job with more than this.
UNCHECKED_PARAMETER_BYTES = 10_000


def check_room_for_job(caller: Caller) -> None:
    """Requests that arrive together may exceed these limits by a few."""
    phases = dict(Job.objects.filter(caller_key=caller.key).values_list("phase").annotate(Count("phase")))
    if phases.get(Phase.PENDING, 0) >= MAX_PENDING:
        raise TooManyError(
            f"You have {MAX_PENDING:,} jobs that were never started, which is the limit. Run or delete some.", 600
        )
    if sum(phases.values()) >= MAX_JOBS:
        raise TooManyError(f"You have {MAX_JOBS:,} jobs, which is the limit. Delete those that you are done with.", 600)


def check_room_in_queue(caller: Caller) -> None:
    if Job.objects.filter(phase=Phase.QUEUED, caller_key=caller.key).count() >= MAX_QUEUED:
        raise TooManyError(f"You have {MAX_QUEUED:,} jobs queued, which is the limit. Wait until some have run.", 60)


def used_bytes(caller_key: str) -> int:
    return int(Job.objects.filter(caller_key=caller_key, size_bytes__gt=0).aggregate(n=Sum("size_bytes"))["n"] or 0)


def claim_space(job: Job, size: int, caller: Caller, condition: Q) -> None:
    """Record the job's size, then raise if it exceeds the quota. Of two concurrent claims, the later sees both."""
    Job.objects.filter(condition, pk=job.pk).update(size_bytes=size)
    job.size_bytes = size
    check_space(caller, size)


def check_space(caller: Caller, claimed: int) -> None:
    """Raise if the caller's jobs, with the bytes that one has just claimed, exceed the quota."""
    _check(caller, used_bytes(caller.key) - claimed, claimed)


def check_parameter_space(caller: Caller, size: int) -> None:
    """Long queries take space too, also in jobs that never run."""
    if size > UNCHECKED_PARAMETER_BYTES:
        stored = Func("parameters", function="pg_column_size", output_field=BigIntegerField())
        total = Job.objects.filter(caller_key=caller.key).aggregate(n=Sum(stored + F("size_bytes")))["n"]
        _check(caller, int(total or 0), size)


def _check(caller: Caller, others: int, size: int) -> None:
    if others + size > (quota := caller.limits.results_mb * 1e6):
        raise LimitError(
            f"This job would pass your quota for results: your other jobs take {megabytes(max(others, 0))} of "
            f"{megabytes(quota)}. Delete some on the page /jobs, or ask for fewer rows or columns."
        )
