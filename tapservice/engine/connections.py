"""The connections on which users' queries run: read-only, and under a login that sees only published data."""

import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import cache

from psycopg2.extensions import connection as Connection

from tapservice.catalog.database import FUNCTION_SCHEMA, connect, open_connection
from tapservice.catalog.models import ServiceState
from tapservice.catalog.pool import ConnectionPool
from tapservice.config import get_config
from tapservice.errors import UnavailableError
from tapservice.local.servers import database_url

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

_slots = get_config().query_slots
_pool = ConnectionPool(_slots, WAIT_SECONDS)
# A quarter of the slots stays free of slow queries and long downloads.
_long_slots = threading.Semaphore(_slots - max(1, _slots // 4))


class Slot:
    """The right to run one query, which counts as short until it says otherwise."""

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self.is_long = False

    def become_long(self) -> None:
        if not self.is_long and not _long_slots.acquire(blocking=False):
            raise UnavailableError("The service is busy with long queries. Try again soon, or run this one as a job.")
        self.is_long = True


@contextmanager
def query_slot() -> Iterator[Slot]:
    slot = Slot(_pool.acquire(connect_reader))
    try:
        yield slot
    finally:
        _pool.release(slot.connection)
        if slot.is_long:
            _long_slots.release()


def connect_reader() -> Connection:
    config = get_config()
    if config.reader_url:
        connection = open_connection(config.reader_url, SESSION_SETTINGS)
    else:
        connection = open_connection(database_url(config), SESSION_SETTINGS, **_reader_login())
    connection.autocommit = True
    return connection


@cache
def _reader_login() -> dict[str, str]:
    # Not through the ORM, whose connection this thread would then hold while it streams.
    with closing(connect()) as connection, connection.cursor() as cursor:
        cursor.execute(f"SELECT reader_name, reader_password FROM {ServiceState._meta.db_table}")
        [(user, password)] = cursor.fetchall()
    return {"user": user, "password": password}
