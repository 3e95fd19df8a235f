"""Creates the database's schemas, its helper functions, and the login for users' queries."""

from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress

from psycopg2 import sql
from psycopg2.errors import InsufficientPrivilege, UndefinedTable
from psycopg2.extensions import cursor as Cursor
from psycopg2.extensions import quote_ident

from tapservice.config import get_config
from tapservice.db.connections import DATA_SCHEMA, FUNCTION_SCHEMA, SERVICE_SCHEMA, connect, open_connection
from tapservice.db.errors import DatabaseUnreachableError
from tapservice.errors import CosmotapError

SETUP_LOCK = 0x636F736D6F


@contextmanager
def setup_cursor() -> Iterator[Cursor]:
    """Yield a cursor of the database's owner, which commits each statement."""
    with closing(connect(autocommit=True)) as connection, connection.cursor() as cursor:
        try:
            yield cursor
        except InsufficientPrivilege as error:
            raise CosmotapError(
                f"The database cannot be set up: {error.diag.message_primary}. Its login must own the database and "
                "have CREATEROLE; or make a second login yourself and give it in COSMOTAP_READER_URL."
            ) from None


def read_stamp(cursor: Cursor, table: str) -> str:
    """Return the stamp that the last set-up left in this table, or an empty string in a new database."""
    try:
        cursor.execute(f"SELECT stamp FROM {table}")
    except UndefinedTable:
        return ""
    return row[0] if (row := cursor.fetchone()) else ""


def create_schemas(cursor: Cursor) -> None:
    cursor.execute(f"CREATE SCHEMA IF NOT EXISTS {SERVICE_SCHEMA}; CREATE SCHEMA IF NOT EXISTS {DATA_SCHEMA}")


def replace_functions(cursor: Cursor, definitions: str) -> None:
    """CREATE OR REPLACE cannot change a function's parameters, so all are dropped and created, in one transaction."""
    cursor.execute(
        f"DROP SCHEMA IF EXISTS {FUNCTION_SCHEMA} CASCADE; CREATE SCHEMA {FUNCTION_SCHEMA}; "
        f"GRANT USAGE ON SCHEMA {FUNCTION_SCHEMA} TO PUBLIC; {definitions}"
    )


def set_up_reader(cursor: Cursor, password: str) -> str:
    """Create the query login unless the operator has, let it read the data, and return its name.

    It is a separate login because SET ROLE can be undone. The cursor must hold SETUP_LOCK.
    """
    config = get_config()
    name = _check_reader_url(config.reader_url) if config.reader_url else _create_reader(cursor, password)
    reader = quote_ident(name, cursor)
    cursor.execute(f"GRANT USAGE ON SCHEMA {DATA_SCHEMA} TO {reader}")
    cursor.execute(f"GRANT SELECT ON ALL TABLES IN SCHEMA {DATA_SCHEMA} TO {reader}")
    cursor.execute(f"ALTER DEFAULT PRIVILEGES IN SCHEMA {DATA_SCHEMA} GRANT SELECT ON TABLES TO {reader}")
    with suppress(InsufficientPrivilege):  # only a superuser may set it
        cursor.execute(f"ALTER ROLE {reader} SET temp_file_limit = '{config.query_temp_mb}MB'")
    return name


def _create_reader(cursor: Cursor, password: str) -> str:
    name = f"{cursor.connection.info.dbname[:50]}_reader"
    cursor.execute("SELECT 1 FROM pg_roles WHERE rolname = %s", [name])
    verb = sql.SQL("ALTER" if cursor.fetchone() else "CREATE")
    cursor.execute(sql.SQL("{} ROLE {} LOGIN PASSWORD {}").format(verb, sql.Identifier(name), sql.Literal(password)))
    return name


def _check_reader_url(url: str) -> str:
    try:
        connection = open_connection(url, {})
    except DatabaseUnreachableError as error:
        raise CosmotapError(
            f"The login of reader_url cannot be used: {error.reason}\nMake that login, or correct the setting."
        ) from None
    with closing(connection), connection.cursor() as cursor:
        # Advisory locks belong to one database of one server, by whatever address it is reached.
        cursor.execute("SELECT pg_try_advisory_lock(%s)", [SETUP_LOCK])
        if cursor.fetchall() == [(True,)]:
            raise CosmotapError("reader_url leads to another database than the service's. Correct that setting.")
        cursor.execute("SELECT current_user, has_schema_privilege(%s, 'USAGE')", [SERVICE_SCHEMA])
        [(name, sees_service)] = cursor.fetchall()
    if sees_service:
        raise CosmotapError(
            f"The login {name} of reader_url can see accounts and jobs, so users' queries must not run under it. "
            "Make one with no rights: CREATE ROLE NAME LOGIN PASSWORD 'PASSWORD'"
        )
    return str(name)
