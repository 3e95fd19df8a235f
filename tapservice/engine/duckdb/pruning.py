"""Narrows a query's scans by what its drivers find, and registers them.

Each step takes away only rows that cannot matter, given what is left of the other scans. So the steps may run in any
order, and any may be left out: their order and their number decide only the cost.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Protocol

import duckdb
import pyarrow as pa

from tapservice.adql.scans import Driver, Ranking, ReadingPlan, Step
from tapservice.engine.duckdb.row_tests import row_test
from tapservice.metadata.row_filters import EVERY_ROW, InRanges, RowFilter, all_of

_LEVERAGE = 4  # a step may handle at most one row for so many of the scan that it narrows
_ROWS_PER_VALUE = 64  # with more ids than one for so many rows, hardly a row group would be left out
_MOST_BYTES = 64 * 2**20  # of all rows that are kept for one query
_BATCH_ROWS = 32_768


class Streams(Protocol):
    """The stored rows behind a query's scans, by their names."""

    def row_count(self, name: str, row_filter: RowFilter) -> int:
        """Say how many rows would be read, without reading them."""

    def register(self, name: str, row_filter: RowFilter) -> None:
        """Make the rows readable any number of times, as a view or a registered object. The name is free."""


def register_scans(connection: duckdb.DuckDBPyConnection, plan: ReadingPlan, streams: Streams) -> None:
    """Make every name readable that the query's SQL reads."""
    _Pruner(connection, plan, streams).run()


class _Pruner:
    def __init__(self, connection: duckdb.DuckDBPyConnection, plan: ReadingPlan, streams: Streams) -> None:
        self._connection, self._plan, self._streams = connection, plan, streams
        self._filters = {name: each.row_filter for name, each in plan.scans.items()}
        self._pending = {driver: name for name, each in plan.scans.items() for driver in each.late.drivers}
        self._found: dict[Driver, RowFilter] = {}
        self._unranked = {name: each.ranking for name, each in plan.scans.items() if each.ranking}
        self._by_rank: dict[str, RowFilter] = {}
        self._counts: dict[str, int] = {}
        self._registered: set[str] = set()  # the names that give the rows of their latest filters
        self._taken: set[str] = set()
        self._is_kept: dict[str, bool] = {}  # for each name that was tried: whether DuckDB has its rows at hand
        self._bytes_left = _MOST_BYTES

    def run(self) -> None:
        self._drive_all(lambda driver: True)
        for name in (*self._plan.stored, *self._plan.scans):
            self._provide(name)

    def _drive_all(self, is_wanted: Callable[[Driver], bool]) -> None:
        while wanted := [*filter(is_wanted, self._pending)]:
            driver = min(wanted, key=lambda each: self._expected_rows(*each.step.inputs))
            if self._pays(name := self._pending.pop(driver), driver):
                self._drive(name, driver)

    def _stream_filter(self, name: str) -> RowFilter:
        narrowing = self._plan.scans[name]
        return self._filters[name] if narrowing.is_large else narrowing.row_filter

    def _count(self, name: str) -> int:
        if name not in self._counts:
            self._counts[name] = self._streams.row_count(name, self._stream_filter(name))
        return self._counts[name]

    def _expected_rows(self, *names: str) -> float:
        """Drivers with few rows come first, since the tables that they narrow may drive others in turn."""

        def of(name: str) -> float:
            if name in self._plan.stored:
                return self._counts.get(name, 1)
            return self._count(name) * (1 if name in self._is_kept else self._plan.scans[name].share)

        return sum(map(of, names))

    def _pays(self, name: str, driver: Driver) -> bool:
        if self._is_kept.get(name) or name in driver.step.inputs:
            return False
        if self._count(name) >= self._plan.fewest_rows:
            return True
        onward = [target for other, target in self._pending.items() if name in other.step.inputs]
        is_link = any(target not in driver.step.inputs for target in onward)
        return is_link and self._expected_rows(*driver.step.inputs) < self._count(name) + self._plan.fewest_rows / 100

    def _drive(self, name: str, driver: Driver) -> None:
        most = max(self._count(name), self._plan.fewest_rows) // _LEVERAGE
        most_values = max(self._count(name) // _ROWS_PER_VALUE, self._plan.fewest_rows // _LEVERAGE)
        for each in driver.step.inputs:
            if each in self._plan.stored:
                self._provide(each)
            else:
                self._keep(each, most, most_values)
        if sum(self._counts.get(each, math.inf) for each in driver.step.inputs) > most:
            return
        if (rows := self._fetch(driver.step, min(driver.most_rows, most_values))) is not None:
            self._found[driver] = driver.to_filter([each.to_numpy() for each in rows.columns])
            self._narrow(name)

    def _narrow(self, name: str) -> None:
        narrowing = self._plan.scans[name]
        self._filters[name] = all_of([narrowing.late.resolved(self._found), self._by_rank.get(name, EVERY_ROW)])
        if narrowing.is_large and not self._is_kept.get(name):
            self._counts.pop(name, None)
            self._registered.discard(name)

    def _provide(self, name: str) -> None:
        if ranking := self._unranked.pop(name, None):
            self._rank(name, ranking)
        if name in self._registered:
            return
        if name in self._plan.stored:
            self._store(name)
        else:
            self._free(name)
            self._streams.register(name, self._stream_filter(name))
        self._registered.add(name)

    def _free(self, name: str) -> None:
        """DuckDB lets no registered object take the place of a view."""
        if name in self._taken:
            self._connection.unregister(name)
            self._connection.execute(f"DROP VIEW IF EXISTS {name}")
        self._taken.add(name)

    def _store(self, name: str) -> None:
        step, names = self._plan.stored[name], [*self._plan.stored]
        later = set(names[names.index(name) :])
        self._drive_all(lambda each: self._pending[each] in step.inputs and later.isdisjoint(each.step.inputs))
        for each in step.inputs:
            self._provide(each)
        if name in self._is_kept:  # one of those needed it
            return
        with _unless_at_fault():
            [(self._counts[name],)] = self._connection.execute(f"CREATE TEMP TABLE {name} AS {step.sql}").fetchall()
        self._is_kept[name] = name in self._counts
        if not self._is_kept[name]:
            self._connection.execute(f"CREATE TEMP VIEW {name} AS {step.sql}")

    def _keep(self, name: str, most: int, most_values: int) -> None:
        """Read the few rows of a scan that matter once, for the drivers and the query alike."""
        narrowing, count = self._plan.scans[name], self._count(name)
        is_driven = any(each in self._found for each in narrowing.late.drivers)
        is_costly = narrowing.share < 1 and count > min(most, self._plan.fewest_rows)
        is_few = is_driven or count * narrowing.share <= 2 * most
        if narrowing.own_rows and name not in self._is_kept and is_few and (is_driven or is_costly):
            if is_driven:
                rows = self._fetch(narrowing.own_rows, most_values, self._filters[name], count * narrowing.share)
            else:
                rows = self._fetch(narrowing.own_rows, most)
            self._is_kept[name] = rows is not None
            if rows is not None:
                self._free(name)
                self._connection.register(name, rows)
                self._counts[name] = len(rows)
                self._bytes_left -= rows.nbytes

    def _rank(self, name: str, ranking: Ranking) -> None:
        """Look for the first rows among ever more row groups. The last of them limits what the query must read."""
        others = [each for each in ranking.step.inputs if each != name]
        for each in others:  # while they can still see the whole scan
            self._provide(each)
        most, tried = self._count(name) // _LEVERAGE, 0
        best: RowFilter = EVERY_ROW
        others_rows = sum(
            self._counts.get(each, 0) if each in self._plan.stored else self._count(each) for each in others
        )
        if self._is_kept.get(name) or self._count(name) < self._plan.fewest_rows or others_rows > most:
            return
        for threshold in ranking.thresholds:
            self._by_rank[name] = _reaching(ranking, threshold)
            self._narrow(name)
            if self._count(name) > most:
                break
            if self._count(name) > max(2 * tried, ranking.count):
                tried = self._count(name)
                if (rows := self._fetch(ranking.step, ranking.count)) is None:
                    break
                if len(rows) == ranking.count:
                    best = _reaching(ranking, rows[0][-1].as_py())
                    if (rows[0][-1].as_py() >= threshold) == ranking.descending:
                        break
        self._by_rank[name] = best
        self._narrow(name)

    def _fetch(self, step: Step, most: float, wanted: RowFilter = EVERY_ROW, total: float = 0) -> pa.Table | None:
        """Return those of a step's rows that are wanted, or None if it fails or they are too many.

        If it is expected to give a `total` of rows, its first ones already tell whether too many are wanted.
        """
        for name in step.inputs:
            self._provide(name)
        if not all(self._is_kept[name] for name in step.inputs if name in self._plan.stored):
            return None  # the query may see other rows
        test, batches, seen, rows, size = row_test(wanted), [], 0, 0, 0
        with _unless_at_fault(), closing(self._connection.sql(step.sql).to_arrow_reader(_BATCH_ROWS)) as reader:
            for whole in reader:
                batches.append(batch := whole if wanted == EVERY_ROW else whole.filter(test(whole)))
                seen, rows, size = seen + len(whole), rows + len(batch), size + batch.nbytes
                is_hopeless = seen >= 4 * _BATCH_ROWS and rows / seen * total > 2 * most
                if rows > most or size > self._bytes_left or is_hopeless:
                    return None
            return pa.Table.from_batches(batches, reader.schema)
        return None


@contextmanager
def _unless_at_fault() -> Iterator[None]:
    """A step may meet rows that the query itself would not. If the query does meet the fault, it reports it."""
    try:
        yield
    except (duckdb.DataError, duckdb.InvalidInputException, duckdb.OutOfMemoryException, OSError) as error:
        if str(error).startswith("INTERRUPT"):  # a reader makes every error an OSError
            raise duckdb.InterruptException(str(error)) from None


def _reaching(ranking: Ranking, value: int | float) -> InRanges:
    least, greatest = (-(2**63), 2**63 - 1) if isinstance(value, int) else (-math.inf, math.inf)
    return InRanges(ranking.column, *(([value], [greatest]) if ranking.descending else ([least], [value])))
