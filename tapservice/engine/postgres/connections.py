"""Opens the connections for users' queries, which are read-only and use a login that sees only published data."""

from contextlib import closing
from functools import cache, partial

from psycopg2.extensions import connection as Connection
from psycopg2.extensions import parse_dsn

from tapservice.catalog.models import ServiceState
from tapservice.config import get_config
from tapservice.db.connections import FUNCTION_SCHEMA, connect, open_connection
from tapservice.db.pool import ConnectionPool
from tapservice.embedded.servers import database_url
from tapservice.utils.semaphore import FairSemaphore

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


class QueryServer:
    """A server that takes queries, with this process's pool of connections to it."""

    def __init__(self, kind: str, url: str = "", **options: str) -> None:
        self.kind = kind
        self.connect = partial(connect_reader, url, **options)
        size = get_config().query_slots
        self.pool = ConnectionPool(size, WAIT_SECONDS)
        # A quarter of the connections stays free of slow queries and long downloads.
        advice = "Try again soon, or run this one as a job."
        self.long_slots = FairSemaphore("long queries", size - max(1, size // 4), reserve=size // 8, advice=advice)


def connect_reader(url: str = "", **options: str) -> Connection:
    """Connect under the query login, to the primary unless `url` names another server."""
    url = url or get_config().reader_url or database_url(get_config())
    return open_connection(url, SESSION_SETTINGS, autocommit=True, **options, **_reader_login())


@cache
def _reader_login() -> dict[str, str]:
    if url := get_config().reader_url:
        return {key: value for key, value in parse_dsn(url).items() if key in ("user", "password")}
    # Not through the ORM, whose connection this thread would then hold while it streams.
    with closing(connect()) as connection, connection.cursor() as cursor:
        cursor.execute(f"SELECT reader_name, reader_password FROM {ServiceState._meta.db_table}")
        [(user, password)] = cursor.fetchall()
    return {"user": user, "password": password}


PRIMARY = QueryServer("primary")
