"""Finding an excerpt's rows. They gather in temporary tables of the database, so none is held in memory."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import pyarrow as pa

from ingest.excerpt.planning import Cut, Link
from tapservice.adql import compile_query
from tapservice.catalog.listing import listed_name
from tapservice.catalog.regions import is_placed, region_test
from tapservice.db.copy_out import stream_batches
from tapservice.metadata import Catalog, Column, DataType, PostgresStorage, Simulation, Table
from tapservice.store.postgres.session import Session, listed


@dataclass(frozen=True)
class Counts:
    """A table's kept rows, each under the first reason that keeps it."""

    inside: int = 0
    linked: int = 0
    in_trees: int = 0


class Selection:
    """The rows kept so far of the tables of `simulation`, whose region says where to cut."""

    def __init__(self, session: Session, simulation: Simulation) -> None:
        self._session = session
        self._simulation = simulation
        self._kept: dict[str, str] = {}
        self._made = 0
        session.run("SET work_mem = '64MB'")

    def add(self, cut: Cut) -> Counts:
        table = cut.table
        columns = _sql_names(table, [each.name for each in table.columns])
        kept = self._kept[table.name] = self._temporary(f"SELECT {columns} FROM {table.postgres.relation} AS t LIMIT 0")
        inside = self._insert(kept, self._by_position(table, inside=True)) if is_placed(table) else 0
        earlier: list[str] = []

        def add_matches(links: Sequence[Link]) -> int:
            # A table need have no key, so a row is known to be new by failing each earlier test.
            keys = " UNION ".join(
                f"SELECT DISTINCT {_sql_names(each.other, each.other_columns)} FROM {self._kept[each.other.name]}"
                for each in links
            )
            own = _sql_names(table, links[0].columns, "t.")
            theirs = _sql_names(links[0].other, links[0].other_columns, "k.")
            test = f"EXISTS (SELECT FROM {self._temporary(keys)} AS k WHERE ({theirs}) = ({own}))"
            conditions = " AND ".join([test, *(f"NOT {each}" for each in earlier)])
            earlier.append(test)
            rows = f"SELECT {columns} FROM {table.postgres.relation} AS t WHERE {conditions}"
            if is_placed(table):
                rows = self._by_position(replace(table, storage=PostgresStorage(f"({rows})")), inside=False)
            return self._insert(kept, rows)

        linked = sum(
            add_matches([link for link in cut.links if link.columns == names])
            for names in dict.fromkeys(link.columns for link in cut.links)
        )
        in_trees = add_matches([Link((table.tree.root,), table, (table.tree.root,))]) if table.tree else 0
        self._session.run(f"ANALYZE {kept}")
        return Counts(inside, linked, in_trees)

    def batches(self, table: Table) -> Iterator[pa.RecordBatch]:
        return stream_batches(self._session.connection, f"SELECT * FROM {self._kept[table.name]}", table.columns)

    def leading_out(self, table: Table, link: Link) -> int:
        """Count the kept rows whose link names a row that the whole has and the excerpt lacks."""
        own, theirs = _sql_names(table, link.columns, "t."), _sql_names(link.other, link.other_columns, "k.")
        in_whole, in_excerpt = (
            f"EXISTS (SELECT FROM {relation} AS k WHERE ({theirs}) = ({own}))"
            for relation in (link.other.postgres.relation, self._kept[link.other.name])
        )
        return self._count(f"SELECT count(*) FROM {self._kept[table.name]} AS t WHERE NOT {in_excerpt} AND {in_whole}")

    def _by_position(self, table: Table, *, inside: bool) -> str:
        """The compiler writes this, so that it is the very test of users' queries, and as fast."""
        test = region_test(self._simulation, table)
        condition = f"{test} = 1" if inside else f"COALESCE({test}, 0) = 0"
        catalog = Catalog((self._simulation,), (table,))
        return compile_query(f"SELECT * FROM {listed_name(table)} WHERE {condition}", catalog).sql

    def _temporary(self, rows: str) -> str:
        self._made += 1
        name = f"pg_temp.excerpt_{self._made}"
        self._session.run(f"CREATE TABLE {name} AS {rows}; ANALYZE {name}")
        return name

    def _insert(self, kept: str, rows: str) -> int:
        return self._count(f"WITH added AS (INSERT INTO {kept} {rows} RETURNING 1) SELECT count(*) FROM added")

    def _count(self, sql: str) -> int:
        # As a stream, which Ctrl-C can break into.
        [batch] = stream_batches(self._session.connection, sql, [Column("count", DataType.BIGINT)])
        return int(batch[0][0].as_py())


def _sql_names(table: Table, names: Sequence[str], alias: str = "") -> str:
    return listed([alias + table.column(name).sql_name for name in names])
