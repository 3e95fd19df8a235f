"""Shares a bounded pool of PostgreSQL connections among a process's threads.

psycopg2's own pool fails at once when it is empty and hands out dead connections after a restart.
"""

import os
import select
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from psycopg2.extensions import TRANSACTION_STATUS_IDLE
from psycopg2.extensions import connection as Connection

from tapservice.utils.semaphore import FairSemaphore, current_caller

# Idle connections beyond these are closed, so that a burst does not hold the server's slots for good.
MAX_IDLE = 16


class ConnectionPool:
    def __init__(self, size: int, wait_seconds: float) -> None:
        self._size = size
        self._wait_seconds = wait_seconds
        self._start_empty()
        os.register_at_fork(after_in_child=self._start_empty)

    def _start_empty(self) -> None:
        self._slots = FairSemaphore("queries", self._size, reserve=self._size // 8, wait_seconds=self._wait_seconds)
        self._callers: dict[Connection, str] = {}
        self._idle: list[Connection] = []

    @property
    def in_use(self) -> int:
        return len(self._callers)

    @contextmanager
    def borrow(self, connect: Callable[[], Connection]) -> Iterator[Connection]:
        connection = self.acquire(connect)
        try:
            yield connection
        finally:
            self.release(connection)

    def acquire(self, connect: Callable[[], Connection]) -> Connection:
        self._slots.acquire(caller := current_caller.get())
        try:
            connection = self._take_idle() or connect()
        except BaseException:
            self._slots.release(caller)
            raise
        self._callers[connection] = caller
        return connection

    def release(self, connection: Connection) -> None:
        caller = self._callers.pop(connection)
        reusable = not connection.closed and connection.get_transaction_status() == TRANSACTION_STATUS_IDLE
        if reusable and len(self._idle) < MAX_IDLE:
            self._idle.append(connection)
        else:
            connection.close()
        self._slots.release(caller)

    def _take_idle(self) -> Connection | None:
        while True:
            try:
                connection = self._idle.pop()
            except IndexError:
                return None
            # A server writes to an idle connection only as it closes it, so this finds dead ones with no round trip.
            poller = select.poll()
            poller.register(connection.fileno(), select.POLLIN)
            if not poller.poll(0):
                return connection
            connection.close()
