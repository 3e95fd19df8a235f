"""Removing tables: on request, when they have been replaced, and when their load has died."""

import difflib
from collections.abc import Iterable
from contextlib import closing, suppress

from django.db import connection as orm_connection
from django.db import transaction
from psycopg2 import errors

from tapservice.catalog import registry
from tapservice.catalog.models import SimulationRecord, TableRecord
from tapservice.db.connections import DATA_SCHEMA
from tapservice.errors import CosmotapError
from tapservice.metadata import Table
from tapservice.store.boxes import settle_dispute
from tapservice.store.postgres import shards
from tapservice.store.postgres.session import Session, load_of, lock_key

# A query may have read the catalogue, and still be fetching its uploads when its table is replaced.
GRACE_SECONDS = 120
_RETIRED = "retired at "


def retire(relation: str) -> None:
    """In the transaction that takes a relation out of the catalogue, ask sweeps to spare it for a while."""
    with orm_connection.cursor() as cursor:
        cursor.execute("SELECT extract(epoch FROM clock_timestamp()) WHERE to_regclass(%s) IS NOT NULL", [relation])
        if now := cursor.fetchone():
            cursor.execute(f"COMMENT ON TABLE {relation} IS %s", [f"{_RETIRED}{now[0]}"])


def sweep(grace_seconds: float = GRACE_SECONDS) -> list[str]:
    """Drop each relation that is not published, not being loaded and not being read, and return their names."""
    with closing(Session()) as session:
        return drop_unused(session, all_relations(session), grace_seconds) + shards.sweep(session)


def all_relations(session: Session) -> list[str]:
    sql = """SELECT oid::regclass::text FROM pg_class
        WHERE relnamespace = %s::regnamespace AND relkind IN ('r', 'p', 'f') AND NOT relispartition"""
    return [name for (name,) in session.run(sql, DATA_SCHEMA)]


def drop_unused(session: Session, relations: Iterable[str], grace_seconds: float = GRACE_SECONDS) -> list[str]:
    dropped = []
    for relation in sorted(set(relations) - registry.relations_in_use()):
        with suppress(errors.LockNotAvailable, errors.UndefinedTable), session.transaction():
            if not session.value("SELECT pg_try_advisory_xact_lock(%s)", lock_key(load_of(relation))):
                continue
            if _is_spared(session, relation, grace_seconds):  # asked early too, since the lock holds up readers
                continue
            # A foreign table that is no partition takes no lock, but only its own load could have published it.
            is_foreign = session.value("SELECT relkind = 'f' FROM pg_class WHERE oid = %s::regclass", relation)
            if not is_foreign:
                session.run(f"LOCK TABLE {relation} NOWAIT")
            # With the lock, nobody can publish it any more.
            if relation not in registry.relations_in_use() and not _is_spared(session, relation, grace_seconds):
                session.run(f"DROP {'FOREIGN TABLE' if is_foreign else 'TABLE'} {relation}")
                dropped.append(relation)
    return dropped


def _is_spared(session: Session, relation: str, grace_seconds: float) -> bool:
    sql = """SELECT relispartition, obj_description(oid, 'pg_class'), extract(epoch FROM clock_timestamp())::float8
        FROM pg_class WHERE oid = %s::regclass"""
    [(attached, comment, now)] = session.run(sql, relation)
    if attached or not (comment or "").startswith(_RETIRED):
        return bool(attached)
    return now < float(comment.removeprefix(_RETIRED)) + grace_seconds and _others_are_connected(session)


def _others_are_connected(session: Session) -> bool:
    own = [session.connection.info.backend_pid, orm_connection.connection.info.backend_pid]
    sql = "SELECT 1 FROM pg_stat_activity WHERE datname = current_database() AND usesysid > 0 AND pid <> ALL(%s)"
    return bool(session.run(sql, own))


def drop(simulation: str, table: str | None = None) -> tuple[Table, ...]:
    """Remove a table or a whole simulation. What a query is still reading is left to a later sweep."""
    with transaction.atomic():
        registry.lock()
        _check_exists(simulation, table)
        removed = tuple(registry.remove(simulation, table))
        settle_dispute(simulation)
    with closing(Session()) as session:
        drop_unused(session, [each.postgres.relation for each in removed])
        if any(each.shards for each in removed):
            shards.sweep(session)
    return removed


def _check_exists(simulation: str, table: str | None) -> None:
    if registry.table_record(simulation, table) if table is not None else registry.simulation_record(simulation):
        return
    if table is None:
        wanted, names = simulation, list(SimulationRecord.objects.values_list("name", flat=True))
    else:
        records = TableRecord.objects.filter(simulation__isnull=False)
        if (within := records.filter(simulation__name__iexact=simulation)).exists():
            records = within
        pairs = records.values_list("simulation__name", "name")
        wanted, names = f"{simulation}.{table}", [".".join(pair) for pair in pairs]
    spellings = {name.lower(): name for name in names}
    nearest = difflib.get_close_matches(wanted.lower(), spellings, n=1)
    hint = f"Did you mean {spellings[nearest[0]]}?" if nearest else "`cosmotap tables` lists what is."
    raise CosmotapError(f"{wanted} is not stored, so nothing was dropped. {hint}")
