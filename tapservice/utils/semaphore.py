"""Provides a semaphore that is fair between callers, so that none can shut the others out."""

import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tapservice.errors import TooManyError, UnavailableError

# The key of the caller whom this thread serves. Workers and commands leave it empty: the queue is fair to jobs already.
current_caller = ContextVar("current_caller", default="")


class FairSemaphore:
    """Keeps some slots free for other callers: each must leave as many free as they hold, up to `reserve`.

    So one caller can take all but the reserve, the next caller half of the reserve, and so on. A slot that is released
    goes to the waiting caller who holds the fewest.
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
        self.acquire(caller := current_caller.get())
        try:
            yield
        finally:
            self.release(caller)

    def held_by(self, caller: str) -> int:
        return self._held[caller]

    def acquire(self, caller: str) -> None:
        with self._lock:
            if self._may_acquire(caller):
                return self._assign(caller)
            self._waiting[granted := threading.Event()] = caller
        granted.wait(self._wait_seconds)
        with self._lock:
            if granted.is_set():
                return None
            del self._waiting[granted]
            if self._free:
                message = f"You have {self._held[caller]} {self._what} under way, which is your share. {self._advice}"
                raise TooManyError(message, UnavailableError.retry_after)
        raise UnavailableError(f"The service is busy with {self._what}. {self._advice}")

    def release(self, caller: str) -> None:
        with self._lock:
            self._free += 1
            self._held[caller] -= 1
            if not self._held[caller]:
                del self._held[caller]
            while eligible := [each for each in self._waiting.items() if self._may_acquire(each[1])]:
                granted, next_caller = min(eligible, key=lambda each: self._held[each[1]])
                del self._waiting[granted]
                self._assign(next_caller)
                granted.set()

    def _may_acquire(self, caller: str) -> bool:
        return self._free > (min(self._held[caller], self._reserve) if caller else 0)

    def _assign(self, caller: str) -> None:
        self._free -= 1
        self._held[caller] += 1
