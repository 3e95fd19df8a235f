"""Changes a job's phase, and lets other processes wait for that change."""

import time
from collections.abc import Callable
from typing import Any

from django.db import connection
from django.db.models import Q

from tapservice.db.notifications import Channel
from tapservice.jobs.models import Job, Phase
from tapservice.utils.semaphore import FairSemaphore

job_changes = Channel("cosmotap_jobs")  # its keys are the ids of jobs
# A notification can be lost while the listener reconnects, so waiters also query the job now and then.
RECHECK_SECONDS = 5.0
CANCEL_CHECK_SECONDS = 0.5
# Waiters may take this many of a web process's 256 threads. The rest stay free for other requests.
_slots = FairSemaphore("waits for jobs", 216, reserve=16, advice="Ask again in a few seconds, or without WAIT.")


def change_phase(job: Job, condition: Q, phase: Phase, **fields: Any) -> bool:
    """Set the job's phase if its row still meets the condition, and return whether it did."""
    changed = bool(Job.objects.filter(condition, pk=job.pk).update(phase=phase, **fields))
    if changed:
        job_changes.notify(job.pk)
    return changed


def wait_for_change(job_id: str, phase: str, seconds: float, check_cancelled: Callable[[], None]) -> str | None:
    """Return the job's phase once it differs from `phase` or the time is up; None if the job has gone.

    `check_cancelled` is called meanwhile, and may raise to end the wait.
    """
    deadline = time.monotonic() + seconds
    with _slots.held(), job_changes.subscribe(job_id) as changed:
        while True:
            changed.clear()
            current = Job.objects.filter(pk=job_id).values_list("phase", flat=True).first()
            if current != phase or time.monotonic() >= deadline:
                return current
            connection.close()  # back to the pool
            recheck = min(deadline, time.monotonic() + RECHECK_SECONDS)
            while (left := recheck - time.monotonic()) > 0 and not changed.wait(min(left, CANCEL_CHECK_SECONDS)):
                check_cancelled()
