"""Runs SQL on Django's own connection, and so within its transaction."""

from collections.abc import Sequence
from typing import IO, Any

from django.db import connection
from psycopg2 import errorcodes, sql

from tapservice.db.connections import SERVICE_SCHEMA
from tapservice.db.errors import sqlstate


def run(statement: str, *values: Any) -> list[tuple]:
    with connection.cursor() as cursor:
        cursor.execute(statement, values or None)
        return cursor.fetchall() if cursor.description else []


def copy(table: str, columns: Sequence[str], direction: str, file: IO[bytes]) -> None:
    """Copy one of Django's tables "TO STDOUT" or "FROM STDIN", in COPY's text format."""
    names = sql.SQL(", ").join(map(sql.Identifier, columns))
    statement = sql.SQL(f"COPY {{}} ({{}}) {direction}").format(sql.Identifier(SERVICE_SCHEMA, table), names)
    with connection.connection.cursor() as cursor:
        cursor.copy_expert(statement, file, 2**20)


def limit_lock_waits(seconds: float) -> None:
    run(f"SET LOCAL lock_timeout = '{seconds}s'")


def is_lock_failure(error: Exception) -> bool:
    return sqlstate(error) in (errorcodes.LOCK_NOT_AVAILABLE, errorcodes.DEADLOCK_DETECTED)
