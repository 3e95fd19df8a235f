"""The space that one caller's jobs may take."""

from django.db.models import Q, Sum

from tapservice.accounts.callers import Caller
from tapservice.accounts.limits import megabytes
from tapservice.errors import LimitError
from tapservice.jobs.models import Job

# A growing result claims its space again after each such share of the quota.
STEP = 0.002


def used_bytes(caller_key: str) -> int:
    return int(Job.objects.filter(caller_key=caller_key, size_bytes__gt=0).aggregate(n=Sum("size_bytes"))["n"] or 0)


def claim_space(job: Job, size: int, caller: Caller, condition: Q) -> None:
    """Record the job's size, and raise if that passes the quota. Of two that pass it together, the later sees both."""
    Job.objects.filter(condition, pk=job.pk).update(size_bytes=size)
    job.size_bytes = size
    if (used := used_bytes(job.caller_key)) > (quota := caller.limits.results_mb * 1e6):
        raise LimitError(
            f"This job would pass your quota for results: your other jobs take {megabytes(max(used - size, 0))} of "
            f"{megabytes(quota)}. Delete some on the page /jobs, or ask for fewer rows or columns."
        )
