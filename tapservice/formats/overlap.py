"""Encodes the pieces of a result on other threads, while its own thread fetches rows and sends bytes."""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import cache
from typing import TypeVar

_MOST_THREADS = 4

Piece = TypeVar("Piece")
Encoded = TypeVar("Encoded")


def map_ahead(
    encode: Callable[[Piece], Encoded], pieces: Iterable[Piece], threads: int = 1
) -> Generator[Encoded, None, None]:
    """Like `map`, but at most `threads` pieces ahead of the reader. With one thread, calls never overlap.

    Only the reader's thread advances `pieces`, and it encodes the first itself, so a small result needs no other. If
    `pieces` raises, all that came before is yielded first. No call outlasts the generator.
    """
    remaining = iter(pieces)
    pending: deque[Future[Encoded]] = deque()
    is_first = True
    try:
        while True:
            try:
                piece = next(remaining)
            except Exception as end:
                while pending:
                    yield pending.popleft().result()
                if isinstance(end, StopIteration):
                    return
                raise
            if is_first:
                is_first = False
                yield encode(piece)
                continue
            ready = [pending.popleft().result()] if len(pending) == threads else []
            pending.append(_pool().submit(encode, piece))
            while ready:
                yield ready.pop()
    finally:
        if pending:
            wait(pending)


@cache
def _pool() -> ThreadPoolExecutor:
    """All results share a few threads, since the allocators keep tens of MB for each thread that has encoded."""
    return ThreadPoolExecutor(min(max(len(os.sched_getaffinity(0)), 2), _MOST_THREADS), "encode")


os.register_at_fork(after_in_child=_pool.cache_clear)
