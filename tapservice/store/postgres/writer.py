"""Writes the tables of one load into PostgreSQL, and drops those that were not published."""

import secrets
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import django.db.transaction
import psycopg2.errors

from tapservice import progress
from tapservice.catalog import registry
from tapservice.config import get_config
from tapservice.db import orm
from tapservice.errors import CosmotapError, InputError, UnavailableError
from tapservice.metadata import Partition, PostgresStorage, Table
from tapservice.store import layout
from tapservice.store.postgres import cleanup, indexing, partitions, shards
from tapservice.store.postgres.layout import plan_partitions
from tapservice.store.postgres.session import Session, comma_list, load_of, lock_key, relation_name, translate_errors
from tapservice.store.postgres.tree_statistics import with_tree_statistics
from tapservice.store.protocol import OrderedRows, StagedTable

# Statistics of a whole partitioned table take a sample of every partition, so they wait until it has grown this much.
_GROWTH_BETWEEN_ANALYSES = 1.25


class PostgresWriter:
    """Implements TableWriter. It connects when it is first used."""

    def __init__(self, temporary: bool) -> None:
        self._temporary = temporary
        self._id = secrets.token_hex(8)
        self._relations: list[str] = []
        self._retired: list[str] = []
        self._has_used_shards = False

    @cached_property
    def _session(self) -> Session:
        session = Session()
        session.run("SELECT pg_advisory_lock(%s)", lock_key(self._id))
        return session

    def lock_name(self, simulation: str, name: str) -> None:
        """Wait for other loads of this table, and keep them waiting until this writer is closed."""
        key = lock_key(simulation, name)
        if self._session.value("SELECT pg_try_advisory_lock(%s)", key):
            return
        try:
            with progress.step(f"Waiting for another load of {simulation}.{name}"):
                self._session.wait_for_lock(key)
        except psycopg2.errors.DeadlockDetected:
            raise CosmotapError(
                f"Another load holds {simulation}.{name}, and waits for a table of this one. Let it finish, and "
                "run this again."
            ) from None

    def prepare(self, table: Table, shard_names: Sequence[str]) -> None:
        shards.check_shards(table, shard_names)
        for name in shard_names:
            shards.check_compatible(self._session, name, table)
            self._has_used_shards = True
            shards.register(self._session, name)

    def data_folder(self) -> Path | None:
        if not (config := get_config()).database_url:
            return config.home
        host = self._session.connection.info.host
        if host.startswith("/") or host in ("localhost", "127.0.0.1", "::1"):
            with suppress(psycopg2.errors.InsufficientPrivilege, OSError):
                if (folder := Path(self._session.value("SHOW data_directory"))).is_dir():
                    return folder
        return None

    def write(self, table: Table, rows: OrderedRows, shard_names: Sequence[str]) -> StagedTable:
        if shard_names and not rows.is_grouped_by_snapshot:
            raise InputError(
                f"Shards hold whole snapshots, but {table.qualified_name} is empty, or has rows with no "
                f"{table.roles['snapshot']}. Give every row one, or load the table without shards."
            )
        session, relation = self._session, self._new_relation()
        table = replace(table, storage=PostgresStorage(relation))
        is_large = not self._temporary and table.row_count >= layout.PARTITION_FROM_ROWS
        is_partitioned = (is_large or shard_names) and rows.is_grouped_by_snapshot
        new = [Partition(relation, table.row_count)]
        if is_partitioned:
            new = shards.assign_shards(plan_partitions(rows.snapshot_rows, relation), shard_names)
        with translate_errors(table):
            table = partitions.write(session, table, rows, new, logged=not self._temporary)
            if is_partitioned:
                if not rows.is_copy:
                    indexing.check_across_partitions(session, table, new)
                partitions.create_parent(session, table, new)
            session.run(f"ANALYZE {relation}")
            return self._staged(table if rows.is_copy else with_tree_statistics(session, table), new)

    def can_extend(self, table: Table) -> bool:
        with translate_errors(table):
            return self._session.partitions(table)[0].relation != table.postgres.relation

    def extend(self, table: Table, rows: OrderedRows, shard_names: Sequence[str]) -> StagedTable:
        planned = plan_partitions(rows.snapshot_rows, self._new_relation())
        new = shards.assign_shards(planned, shard_names, table.postgres.remote_partitions)
        with translate_errors(table):
            old = self._session.partitions(table)
            table = partitions.write(self._session, table, rows, new, logged=not self._temporary)
            indexing.check_across_partitions(self._session, table, new, old)
            self._session.run(f"ANALYZE {comma_list(each.relation for each in new)}")
            return self._staged(table, old + new, unattached=new)

    def reindex(self, table: Table) -> StagedTable:
        with translate_errors(table):
            stored = self._session.partitions(table)
            with indexing.reporting_duplicates(self._session, table, stored):
                sharers = [each for each in registry.tables_in(table.postgres.relation) if each.schema != table.schema]
                indexing.rebuild(self._session, table, stored, sharers)
            return self._staged(table, stored)

    def retire(self, table: Table) -> None:
        cleanup.retire(table.postgres.relation)
        self._retired.append(table.postgres.relation)
        self._has_used_shards |= bool(table.shards)

    def check_intact(self) -> None:
        self._session.run("SELECT")

    def close(self) -> None:
        if "_session" not in vars(self):
            return
        with closing(self._session) as session, suppress(psycopg2.Error, django.db.Error, UnavailableError):
            if not self._temporary:
                own = [name for name in cleanup.all_relations(session) if load_of(name) == self._id]
                cleanup.drop_unused(session, own + self._retired)
                if self._has_used_shards:
                    shards.sweep(session)
            elif self._relations:
                session.run(f"SET lock_timeout = '1s'; DROP TABLE IF EXISTS {comma_list(self._relations)}")
            session.run("SELECT pg_advisory_unlock_all()")  # closing frees them too, but a moment later

    def _new_relation(self) -> str:
        self._relations.append(relation_name(self._id, len(self._relations)))
        return self._relations[-1]

    def _staged(self, table: Table, stored: Sequence[Partition], unattached: Sequence[Partition] = ()) -> StagedTable:
        relation = table.postgres.relation

        def refresh_statistics() -> None:
            analysed_rows = self._session.value("SELECT reltuples FROM pg_class WHERE oid = %s::regclass", relation)
            if table.row_count > analysed_rows * _GROWTH_BETWEEN_ANALYSES:
                self._session.run(f"ANALYZE (SKIP_LOCKED) {relation}")

        def prepare_commit() -> None:
            orm.run(f"LOCK TABLE ONLY {relation} IN ACCESS SHARE MODE")  # keeps sweeps away until the commit
            for partition in unattached:
                orm.run(partitions.attach_sql(partition, relation))
            if unattached:
                django.db.transaction.on_commit(refresh_statistics, robust=True)

        return StagedTable(table, relation, self._session.size_of(stored), prepare_commit)
