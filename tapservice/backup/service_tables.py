"""Saves and loads Django's tables as they are. The migrations that made them are their only description."""

from collections.abc import Iterator

from django.contrib.auth.models import Group, User
from django.contrib.contenttypes.models import ContentType
from django.contrib.sessions.models import Session
from django.core.management import call_command
from django.db import connection
from django.db.migrations.executor import MigrationExecutor
from django.db.migrations.loader import MigrationLoader
from django.db.migrations.recorder import MigrationRecorder
from django.db.migrations.state import StateApps

from tapservice.accounts.models import Allowance
from tapservice.backup.container import BackupReader, BackupWriter, ServiceTable
from tapservice.catalog.models import ServiceState, SimulationRecord
from tapservice.db.connections import SERVICE_SCHEMA
from tapservice.db.orm import copy, run
from tapservice.jobs.models import Job

# These belong to one home: its query login, the sessions that its secret key has signed, and its record of migrations.
_NOT_SAVED = {model._meta.db_table for model in (ServiceState, Session, MigrationRecorder.Migration)}
# The trash's rows are not saved, so neither are its records.
_TRASH = "catalog_trashed"


def _table_names() -> list[str]:
    query = "SELECT relname FROM pg_class WHERE relnamespace = %s::regnamespace AND relkind = 'r' ORDER BY relname"
    return [name for (name,) in run(query, SERVICE_SCHEMA)]


def _all_tables() -> str:
    return ", ".join(map(connection.ops.quote_name, _table_names()))


def begin_snapshot() -> None:
    """Make the transaction that has just begun see one moment, and let it last as long as it needs."""
    run("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY")
    run("SET LOCAL statement_timeout = 0; SET LOCAL idle_in_transaction_session_timeout = 0")


def applied_migrations() -> list[tuple[str, str]]:
    return sorted(MigrationRecorder(connection).applied_migrations())


def knows_migrations(names: list[tuple[str, str]]) -> bool:
    return set(names) <= set(MigrationLoader(None).disk_migrations)


def save_tables(writer: BackupWriter) -> Iterator[ServiceTable]:
    # The server's defaults might print values in a way that another reads differently.
    run("SET LOCAL DateStyle = 'ISO'; SET LOCAL IntervalStyle = 'postgres'; SET LOCAL extra_float_digits = 3")
    for name in _table_names():
        if name in _NOT_SAVED or name.startswith(_TRASH):
            continue
        found = run(
            """SELECT attname, pg_sequence_last_value(pg_get_serial_sequence(attrelid::regclass::text, attname))
            FROM pg_attribute WHERE attrelid = %s::regclass AND attnum > 0 AND NOT attisdropped ORDER BY attnum""",
            name,
        )
        table = ServiceTable(
            member=f"service/{name}.tsv",
            name=name,
            columns=[column for column, _ in found],
            sequences={column: last for column, last in found if last is not None},
        )
        with writer.member(table.member) as file:
            copy(table.name, table.columns, "TO STDOUT", file)
        yield table


def existing_content() -> list[str]:
    """Name what a home has that a new one lacks."""
    kinds = {"simulations": SimulationRecord, "users": User, "groups": Group, "limits": Allowance, "jobs": Job}
    return [name for name, model in kinds.items() if model._default_manager.exists()]


def lock_tables() -> None:
    run(f"LOCK TABLE {_all_tables()}")


def load_tables(reader: BackupReader) -> StateApps:
    """Replace this home's tables with the saved ones, in the shape they had, and return the models of that shape."""
    run(f"DROP TABLE {_all_tables()} CASCADE")
    executor = MigrationExecutor(connection)
    plan = executor.migration_plan(executor.loader.graph.leaf_nodes())
    state = executor.migrate(
        [], [step for step in plan if (step[0].app_label, step[0].name) in reader.manifest.migrations]
    )
    for table in reader.manifest.service:
        run(f"DELETE FROM {connection.ops.quote_name(table.name)}")  # a migration may have put rows there
        with reader.open(table.member) as file:
            copy(table.name, table.columns, "FROM STDIN", file)
        for column, last in table.sequences.items():
            run("SELECT setval(pg_get_serial_sequence(%s, %s), %s)", table.name, column, last)
    return state.apps


def migrate_to_latest() -> None:
    connection.check_constraints()  # a table cannot be altered while checks of its rows are pending
    ContentType.objects.clear_cache()
    call_command("migrate", verbosity=0, interactive=False, skip_checks=True)
    run(f"ANALYZE {_all_tables()}")
