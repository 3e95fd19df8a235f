"""Indexes, and the uniqueness of the primary key."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from psycopg2.errors import LockNotAvailable, UniqueViolation

from tapservice.metadata import Partition, Table
from tapservice.store import layout
from tapservice.store.draft import DuplicateKeyError
from tapservice.store.postgres.session import Session, Workers, by_shard, listed, lock_key, unqualified


def _sql_names(table: Table, names: Sequence[str]) -> list[str]:
    return [table.sky_key if name == layout.SKY_KEY.name else table.column(name).sql_name for name in names]


def index_statements(table: Table, leaf: str) -> dict[str, str]:
    """Return, by the index's name, the SQL that builds each of the table's indexes on one leaf if it is missing."""
    statements = {}
    for index in layout.planned_indexes(table):
        kind = "UNIQUE INDEX" if index == table.primary_key else "INDEX"
        columns = listed(_sql_names(table, index))
        name = f"{unqualified(leaf)}_i{lock_key(kind, columns) % 16**10:010x}"
        # The rows never change, so the pages can be full.
        statements[name] = f"CREATE {kind} IF NOT EXISTS {name} ON {leaf} ({columns}) WITH (fillfactor = 100)"
    return statements


def rebuild(session: Session, table: Table, leaves: Sequence[Partition]) -> None:
    """Give the leaves the table's indexes. Others are dropped, unless a query is reading the table."""
    for shard, names in by_shard(leaves).items():
        _rebuild_on(session.on(shard), shard, table, names)


def _rebuild_on(session: Session, shard: str, table: Table, leaves: list[str]) -> None:
    wanted = {name: sql for leaf in leaves for name, sql in index_statements(table, leaf).items()}
    sql = "SELECT indexrelid::regclass::text FROM pg_index WHERE indrelid = ANY(%s::regclass[])"
    present = {unqualified(index): index for (index,) in session.run(sql, leaves)}
    with Workers() as workers:
        for build in [workers.submit(sql, shard) for name, sql in wanted.items() if name not in present]:
            build.result()
    for name in present.keys() - wanted.keys():
        with suppress(LockNotAvailable), session.transaction():
            session.run(f"SET LOCAL lock_timeout = '50ms'; DROP INDEX {present[name]}")


@contextmanager
def naming_duplicates(session: Session, table: Table, leaves: Sequence[Partition]) -> Iterator[None]:
    """Turn the failure of a unique index into an error that gives the repeated key."""
    try:
        yield
    except UniqueViolation as error:
        for leaf in leaves:
            if unqualified(leaf.relation) == error.diag.table_name:
                _refuse_duplicate(session.on(leaf.shard), table, [leaf.relation])
        raise


def check_across_partitions(session: Session, table: Table, new: list[str], old: Sequence[str] = ()) -> None:
    """See that no key of the `new` leaves is in another leaf. Each leaf's own index has checked it within."""
    if not table.primary_key or table.roles["snapshot"] in table.primary_key:
        return
    first = table.column(table.primary_key[0])
    if not layout.is_number(first):
        return _refuse_duplicate(session, table, [*old, *new])
    # Ids usually rise with the snapshot, and then the ends of the indexes settle it.
    ranges = {
        leaf: session.run(f"SELECT min({first.sql_name}), max({first.sql_name}) FROM {leaf}")[0]
        for leaf in (*old, *new)
    }
    overlapping = {
        leaf
        for one in new
        for other, (low, high) in ranges.items()
        if one != other and low <= ranges[one][1] and ranges[one][0] <= high
        for leaf in (one, other)
    }
    if overlapping:
        _refuse_duplicate(session, table, sorted(overlapping))


def _refuse_duplicate(session: Session, table: Table, leaves: Sequence[str]) -> None:
    key = listed(_sql_names(table, table.primary_key))
    rows = " UNION ALL ".join(f"SELECT {key} FROM {leaf}" for leaf in leaves)
    sql = f"SELECT {key} FROM ({rows}) AS leaves GROUP BY {key} HAVING count(*) > 1 ORDER BY {key} LIMIT 1"
    if found := session.run(sql):
        raise DuplicateKeyError(table, found[0]) from None
