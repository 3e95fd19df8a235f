"""Chooses a read replica. A thread polls each one, so no query waits to learn that it is down or lagging."""

import logging
import random
import threading
import time
from collections.abc import Sequence
from contextlib import closing
from itertools import chain

import psycopg2
from psycopg2.extensions import cursor as Cursor

from tapservice.catalog.changes import EVERYTHING, Change
from tapservice.catalog.models import ServiceState, TableRecord
from tapservice.config import get_config
from tapservice.db.connections import SERVICE_SCHEMA, open_connection
from tapservice.db.errors import DatabaseUnreachableError
from tapservice.engine.postgres.connections import QueryServer
from tapservice.metadata import Table

logger = logging.getLogger(__name__)

POLL_SECONDS = 0.5
MAX_SILENCE_SECONDS = 5
# A machine that vanishes does not close its connections. With these options, its queries fail within ten seconds.
_KEEPALIVE = {"keepalives_idle": "4", "keepalives_interval": "2", "keepalives_count": "3", "tcp_user_timeout": "10000"}

_starting = threading.Lock()
_replicas: list["Replica"] = []


class Replica(QueryServer):
    def __init__(self, number: int, url: str) -> None:
        super().__init__("replica", url, **_KEEPALIVE)
        self.number = number
        self._url = url
        self._by_simulation: dict[int, list[tuple[str, int]]] = {}
        self._versions: frozenset[tuple[str, int]] = frozenset()  # the simulation and version of each table there
        self._up_until = 0.0
        self.checked = threading.Event()
        threading.Thread(target=self._poll_forever, daemon=True).start()

    @property
    def is_up(self) -> bool:
        return time.monotonic() < self._up_until

    def has_tables(self, tables: Sequence[Table]) -> bool:
        """A replica replays the primary's log in order, so the rows arrive before the catalogue's entry."""
        return all((table.schema, table.version) in self._versions for table in tables)

    def _poll_forever(self) -> None:
        while True:
            try:
                self._poll()
            except (psycopg2.Error, DatabaseUnreachableError) as error:
                if self._up_until or not self.checked.is_set():
                    logger.warning("Replica %d is passed over: %r", self.number, getattr(error, "reason", str(error)))
                self._up_until = 0
                self.checked.set()
            time.sleep(POLL_SECONDS)

    def _poll(self) -> None:
        known = None
        settings = {"search_path": SERVICE_SCHEMA}
        with closing(open_connection(self._url, settings, autocommit=True, **_KEEPALIVE)) as connection:
            cursor = connection.cursor()
            while True:
                cursor.execute(f"SELECT catalog_version FROM {ServiceState._meta.db_table}")
                [(version,)] = cursor.fetchall()
                if version != known:
                    self._read_versions(cursor, known)
                    known = version
                self._up_until = time.monotonic() + MAX_SILENCE_SECONDS
                self.checked.set()
                time.sleep(POLL_SECONDS)

    def _read_versions(self, cursor: Cursor, since: int | None) -> None:
        """Read the tables of those simulations that have changed."""
        cursor.execute(f"SELECT simulation_id FROM {Change._meta.db_table} WHERE version > %s", [since])
        changed = [simulation for (simulation,) in cursor.fetchall()]
        if read_all := since is None or EVERYTHING in changed:
            self._by_simulation.clear()
        for simulation in changed:
            self._by_simulation.pop(simulation, None)
        cursor.execute(
            f"SELECT simulation_id, spec->>'schema', (spec->>'version')::bigint FROM {TableRecord._meta.db_table} "
            "WHERE owner_id IS NULL AND (%s OR simulation_id = ANY(%s))",
            [read_all, changed],
        )
        for simulation, name, version in cursor.fetchall():
            self._by_simulation.setdefault(simulation, []).append((name, version))
        self._versions = frozenset(chain.from_iterable(self._by_simulation.values()))


def replicas() -> Sequence[Replica]:
    with _starting:
        if not _replicas:
            _replicas.extend([Replica(number, url) for number, url in enumerate(get_config().replica_urls, 1)])
            # Wait briefly for the first poll, or the first query, perhaps a job of an hour, would go to the primary.
            deadline = time.monotonic() + POLL_SECONDS
            for replica in _replicas:
                replica.checked.wait(deadline - time.monotonic())
    return _replicas


def choose_replica(tables: Sequence[Table]) -> Replica | None:
    """Choose a replica that has these versions of the tables. None has an upload or a user's table."""
    if not get_config().replica_urls:
        return None
    stored = [table for table in tables if table.version]  # the rows of the others are in the SQL
    usable = [replica for replica in replicas() if replica.is_up and replica.has_tables(stored)]
    return min(usable, key=lambda replica: (replica.pool.in_use, random.random())) if stored and usable else None
