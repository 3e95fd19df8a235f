"""Selects the rows of an excerpt. They are gathered in temporary tables, so none is held in memory."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import pyarrow as pa

from tapservice.adql import compile_query
from tapservice.adql.dialects.postgres.storage import table_sql
from tapservice.adql.names import listed_name
from tapservice.adql.writers.regions import region_test
from tapservice.db.copy_out import stream_batches
from tapservice.metadata import Catalog, Column, DataType, PostgresStorage, Simulation, Table
from tapservice.store.postgres.session import Session, column_list, comma_list, translate_errors
from tapservice.store.protocol import KeyMatch


class PostgresSelection:
    """Implements RowSelection. A table need have no key, so a row is known to be new by failing each earlier test."""

    def __init__(self, simulation: Simulation) -> None:
        self._simulation = simulation
        self._selected: dict[str, str] = {}  # the temporary table, by the name of its source
        self._has_region: set[str] = set()
        self._earlier_tests: dict[str, list[str]] = {}
        self._new_names = (f"pg_temp.excerpt_{number}" for number in itertools.count(1))
        self._session = Session()
        self._session.run("SET work_mem = '64MB'")

    def add_region(self, table: Table) -> int:
        self._has_region.add(table.name)
        with translate_errors(table):
            return self._insert(table, self._by_position(table, inside=True))

    def add_matches(self, table: Table, matches: Sequence[KeyMatch]) -> int:
        with translate_errors(table):
            keys = " UNION ".join(
                f"SELECT DISTINCT {column_list(each.other, each.other_columns)} FROM {self._relation(each.other)}"
                for each in matches
            )
            test = _exists(table, matches[0], self._temporary(keys))
            earlier = self._earlier_tests.setdefault(table.name, [])
            rows = f"{_select_all(table)} WHERE {' AND NOT '.join([test, *earlier])}"
            earlier.append(test)
            if table.name in self._has_region:
                rows = self._by_position(replace(table, storage=PostgresStorage(f"({rows})")), inside=False)
            return self._insert(table, rows)

    def count_dangling(self, table: Table, match: KeyMatch) -> int:
        own, other = self._relation(table), self._relation(match.other)
        for relation, source, names in ((own, table, match.columns), (other, match.other, match.other_columns)):
            self._session.run(f"ANALYZE {relation} ({column_list(source, set(names))})")
        in_whole, in_selection = _exists(table, match, table_sql(match.other)), _exists(table, match, other)
        return self._count(f"SELECT count(*) FROM {own} AS t WHERE NOT {in_selection} AND {in_whole}")

    def batches(self, table: Table) -> Iterator[pa.RecordBatch]:
        with translate_errors(table):
            yield from stream_batches(self._session.connection, f"SELECT * FROM {self._relation(table)}", table.columns)

    def close(self) -> None:
        self._session.close()

    def _relation(self, table: Table) -> str:
        if table.name not in self._selected:
            self._selected[table.name] = self._temporary(f"{_select_all(table)} LIMIT 0")
        return self._selected[table.name]

    def _by_position(self, table: Table, *, inside: bool) -> str:
        """The compiler writes this, so that it is the same test as in users' queries, and as fast."""
        test = region_test(self._simulation, table)
        condition = f"{test} = 1" if inside else f"COALESCE({test}, 0) = 0"
        catalog = Catalog((self._simulation,), (table,))
        return compile_query(f"SELECT * FROM {listed_name(table)} WHERE {condition}", catalog).sql

    def _temporary(self, rows: str) -> str:
        name = next(self._new_names)
        self._session.run(f"CREATE TABLE {name} AS {rows}; ANALYZE {name}")
        return name

    def _insert(self, table: Table, rows: str) -> int:
        insert = f"INSERT INTO {self._relation(table)} {rows} RETURNING 1"
        return self._count(f"WITH added AS ({insert}) SELECT count(*) FROM added")

    def _count(self, sql: str) -> int:
        # As a stream, which Ctrl-C can interrupt.
        [batch] = stream_batches(self._session.connection, sql, [Column("count", DataType.BIGINT)])
        return int(batch[0][0].as_py())


def _select_all(table: Table) -> str:
    return f"SELECT {comma_list(each.sql_name for each in table.columns)} FROM {table_sql(table)} AS t"


def _exists(table: Table, match: KeyMatch, relation: str) -> str:
    own, other = column_list(table, match.columns, "t."), column_list(match.other, match.other_columns, "k.")
    return f"EXISTS (SELECT FROM {relation} AS k WHERE ({other}) = ({own}))"
