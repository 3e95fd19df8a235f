"""Lets the stages of a stream run side by side on threads, in order and with few items under way."""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from itertools import chain, islice, repeat, takewhile
from typing import Any, TypeVar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_END: Any = object()


class Background:
    """Runs one call at a time beside the caller, if that is `wanted`. Its error is raised by the next method."""

    def __init__(self, wanted: bool) -> None:
        self._pool = ThreadPoolExecutor(1) if wanted else None
        self._running: Future[None] | None = None

    def start(self, function: Callable[..., None], *arguments: Any) -> None:
        self.wait()
        if self._pool:
            self._running = self._pool.submit(function, *arguments)
        else:
            function(*arguments)

    def wait(self) -> None:
        running, self._running = self._running, None
        if running:
            running.result()

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown()


def core_count(limit: int = 8) -> int:
    return min(len(os.sched_getaffinity(0)), limit)


def ordered_map(
    function: Callable[[Item], Outcome], items: Iterable[Item], threads: int, *, ahead: int = 1, wait: bool = True
) -> Generator[Outcome, None, None]:
    """Like `map`, with `threads + ahead` calls under way. `wait` makes closing wait for those that have begun."""
    items = iter(items)
    first = deque(islice(items, 2))
    if len(first) < 2:  # not worth a thread
        yield from map(function, first)
        return
    pool = ThreadPoolExecutor(threads)
    pending: deque[Future[Outcome]] = deque()
    try:
        for item in chain((first.popleft() for _ in range(2)), items):
            pending.append(pool.submit(function, item))
            if len(pending) >= threads + ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(wait, cancel_futures=True)


@contextmanager
def read_ahead(items: Iterable[Item], depth: int = 4) -> Iterator[Iterator[Item]]:
    """Make the next few items in a thread, while the block uses this one."""
    with closing(ordered_map(lambda source: next(source, _END), repeat(iter(items)), 1, ahead=depth)) as made:
        yield takewhile(lambda item: item is not _END, made)
