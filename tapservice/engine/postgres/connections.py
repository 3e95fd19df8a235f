"""The connections on which users' queries run: read-only, and under a login that sees only published data."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import cache

from psycopg2.extensions import connection as Connection
from psycopg2.extensions import parse_dsn

from tapservice.catalog.models import ServiceState
from tapservice.config import get_config
from tapservice.db.connections import FUNCTION_SCHEMA, connect, open_connection
from tapservice.db.pool import ConnectionPool
from tapservice.embedded.servers import database_url
from tapservice.utils.semaphore import FairSemaphore, current_caller

SESSION_SETTINGS = {
    "default_transaction_read_only": "on",
    "standard_conforming_strings": "on",
    "search_path": f"pg_catalog,{FUNCTION_SCHEMA}",
    "DateStyle": "ISO",
    "work_mem": "64MB",
    "enable_partitionwise_aggregate": "on",
    "client_connection_check_interval": "1000",  # ends the query of a process that was killed
}
WAIT_SECONDS = 5
_AS_A_JOB = "Try again soon, or run this one as a job."


class Slot:
    """The right to run one query, which counts as short until it says otherwise."""

    def __init__(self, connection: Connection, long_slots: FairSemaphore) -> None:
        self.connection = connection
        self.holder = current_caller.get()
        self._long_slots = long_slots
        self.is_long = False

    def become_long(self) -> None:
        if not self.is_long:
            self._long_slots.acquire(self.holder)
            self.is_long = True


class Server:
    """A database that takes queries, with this process's slots on it."""

    kind = "primary"

    def __init__(self) -> None:
        size = get_config().query_slots
        self.slots: set[Slot] = set()  # in use
        self._pool = ConnectionPool(size, WAIT_SECONDS)
        # A quarter of the slots stays free of slow queries and long downloads.
        self._long_slots = FairSemaphore("long queries", size - max(1, size // 4), reserve=size // 8, advice=_AS_A_JOB)

    def connect(self) -> Connection:
        return connect_reader()

    @contextmanager
    def slot(self) -> Iterator[Slot]:
        slot = Slot(self._pool.acquire(self.connect), self._long_slots)
        self.slots.add(slot)
        try:
            yield slot
        finally:
            self.slots.remove(slot)
            self._pool.release(slot.connection)
            if slot.is_long:
                self._long_slots.release(slot.holder)


PRIMARY = Server()


def connect_reader() -> Connection:
    config = get_config()
    if config.reader_url:
        connection = open_connection(config.reader_url, SESSION_SETTINGS)
    else:
        connection = open_connection(database_url(config), SESSION_SETTINGS, **reader_login())
    connection.autocommit = True
    return connection


@cache
def reader_login() -> dict[str, str]:
    if url := get_config().reader_url:
        return {key: value for key, value in parse_dsn(url).items() if key in ("user", "password")}
    # Not through the ORM, whose connection this thread would then hold while it streams.
    with closing(connect()) as connection, connection.cursor() as cursor:
        cursor.execute(f"SELECT reader_name, reader_password FROM {ServiceState._meta.db_table}")
        [(user, password)] = cursor.fetchall()
    return {"user": user, "password": password}
