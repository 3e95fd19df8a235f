"""Bringing a database, new or old, to the state that this version needs."""

import hashlib
import secrets
from contextlib import closing
from functools import cache
from pathlib import Path

import psycopg2
import psycopg2.errors
from django.apps import apps
from django.core.management import call_command
from django.db import connection as orm_connection
from psycopg2.extensions import cursor as Cursor

from tapservice import __version__
from tapservice.adql import SUPPORT_SQL
from tapservice.catalog.models import ServiceState
from tapservice.config import get_config
from tapservice.db.connections import DATA_SCHEMA, FUNCTION_SCHEMA, SERVICE_SCHEMA, check_server, connect
from tapservice.db.logins import set_up_reader
from tapservice.errors import CosmotapError
from tapservice.store.postgres.tree_statistics import survey_earlier_tables
from tapservice.versions import is_newer

SETUP_LOCK = 0x636F736D6F


@cache
def prepare() -> None:
    """Migrate, and set up the query login. This costs one query when there is nothing to do."""
    stamp = _stamp()
    with closing(connect()) as connection, connection.cursor() as cursor:
        connection.autocommit = True
        if _stored_stamp(cursor) == stamp:
            return
        cursor.execute("SELECT pg_advisory_lock(%s)", [SETUP_LOCK])
        if (stored := _stored_stamp(cursor)) == stamp:
            return
        check_server(connection, "The database")
        _refuse_newer_database(stored)
        try:
            _set_up(cursor)
        except psycopg2.errors.InsufficientPrivilege as error:
            raise CosmotapError(
                f"The database cannot be set up: {error.diag.message_primary}. Its login must own the database and "
                "have CREATEROLE; or make a second login yourself and give it in COSMOTAP_READER_URL."
            ) from None
        ServiceState.objects.update(stamp=stamp)


def _stamp() -> str:
    """Give this version, and after a space a digest of all that the set-up depends on."""
    config = get_config()
    migrations = [
        f"{app.label}.{file.name}"
        for app in apps.get_app_configs()
        for file in sorted(Path(app.path).glob("migrations/[0-9]*.py"))
    ]
    parts = (migrations, SUPPORT_SQL, config.reader_url, config.query_temp_mb)
    return f"{__version__} {hashlib.sha256(repr(parts).encode()).hexdigest()}"


def _stored_stamp(cursor: Cursor) -> str:
    try:
        cursor.execute(f"SELECT stamp FROM {ServiceState._meta.db_table}")
    except psycopg2.errors.UndefinedTable:
        return ""
    return row[0] if (row := cursor.fetchone()) else ""


def _set_up(cursor: Cursor) -> None:
    for schema in (SERVICE_SCHEMA, DATA_SCHEMA):
        cursor.execute(f"CREATE SCHEMA IF NOT EXISTS {schema}")
    call_command("migrate", verbosity=0, interactive=False, skip_checks=True)
    # CREATE OR REPLACE cannot change a function's parameters, so all are made anew, in one transaction.
    cursor.execute(
        f"DROP SCHEMA IF EXISTS {FUNCTION_SCHEMA} CASCADE; CREATE SCHEMA {FUNCTION_SCHEMA}; "
        f"GRANT USAGE ON SCHEMA {FUNCTION_SCHEMA} TO PUBLIC; {SUPPORT_SQL}"
    )
    state, _ = ServiceState.objects.get_or_create(pk=1, defaults={"reader_password": secrets.token_urlsafe(32)})
    state.reader_name = set_up_reader(cursor, state.reader_password, SETUP_LOCK)
    state.save(update_fields=["reader_name"])
    survey_earlier_tables()


def _refuse_newer_database(stamp: str) -> None:
    from django.db.migrations.loader import MigrationLoader

    loader = MigrationLoader(orm_connection)
    if is_newer(version := stamp.rpartition(" ")[0]):
        sign = f"its version is {version}, and this is {__version__}"
    elif unknown := sorted(set(loader.applied_migrations) - set(loader.disk_migrations)):
        sign = f"it has the migration {'.'.join(unknown[0])}, which this version does not know"
    else:
        return
    raise CosmotapError(
        f"This database was written by a newer cosmotap: {sign}. Nothing was changed. Upgrade cosmotap."
    )
