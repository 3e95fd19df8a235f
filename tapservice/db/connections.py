"""Opens connections to PostgreSQL, and names the database's schemas."""

from typing import Any

import psycopg2
from psycopg2.extensions import connection as Connection
from psycopg2.extensions import parse_dsn

from tapservice.config import get_config
from tapservice.db.errors import DatabaseUnreachableError
from tapservice.embedded.binaries import OLDEST_POSTGRES
from tapservice.embedded.servers import database_url
from tapservice.errors import CosmotapError

SERVICE_SCHEMA = "cosmotap_service"  # Django's tables, which the query login cannot see
DATA_SCHEMA = "cosmotap_data"
FUNCTION_SCHEMA = "cosmotap"
CONNECT_SECONDS = 10


def connect(*, autocommit: bool = False) -> Connection:
    """Open a new connection as the owner of the database."""
    return open_connection(database_url(get_config()), {"search_path": SERVICE_SCHEMA}, autocommit=autocommit)


def open_connection(url: str, settings: dict[str, str], *, autocommit: bool = False, **parameters: Any) -> Connection:
    options = " ".join(f"-c {name}={value}" for name, value in {"TimeZone": "UTC", "jit": "off", **settings}.items())
    try:
        options = f"{parse_dsn(url).get('options', '')} {options}"  # ours override the URL's own
        connection: Connection = psycopg2.connect(
            url, options=options, client_encoding="UTF8", connect_timeout=CONNECT_SECONDS, **parameters
        )
    except psycopg2.ProgrammingError:  # libpq's message would repeat the URL, password and all
        raise DatabaseUnreachableError("its URL is not like postgresql://USER:PASSWORD@HOST/DATABASE.") from None
    except psycopg2.Error as error:
        raise DatabaseUnreachableError(str(error).strip()) from None
    connection.autocommit = autocommit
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
