"""Puts Django's PostgreSQL backend on a pool, so that hundreds of web threads share a few connections."""

from contextlib import nullcontext
from typing import Any

import psycopg2.extras
from django.db.backends.postgresql import base
from psycopg2.extensions import connection as Connection

from tapservice.db.connections import connect
from tapservice.db.pool import ConnectionPool

_pool = ConnectionPool(size=20, wait_seconds=10)


def _new_connection() -> Connection:
    connection = connect(autocommit=True)
    # JSONField decodes the text itself.
    psycopg2.extras.register_default_jsonb(conn_or_curs=connection, loads=lambda text: text)
    return connection


class DatabaseWrapper(base.DatabaseWrapper):
    def get_connection_params(self) -> dict[str, Any]:
        return {}

    def get_new_connection(self, conn_params: dict[str, Any]) -> Connection:
        return _pool.acquire(_new_connection)

    def value(self, sql: str) -> Any:
        """Return the one value that a query selects, in a fraction of the time that Django takes to connect."""
        borrowed = nullcontext(self.connection) if self.connection else _pool.borrow(_new_connection)
        with self.wrap_database_errors, borrowed as connection, connection.cursor() as cursor:
            cursor.execute(sql)
            [(value,)] = cursor.fetchall()
        return value

    def _close(self) -> None:
        if self.connection is not None:
            if self.in_atomic_block:
                self.connection.close()  # Django keeps hold of it until the block ends
            _pool.release(self.connection)
