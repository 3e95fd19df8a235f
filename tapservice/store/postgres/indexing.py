"""Builds indexes, and checks that the primary key is unique."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress

from psycopg2.errors import LockNotAvailable, UniqueViolation

from tapservice.metadata import Partition, Table
from tapservice.store import layout
from tapservice.store.draft import DuplicateKeyError
from tapservice.store.postgres.session import Session, StatementPool, by_shard, column_list, lock_key, unqualified


def index_statements(table: Table, partition: str) -> dict[str, str]:
    """Return, by name, the SQL that builds each of the table's indexes on one partition if it is missing."""
    statements = {}
    for index in layout.planned_indexes(table):
        kind = "UNIQUE INDEX" if index == table.primary_key else "INDEX"
        columns = column_list(table, index)
        name = f"{unqualified(partition)}_i{lock_key(kind, columns) % 16**10:010x}"
        # The rows never change, so the pages can be full.
        statements[name] = f"CREATE {kind} IF NOT EXISTS {name} ON {partition} ({columns}) WITH (fillfactor = 100)"
    return statements


def rebuild(session: Session, table: Table, partitions: Sequence[Partition], sharers: Sequence[Table]) -> None:
    """Give the partitions the table's indexes. Others are dropped, unless a sharer has them or a query is reading."""
    listing = "SELECT indexrelid::regclass::text FROM pg_index WHERE indrelid = ANY(%s::regclass[])"
    for shard, names in by_shard(partitions).items():
        wanted = {index: sql for name in names for index, sql in index_statements(table, name).items()}
        present = {unqualified(index): index for (index,) in session.on(shard).run(listing, names)}
        with closing(StatementPool()) as pool:
            for build in [pool.submit(sql, shard) for index, sql in wanted.items() if index not in present]:
                build.result()
        kept = {index for each in sharers for name in names for index in index_statements(each, name)}
        for index in present.keys() - wanted.keys() - kept:
            with suppress(LockNotAvailable):
                session.on(shard).run(f"SET LOCAL lock_timeout = '50ms'; DROP INDEX {present[index]}")


@contextmanager
def reporting_duplicates(session: Session, table: Table, partitions: Sequence[Partition]) -> Iterator[None]:
    """Turn the failure of a unique index into an error that gives the repeated key."""
    try:
        yield
    except UniqueViolation as error:
        for partition in partitions:
            if unqualified(partition.relation) == error.diag.table_name:
                _refuse_duplicate(session.on(partition.shard), table, [partition.relation])
        raise


def check_across_partitions(
    session: Session, table: Table, new: Sequence[Partition], old: Sequence[Partition] = ()
) -> None:
    """Check that no key of the `new` partitions is in another one. Within each, its own index has done so."""
    if not table.primary_key or table.roles["snapshot"] in table.primary_key:
        return
    names = [each.relation for each in (*old, *new)]
    if not layout.is_number(key := table.column(table.primary_key[0])):
        return _refuse_duplicate(session, table, names)
    # Ids usually rise with the snapshot, and then the ends of the indexes settle it.
    ranges = {name: session.run(f"SELECT min({key.sql_name}), max({key.sql_name}) FROM {name}")[0] for name in names}
    overlapping = {
        name
        for one in names[len(old) :]
        for other, (low, high) in ranges.items()
        if one != other and low <= ranges[one][1] and ranges[one][0] <= high
        for name in (one, other)
    }
    if overlapping:
        _refuse_duplicate(session, table, sorted(overlapping))


def _refuse_duplicate(session: Session, table: Table, partitions: Sequence[str]) -> None:
    key = column_list(table, table.primary_key)
    rows = " UNION ALL ".join(f"SELECT {key} FROM {partition}" for partition in partitions)
    sql = f"SELECT {key} FROM ({rows}) AS partitions GROUP BY {key} HAVING count(*) > 1 ORDER BY {key} LIMIT 1"
    if found := session.run(sql):
        raise DuplicateKeyError(table, found[0]) from None
