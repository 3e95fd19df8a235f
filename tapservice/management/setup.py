"""Brings a new or old database to the state that this version needs."""

import hashlib
import secrets
from functools import cache
from pathlib import Path

from django.apps import apps
from django.core.management import call_command
from django.db import connection

from tapservice import __version__, is_newer
from tapservice.adql import SUPPORT_SQL
from tapservice.catalog.models import ServiceState
from tapservice.config import get_config
from tapservice.db import setup
from tapservice.db.connections import check_server
from tapservice.errors import CosmotapError
from tapservice.store import backfill_tree_statistics


@cache
def prepare() -> None:
    """Migrate, and set up the query login. This costs one query when there is nothing to do."""
    stamp, state_table = _stamp(), ServiceState._meta.db_table
    with setup.setup_cursor() as cursor:
        if setup.read_stamp(cursor, state_table) == stamp:
            return
        cursor.execute("SELECT pg_advisory_lock(%s)", [setup.SETUP_LOCK])
        if (stored := setup.read_stamp(cursor, state_table)) == stamp:
            return
        check_server(cursor.connection, "The database")
        _refuse_newer_database(stored)
        setup.create_schemas(cursor)
        call_command("migrate", verbosity=0, interactive=False, skip_checks=True)
        setup.replace_functions(cursor, SUPPORT_SQL)
        state, _ = ServiceState.objects.get_or_create(pk=1, defaults={"reader_password": secrets.token_urlsafe(32)})
        state.reader_name = setup.set_up_reader(cursor, state.reader_password)
        state.save(update_fields=["reader_name"])
        backfill_tree_statistics()
        ServiceState.objects.update(stamp=stamp)


def _stamp() -> str:
    """Return this version's number, a space, and a digest of everything that the set-up depends on."""
    config = get_config()
    migrations = [
        f"{app.label}.{file.name}"
        for app in apps.get_app_configs()
        for file in sorted(Path(app.path).glob("migrations/[0-9]*.py"))
    ]
    parts = (migrations, SUPPORT_SQL, config.reader_url, config.query_temp_mb)
    return f"{__version__} {hashlib.sha256(repr(parts).encode()).hexdigest()}"


def _refuse_newer_database(stamp: str) -> None:
    from django.db.migrations.loader import MigrationLoader

    loader = MigrationLoader(connection)
    if is_newer(version := stamp.rpartition(" ")[0]):
        evidence = f"its version is {version}, and this is {__version__}"
    elif unknown := sorted(set(loader.applied_migrations) - set(loader.disk_migrations)):
        evidence = f"it has the migration {'.'.join(unknown[0])}, which this version does not know"
    else:
        return
    raise CosmotapError(
        f"This database was written by a newer cosmotap: {evidence}. Nothing was changed. Upgrade cosmotap."
    )
