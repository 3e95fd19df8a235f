"""Narrows a query's scans by what its drivers find, and registers them.

Each step takes away only rows that cannot matter, given what is left of the other scans. So the steps may run in any
order, and any may be left out: their order and their number decide only the cost.
"""

import math
from collections.abc import Callable
from contextlib import closing
from typing import Any, Protocol

import duckdb
import numpy as np
import pyarrow as pa

from tapservice.adql.scans import Driver, LateFilter, Ranking, ReadingPlan, Step
from tapservice.metadata.row_filters import EVERY_ROW, AllOf, InRanges, RowFilter, all_of, any_of, merged

FEWEST_ROWS = 100_000  # a scan of fewer takes no longer than a driver
_LEVERAGE = 4  # a step may handle at most one row for so many of the scan that it narrows
_MOST_BYTES = 64 * 2**20  # of all rows that are kept for one query
_BATCH_ROWS = 32_768
# A step may meet rows that the query itself would not. If the query does meet the fault, it reports it.
_FAULTS = (duckdb.DataError, duckdb.InvalidInputException, duckdb.OutOfMemoryException, OSError, pa.ArrowException)


class Streams(Protocol):
    """The stored rows behind a query's scans, by their names."""

    def row_count(self, name: str, row_filter: RowFilter) -> int:
        """Say how many rows would be read, without reading them."""

    def register(self, name: str, row_filter: RowFilter) -> None:
        """Make the rows readable under the name, any number of times, in the place of any earlier ones."""


def register_scans(connection: duckdb.DuckDBPyConnection, plan: ReadingPlan, streams: Streams) -> None:
    """Make every name readable that the query's SQL reads."""
    _Pruner(connection, plan, streams).run()


class _Pruner:
    def __init__(self, connection: duckdb.DuckDBPyConnection, plan: ReadingPlan, streams: Streams) -> None:
        self._connection, self._plan, self._streams = connection, plan, streams
        self._filters = {name: each.row_filter for name, each in plan.scans.items()}
        self._pending = {driver: name for name, each in plan.scans.items() for driver in each.late.drivers}
        self._rankings = {name: each.ranking for name, each in plan.scans.items() if each.ranking}
        self._found: dict[Driver, RowFilter] = {}
        self._counts: dict[str, int] = {}
        self._registered: set[str] = set()
        self._is_kept: dict[str, bool] = {}  # for each name that was tried: whether its rows are in memory
        self._bytes_left = _MOST_BYTES

    def run(self) -> None:
        self._drive_all(lambda driver: True)
        for name in (*self._plan.stored, *self._plan.scans):
            self._provide(name)

    def _drive_all(self, is_wanted: Callable[[Driver], bool]) -> None:
        while wanted := [*filter(is_wanted, self._pending)]:
            driver = min(wanted, key=lambda each: self._expected_rows(each.step))
            self._drive(self._pending.pop(driver), driver)

    def _count(self, name: str) -> int:
        if name not in self._counts:
            self._counts[name] = self._streams.row_count(name, self._filters[name])
        return self._counts[name]

    def _expected_rows(self, step: Step) -> float:
        """Drivers with few rows come first, since the tables that they narrow may drive others in turn."""

        def of(name: str) -> float:
            if name in self._counts and self._is_kept.get(name):
                return self._counts[name]
            if stored := self._plan.stored.get(name):
                return min(self._expected_rows(stored), FEWEST_ROWS)
            return self._count(name) * (1 if name in self._is_kept else self._plan.scans[name].share)

        return sum(map(of, step.inputs))

    def _drive(self, name: str, driver: Driver) -> None:
        if self._is_kept.get(name) or self._count(name) < FEWEST_ROWS:
            return
        most = self._count(name) // _LEVERAGE
        for each in driver.step.inputs:
            if each in self._plan.stored:
                self._provide(each)
                if not self._is_kept[each]:
                    return  # the query may see other rows
            elif each != name:
                self._keep(each, most)
        if sum(map(self._count, driver.step.inputs)) > most:
            return
        if (rows := self._fetch(driver.step, min(driver.most_rows, most))) is not None:
            self._found[driver] = driver.to_filter([each.to_numpy() for each in rows.columns])
            narrowing = self._plan.scans[name]
            self._narrow(name, all_of([narrowing.row_filter, self._resolved(narrowing.late)]))

    def _resolved(self, part: RowFilter | Driver | LateFilter) -> RowFilter:
        if isinstance(part, LateFilter):
            return (all_of if part.needs_all else any_of)(map(self._resolved, part.parts))
        return self._found.get(part, EVERY_ROW) if isinstance(part, Driver) else part

    def _narrow(self, name: str, row_filter: RowFilter) -> None:
        self._filters[name] = row_filter
        self._counts.pop(name, None)
        self._registered.discard(name)

    def _provide(self, name: str) -> None:
        if ranking := self._rankings.pop(name, None):
            self._rank(name, ranking)
        if name in self._registered:
            return
        if step := self._plan.stored.get(name):
            later = {*[*self._plan.stored][[*self._plan.stored].index(name) :]}
            self._drive_all(lambda each: self._pending[each] in step.inputs and later.isdisjoint(each.step.inputs))
            if not self._hold(name, self._fetch(step, math.inf)):
                self._connection.execute(f"CREATE OR REPLACE TEMP VIEW {name} AS {step.sql}")
        else:
            self._streams.register(name, self._filters[name])
        self._registered.add(name)

    def _keep(self, name: str, most: int) -> None:
        """Read a scan's few rows that matter once, for the drivers and the query alike."""
        narrowing, row_filter = self._plan.scans[name], self._filters[name]
        is_filtered = narrowing.share < 1 or row_filter is not narrowing.row_filter
        is_few = self._count(name) * narrowing.share <= 2 * most
        if name not in self._is_kept and narrowing.own_rows and is_filtered and is_few:
            self._hold(name, self._fetch(narrowing.own_rows, most, _row_test(row_filter)))

    def _hold(self, name: str, rows: pa.Table | None) -> bool:
        self._is_kept[name] = rows is not None
        if rows is not None:
            self._connection.register(name, rows)
            self._counts[name] = len(rows)
            self._bytes_left -= rows.nbytes
        return rows is not None

    def _rank(self, name: str, ranking: Ranking) -> None:
        whole, most = self._filters[name], self._count(name) // _LEVERAGE
        if self._is_kept.get(name) or self._count(name) < FEWEST_ROWS:
            return
        best, tried = whole, 0
        for threshold in ranking.thresholds:
            self._narrow(name, all_of([whole, _reaching(ranking, threshold)]))
            if self._count(name) > most:
                break
            if self._count(name) > tried:
                tried = self._count(name)
                if (rows := self._fetch(ranking.step, ranking.count)) is None:
                    break
                if len(rows) == ranking.count:
                    best = all_of([whole, _reaching(ranking, rows[0][-1].as_py())])
                    break
        self._narrow(name, best)

    def _fetch(self, step: Step, most: float, test: Callable[[pa.RecordBatch], Any] | None = None) -> pa.Table | None:
        """Return a step's rows, or None if it fails or they are too many."""
        for name in step.inputs:
            self._provide(name)
        batches, rows, size = [], 0, 0
        try:
            with closing(self._connection.sql(step.sql).to_arrow_reader(_BATCH_ROWS)) as reader:
                for whole in reader:
                    batches.append(batch := whole.filter(test(whole)) if test else whole)
                    rows, size = rows + len(batch), size + batch.nbytes
                    if rows > most or size > self._bytes_left:
                        return None
                return pa.Table.from_batches(batches, reader.schema)
        except _FAULTS as error:
            if str(error).startswith("INTERRUPT"):  # a reader makes every error an OSError
                raise duckdb.InterruptException(str(error)) from None
            return None


def _reaching(ranking: Ranking, value: int | float) -> InRanges:
    least, greatest = (-(2**63), 2**63 - 1) if isinstance(value, int) else (-math.inf, math.inf)
    return InRanges(ranking.column, *(([value], [greatest]) if ranking.descending else ([least], [value])))


def _row_test(row_filter: RowFilter) -> Callable[[pa.RecordBatch], Any]:
    """Return a function that marks the rows of a batch that may pass a filter."""
    if not isinstance(row_filter, InRanges):
        tests, needs_all = [_row_test(each) for each in row_filter.filters], isinstance(row_filter, AllOf)
        combine = np.logical_and if needs_all else np.logical_or
        return lambda batch: combine.reduce([np.full(len(batch), needs_all), *(test(batch) for test in tests)])
    lows, highs = merged(row_filter)

    def test(batch: pa.RecordBatch) -> Any:
        if row_filter.column not in batch.schema.names:
            return np.ones(len(batch), bool)
        column = batch.column(row_filter.column)
        values, is_null = column.fill_null(0).to_numpy(), column.is_null().to_numpy(zero_copy_only=False)
        is_inside = np.searchsorted(lows, values, "right") > np.searchsorted(highs, values, "left")
        return np.where(is_null, row_filter.or_null, is_inside)

    return test
