"""The login for users' queries. It is a login of its own because SET ROLE can be undone."""

from contextlib import closing, suppress

from psycopg2 import sql
from psycopg2.errors import InsufficientPrivilege
from psycopg2.extensions import cursor as Cursor

from tapservice.config import get_config
from tapservice.db.connections import DATA_SCHEMA, SERVICE_SCHEMA, DatabaseUnreachableError, open_connection
from tapservice.errors import CosmotapError


def set_up_reader(cursor: Cursor, password: str, held_lock: int) -> str:
    """Make the login unless the operator has, let it read the data, and return its name. `cursor` holds `held_lock`."""
    config = get_config()
    name = _operators_reader(config.reader_url, held_lock) if config.reader_url else _made_reader(cursor, password)
    reader = sql.Identifier(name)
    for grant in (
        f"GRANT USAGE ON SCHEMA {DATA_SCHEMA} TO {{}}",
        f"GRANT SELECT ON ALL TABLES IN SCHEMA {DATA_SCHEMA} TO {{}}",
        f"ALTER DEFAULT PRIVILEGES IN SCHEMA {DATA_SCHEMA} GRANT SELECT ON TABLES TO {{}}",
    ):
        cursor.execute(sql.SQL(grant).format(reader))
    with suppress(InsufficientPrivilege):  # only a superuser may set it
        limit = sql.Literal(f"{config.query_temp_mb}MB")
        cursor.execute(sql.SQL("ALTER ROLE {} SET temp_file_limit = {}").format(reader, limit))
    return name


def _made_reader(cursor: Cursor, password: str) -> str:
    name = f"{cursor.connection.info.dbname[:50]}_reader"
    cursor.execute("SELECT 1 FROM pg_roles WHERE rolname = %s", [name])
    verb = sql.SQL("ALTER" if cursor.fetchone() else "CREATE")
    cursor.execute(sql.SQL("{} ROLE {} LOGIN PASSWORD {}").format(verb, sql.Identifier(name), sql.Literal(password)))
    return name


def _operators_reader(url: str, held_lock: int) -> str:
    try:
        connection = open_connection(url, {})
    except DatabaseUnreachableError as error:
        raise CosmotapError(
            f"The login of reader_url cannot be used: {error.reason}\nMake that login, or correct the setting."
        ) from None
    with closing(connection), connection.cursor() as cursor:
        # Advisory locks belong to one database of one server, by whatever address it is reached.
        cursor.execute("SELECT pg_try_advisory_lock(%s)", [held_lock])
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
