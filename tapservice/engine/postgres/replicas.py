"""Read replicas. A thread watches each, so that no query waits to learn that one is down or behind."""

import logging
import random
import threading
import time
from collections.abc import Sequence
from contextlib import closing
from functools import cache
from itertools import chain

import psycopg2
from psycopg2.extensions import connection as Connection
from psycopg2.extensions import cursor as Cursor

from tapservice.catalog.changes import EVERYTHING, Change
from tapservice.catalog.models import ServiceState, TableRecord
from tapservice.config import get_config
from tapservice.db.connections import SERVICE_SCHEMA, DatabaseUnreachableError, open_connection
from tapservice.engine.postgres.connections import SESSION_SETTINGS, Server, reader_login
from tapservice.metadata import Table

logger = logging.getLogger(__name__)

CHECK_SECONDS = 0.5
SILENT_SECONDS = 5
# A machine that vanishes closes no connection. With these, its queries fail within ten seconds.
_KEEPALIVE = {"keepalives_idle": "4", "keepalives_interval": "2", "keepalives_count": "3", "tcp_user_timeout": "10000"}

_starting = threading.Lock()


class Replica(Server):
    kind = "replica"

    def __init__(self, number: int, url: str) -> None:
        super().__init__()
        self.number = number
        self._url = url
        self._by_simulation: dict[int, list[tuple[str, int]]] = {}
        self._versions: frozenset[tuple[str, int]] = frozenset()  # the simulation and version of each table there
        self._trusted_until = 0.0
        self.checked = threading.Event()
        threading.Thread(target=self._watch_for_ever, daemon=True).start()

    def connect(self) -> Connection:
        connection = open_connection(self._url, SESSION_SETTINGS, **_KEEPALIVE, **reader_login())
        connection.autocommit = True
        return connection

    @property
    def is_up(self) -> bool:
        return time.monotonic() < self._trusted_until

    def has(self, tables: Sequence[Table]) -> bool:
        """A replica replays the primary's log in order, so the rows arrive before the catalogue's entry."""
        return all((table.schema, table.version) in self._versions for table in tables)

    def _watch_for_ever(self) -> None:
        while True:
            try:
                self._watch()
            except (psycopg2.Error, DatabaseUnreachableError) as error:
                if self._trusted_until or not self.checked.is_set():
                    logger.warning("Replica %d is passed over: %r", self.number, getattr(error, "reason", str(error)))
                self._trusted_until = 0
                self.checked.set()
            time.sleep(CHECK_SECONDS)

    def _watch(self) -> None:
        known = None
        with closing(open_connection(self._url, {"search_path": SERVICE_SCHEMA}, **_KEEPALIVE)) as connection:
            connection.autocommit = True
            cursor = connection.cursor()
            while True:
                cursor.execute(f"SELECT catalog_version FROM {ServiceState._meta.db_table}")
                [(version,)] = cursor.fetchall()
                if version != known:
                    self._read_versions(cursor, known)
                    known = version
                self._trusted_until = time.monotonic() + SILENT_SECONDS
                self.checked.set()
                time.sleep(CHECK_SECONDS)

    def _read_versions(self, cursor: Cursor, since: int | None) -> None:
        """Read the tables of those simulations that have changed."""
        cursor.execute(f"SELECT simulation_id FROM {Change._meta.db_table} WHERE version > %s", [since])
        changed = [simulation for (simulation,) in cursor.fetchall()]
        if is_whole := since is None or EVERYTHING in changed:
            self._by_simulation.clear()
        for simulation in changed:
            self._by_simulation.pop(simulation, None)
        cursor.execute(
            f"SELECT simulation_id, spec->>'schema', (spec->>'version')::bigint FROM {TableRecord._meta.db_table} "
            "WHERE owner_id IS NULL AND (%s OR simulation_id = ANY(%s))",
            [is_whole, changed],
        )
        for simulation, name, version in cursor.fetchall():
            self._by_simulation.setdefault(simulation, []).append((name, version))
        self._versions = frozenset(chain.from_iterable(self._by_simulation.values()))


def replicas() -> tuple[Replica, ...]:
    with _starting:
        return _watched()


@cache
def _watched() -> tuple[Replica, ...]:
    watched = tuple(Replica(number, url) for number, url in enumerate(get_config().replica_urls, 1))
    # Once in a process, and briefly: its first query may be a job of an hour.
    deadline = time.monotonic() + CHECK_SECONDS
    for replica in watched:
        replica.checked.wait(deadline - time.monotonic())
    return watched


def replica_for(tables: Sequence[Table]) -> Replica | None:
    """Choose a replica that has these versions of the tables. None has an upload or a user's table."""
    if not get_config().replica_urls:
        return None
    stored = [table for table in tables if table.version]  # the rows of the others are in the SQL
    fit = [replica for replica in replicas() if replica.is_up and replica.has(stored)]
    return min(fit, key=lambda replica: (len(replica.slots), random.random())) if stored and fit else None
