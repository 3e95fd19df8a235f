"""The space that one caller's jobs may take."""

from django.db.models import BigIntegerField, F, Func, Q, Sum

from tapservice.accounts.callers import Caller
from tapservice.accounts.limits import megabytes
from tapservice.errors import LimitError
from tapservice.jobs.models import Job

# A growing result claims its space again after each such share of the quota.
STEP = 0.002
# Summing the parameters of all a caller's jobs is slow, so it is done only for a job with more than this.
FREE_PARAMETER_BYTES = 10_000


def used_bytes(caller_key: str) -> int:
    return int(Job.objects.filter(caller_key=caller_key, size_bytes__gt=0).aggregate(n=Sum("size_bytes"))["n"] or 0)


def claim_space(job: Job, size: int, caller: Caller, condition: Q) -> None:
    """Record the job's size, and raise if that passes the quota. Of two that pass it together, the later sees both."""
    Job.objects.filter(condition, pk=job.pk).update(size_bytes=size)
    job.size_bytes = size
    check_space(caller, size)


def check_space(caller: Caller, claimed: int) -> None:
    """Raise if the caller's jobs, with the bytes that one has just claimed, pass the quota."""
    _check(caller, used_bytes(caller.key) - claimed, claimed)


def check_parameter_space(caller: Caller, size: int) -> None:
    """Long queries take space too, also in jobs that never run."""
    if size > FREE_PARAMETER_BYTES:
        stored = Func("parameters", function="pg_column_size", output_field=BigIntegerField())
        total = Job.objects.filter(caller_key=caller.key).aggregate(n=Sum(stored + F("size_bytes")))["n"]
        _check(caller, int(total or 0), size)


def _check(caller: Caller, others: int, size: int) -> None:
    if others + size > (quota := caller.limits.results_mb * 1e6):
        raise LimitError(
            f"This job would pass your quota for results: your other jobs take {megabytes(max(others, 0))} of "
            f"{megabytes(quota)}. Delete some on the page /jobs, or ask for fewer rows or columns."
        )
