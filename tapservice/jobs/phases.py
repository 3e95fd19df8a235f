"""Changing a job's phase, and waiting for that in another process."""

import logging
import select
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any

import psycopg2
from django.db import connection
from django.db.models import Q

from tapservice.db.connections import connect
from tapservice.errors import UnavailableError
from tapservice.jobs.models import Job, Phase
from tapservice.utils.semaphore import FairSemaphore

logger = logging.getLogger(__name__)

CHANNEL = "cosmotap_jobs"
# A notice can be lost while the listener reconnects, so waiters also look for themselves.
RECHECK_SECONDS = 5.0
WATCH_SECONDS = 0.5
# Of a web process's 256 threads; the rest stay free for other requests.
_places = FairSemaphore("waits for jobs", 216, reserve=16, advice="Ask again in a few seconds, or without WAIT.")


def change_phase(job: Job, condition: Q, phase: Phase, **fields: Any) -> bool:
    """Move the job on if its row still meets the condition, and tell whether it did."""
    changed = bool(Job.objects.filter(condition, pk=job.pk).update(phase=phase, **fields))
    if changed:
        announce(job.pk)
    return changed


def announce(job_id: str) -> None:
    with connection.cursor() as cursor:
        cursor.execute("SELECT pg_notify(%s, %s)", [CHANNEL, job_id])


def wait_for_change(job_id: str, phase: str, seconds: float, watch: Callable[[], None]) -> str | None:
    """Return the job's phase once it differs from `phase` or the time is up; None if the job has gone.

    `watch` is called meanwhile, and may raise to end the wait.
    """
    deadline = time.monotonic() + seconds
    with _places.held(), _listener.subscribe(job_id) as changed:
        while True:
            changed.clear()
            current = Job.objects.filter(pk=job_id).values_list("phase", flat=True).first()
            if current != phase or time.monotonic() >= deadline:
                return current
            connection.close()  # back to the pool
            recheck = min(deadline, time.monotonic() + RECHECK_SECONDS)
            while (left := recheck - time.monotonic()) > 0 and not changed.wait(min(left, WATCH_SECONDS)):
                watch()


class _Listener:
    """One connection for each process hears of every change, and wakes the threads that care."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._waiters: dict[threading.Event, str] = {}
        self._thread: threading.Thread | None = None

    @contextmanager
    def subscribe(self, job_id: str) -> Iterator[threading.Event]:
        event = threading.Event()
        with self._lock:
            self._waiters[event] = job_id
            if self._thread is None:
                self._thread = threading.Thread(target=self._listen_for_ever, daemon=True)
                self._thread.start()
        try:
            yield event
        finally:
            with self._lock:
                del self._waiters[event]

    def _listen_for_ever(self) -> None:
        while True:
            try:
                self._listen()
            except (psycopg2.Error, UnavailableError) as error:
                logger.warning("Lost the connection that announces jobs: %s", error)
                time.sleep(1)

    def _listen(self) -> None:
        with closing(connect()) as listening:
            listening.autocommit = True
            listening.cursor().execute(f"LISTEN {CHANNEL}")
            self._wake(None)
            poller = select.poll()
            poller.register(listening.fileno(), select.POLLIN)
            while poller.poll():
                listening.poll()
                self._wake({notice.payload for notice in listening.notifies})
                listening.notifies.clear()

    def _wake(self, job_ids: set[str] | None) -> None:
        with self._lock:
            for event, job_id in self._waiters.items():
                if job_ids is None or job_id in job_ids:
                    event.set()


_listener = _Listener()
