"""Connections to PostgreSQL, and the layout of the database."""

from typing import Any

import django.db
import psycopg2
from psycopg2 import errorcodes
from psycopg2.extensions import connection as Connection
from psycopg2.extensions import parse_dsn

from tapservice.config import get_config
from tapservice.embedded.binaries import OLDEST_POSTGRES
from tapservice.embedded.servers import database_url
from tapservice.errors import CosmotapError, UnavailableError

SERVICE_SCHEMA = "cosmotap_service"  # Django's tables, which the query login cannot see
DATA_SCHEMA = "cosmotap_data"
FUNCTION_SCHEMA = "cosmotap"
CONNECT_SECONDS = 10


def connect() -> Connection:
    """Open a new connection as the owner of the database."""
    return open_connection(database_url(get_config()), {"search_path": SERVICE_SCHEMA})


def open_connection(url: str, settings: dict[str, str], **login: Any) -> Connection:
    options = " ".join(f"-c {name}={value}" for name, value in {"TimeZone": "UTC", "jit": "off", **settings}.items())
    try:
        options = f"{parse_dsn(url).get('options', '')} {options}"  # the URL's own stay, unless we set the same
        connection: Connection = psycopg2.connect(
            url, options=options, client_encoding="UTF8", connect_timeout=CONNECT_SECONDS, **login
        )
    except psycopg2.ProgrammingError:  # libpq's message would repeat the URL, password and all
        raise DatabaseUnreachableError("its URL is not like postgresql://USER:PASSWORD@HOST/DATABASE.") from None
    except psycopg2.Error as error:
        raise DatabaseUnreachableError(str(error).strip()) from None
    return connection


def check_server(connection: Connection, title: str) -> None:
    """Refuse a database in which loads or queries would fail later."""
    if (major := connection.server_version // 10_000) < OLDEST_POSTGRES:
        raise CosmotapError(f"{title} is on PostgreSQL {major}. Use a server of version {OLDEST_POSTGRES} or newer.")
    if (encoding := connection.get_parameter_status("server_encoding")) != "UTF8":
        raise CosmotapError(
            f"{title} has the encoding {encoding}. Use one made by: CREATE DATABASE NAME OWNER USER ENCODING UTF8 "
            "TEMPLATE template0"
        )


def is_outage(error: BaseException) -> bool:
    """Whether the server failed rather than the statement. A connection that is lost may raise a bare DatabaseError."""
    return is_server_fault(error) or any(
        isinstance(error, driver.OperationalError | driver.InterfaceError) or type(error) is driver.DatabaseError
        for driver in (psycopg2, django.db)
    )


def is_server_fault(error: BaseException) -> bool:
    """Whether the server is there, but has met damaged or missing files, or a fault of its own."""
    classes = (
        errorcodes.CLASS_SYSTEM_ERROR,
        errorcodes.CLASS_INTERNAL_ERROR,
        errorcodes.CLASS_CONFIGURATION_FILE_ERROR,
    )
    return sqlstate(error).startswith(classes)


def sqlstate(error: BaseException) -> str:
    """Return the code of an error of PostgreSQL's, which Django may have wrapped, or else an empty string."""
    return getattr(error.__cause__ if isinstance(error, django.db.Error) else error, "pgcode", None) or ""


def is_from_shard(error: psycopg2.Error) -> bool:
    """Whether postgres_fdw has passed the error on from another server."""
    return "remote SQL command" in (error.diag.context or "")


class DatabaseUnreachableError(UnavailableError):
    """`reason` names hosts and logins, so it is for the operator alone."""

    def __init__(self, reason: str) -> None:
        super().__init__("The database cannot be reached. Try again in a few seconds.")
        self.reason = reason
