"""Wakes threads in other processes, through PostgreSQL's LISTEN and NOTIFY."""

import logging
import select
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager

import psycopg2

from tapservice.db import orm
from tapservice.db.connections import connect
from tapservice.errors import UnavailableError

logger = logging.getLogger(__name__)


class Channel:
    """A process listens on one connection from its first subscription on, and wakes the subscribers of each key."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._subscribers: dict[threading.Event, str] = {}
        self._started = threading.Lock()  # taken by the first subscriber, and never released

    def notify(self, key: str) -> None:
        """Notify the subscribers of this key in every process, once the current transaction commits."""
        orm.run("SELECT pg_notify(%s, %s)", self._name, key)

    @contextmanager
    def subscribe(self, key: str) -> Iterator[threading.Event]:
        """Yield an event that each notification sets. So does each reconnection, since some may have been missed."""
        self._subscribers[event := threading.Event()] = key
        try:
            if self._started.acquire(blocking=False):
                threading.Thread(target=self._listen_forever, daemon=True).start()
            yield event
        finally:
            del self._subscribers[event]

    def _listen_forever(self) -> None:
        while True:
            try:
                self._listen()
            except (psycopg2.Error, UnavailableError) as error:
                logger.warning("Lost the connection that listens on %s: %s", self._name, error)
                time.sleep(1)

    def _listen(self) -> None:
        with closing(connect(autocommit=True)) as connection:
            connection.cursor().execute(f"LISTEN {self._name}")
            self._wake(None)
            poller = select.poll()
            poller.register(connection.fileno(), select.POLLIN)
            while poller.poll():
                connection.poll()
                self._wake({notice.payload for notice in connection.notifies})
                connection.notifies.clear()

    def _wake(self, keys: set[str] | None) -> None:
        for event, key in self._subscribers.copy().items():
            if keys is None or key in keys:
                event.set()
