"""Drops the relations of tables that were dropped or replaced, or whose load has died."""

from collections.abc import Iterable
from contextlib import suppress

from django.db import connection as orm_connection
from psycopg2 import errors

from tapservice.catalog import registry
from tapservice.db import orm
from tapservice.db.connections import DATA_SCHEMA
from tapservice.store.postgres.session import Session, load_of, lock_key
from tapservice.store.protocol import GRACE_SECONDS

_RETIRED = "retired at "


def retire(relation: str) -> None:
    """In the transaction that takes a relation out of the catalogue, ask sweeps to spare it for a while."""
    if now := orm.run("SELECT extract(epoch FROM clock_timestamp()) WHERE to_regclass(%s) IS NOT NULL", relation):
        orm.run(f"COMMENT ON TABLE {relation} IS %s", f"{_RETIRED}{now[0][0]}")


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
