"""Sharing what a process has few of, so that no caller can shut the others out."""

import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tapservice.errors import TooManyError, UnavailableError

# Whose request this thread serves. Workers and commands leave it empty: jobs have had their turn in the queue.
current_caller = ContextVar("claimant", default="")


class FairSemaphore:
    """A semaphore of which each caller leaves as many places free as they hold, up to `reserve`.

    So one caller can have all but the reserve, the next half of that, and so on. A place that comes free goes to
    whoever waits and holds the fewest.
    """

    def __init__(
        self, what: str, size: int, *, reserve: int, wait_seconds: float = 0, advice: str = "Try again in a moment."
    ) -> None:
        self._what, self._advice = what, advice
        self._free, self._reserve, self._wait_seconds = size, reserve, wait_seconds
        self._lock = threading.Lock()
        self._held: Counter[str] = Counter()
        self._waiting: dict[threading.Event, str] = {}  # in order of arrival

    @contextmanager
    def held(self) -> Iterator[None]:
        self.acquire(holder := current_caller.get())
        try:
            yield
        finally:
            self.release(holder)

    def acquire(self, holder: str) -> None:
        with self._lock:
            if self._has_room_for(holder):
                return self._give(holder)
            self._waiting[granted := threading.Event()] = holder
        granted.wait(self._wait_seconds)
        with self._lock:
            if granted.is_set():
                return None
            del self._waiting[granted]
            if self._free:
                message = f"You have {self._held[holder]} {self._what} under way, which is your share. {self._advice}"
                raise TooManyError(message, UnavailableError.retry_after)
        raise UnavailableError(f"The service is busy with {self._what}. {self._advice}")

    def release(self, holder: str) -> None:
        with self._lock:
            self._free += 1
            self._held[holder] -= 1
            if not self._held[holder]:
                del self._held[holder]
            while fit := [each for each in self._waiting.items() if self._has_room_for(each[1])]:
                granted, next_holder = min(fit, key=lambda each: self._held[each[1]])
                del self._waiting[granted]
                self._give(next_holder)
                granted.set()

    def _has_room_for(self, holder: str) -> bool:
        return self._free > (min(self._held[holder], self._reserve) if holder else 0)

    def _give(self, holder: str) -> None:
        self._free -= 1
        self._held[holder] += 1
