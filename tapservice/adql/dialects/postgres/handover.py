"""Writes the SQL that reads a scan's rows from PostgreSQL, for another engine."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from tapservice.adql.dialects.postgres.storage import table_sql
from tapservice.adql.scans import Scan
from tapservice.metadata import KEY_COLUMN, DataType
from tapservice.metadata.row_filters import AllOf, AnyOf, InRanges, RowFilter, columns_in, merged
from tapservice.space.sky import SKY_BITS

_MOST_LISTED = 32  # ranges under OR. Planning takes the square of their number, so more are looked up one by one.


class _Key(NamedTuple):
    type: DataType
    is_indexed: bool
    least: float = 0
    greatest: float = 0


@dataclass(frozen=True)
class HandOver:
    """What is needed of a scan to read it with any filter. Unlike the scan, it is small enough to be pickled."""

    relation: str
    columns: tuple[str, ...]
    limit: int | None
    rows: int
    keys: Mapping[str, _Key]  # the columns that a filter may name
    snapshot: str = ""  # the column with which the indexes on positions and on ids may begin
    snapshots: tuple[int, ...] = ()  # all its values, unless it has NULLs

    @classmethod
    def of(cls, scan: Scan) -> Self:
        table = scan.table
        indexed = {KEY_COLUMN, *table.primary_key}
        keys = {table.sky_key: _Key(DataType.BIGINT, True, 0, 8**SKY_BITS)} if table.sky_key else {}
        for each in table.columns:
            extent = (each.distribution.minimum, each.distribution.maximum) if each.distribution else ()
            keys[each.sql_name] = _Key(each.type, each.indexed or each.name in indexed, *extent)
        if not scan.is_narrowed_late:
            keys = {name: keys[name] for name in columns_in(scan.row_filter)}
        snapshot = table.role("snapshot")
        is_known = snapshot and snapshot.distribution and not snapshot.distribution.nulls
        times = (snapshot.sql_name, table.snapshots) if snapshot and is_known else ("", ())
        names = tuple(each.sql_name for each in scan.columns)
        return cls(table_sql(table), names, scan.limit, table.row_count, keys, *times)

    def sql(self, row_filter: RowFilter) -> str:
        """Return the query for at least the rows that pass a filter."""
        parts = list(row_filter.filters) if isinstance(row_filter, AllOf) else [row_filter]
        keyed = [each for each in parts if isinstance(each, InRanges) and self.keys[each.column].is_indexed]
        walked = next((each for each in keyed if self._needs_walk(each)), None)
        tests = [self._test(each) for each in parts if each is not walked]
        named = columns_in(row_filter)
        if self.snapshots and self.snapshot not in named and any(self.keys[name].is_indexed for name in named):
            tests.append(f"{self.snapshot} = ANY ({_array(self.snapshots, DataType.BIGINT)})")
        rows = f"SELECT {', '.join(self.columns)} FROM {self.relation} AS stored"
        if walked:
            type = self._bound_type(walked.column)
            lows, highs = (_array(ends, type) for ends in merged(walked))
            found = f"{rows} WHERE {' AND '.join([f'{walked.column} BETWEEN ranges.low AND ranges.high', *tests])}"
            rows = f"SELECT found.* FROM unnest({lows}, {highs}) AS ranges (low, high), LATERAL ({found} OFFSET 0) AS found"  # noqa: E501
        elif tests:
            rows += f" WHERE {' AND '.join(tests)}"
        return rows if self.limit is None else f"{rows} LIMIT {self.limit}"

    def row_count(self, row_filter: RowFilter) -> int:
        """Estimate the rows that pass a filter, as if each column's values were spread evenly."""
        return min(math.ceil(self.rows * self._share(row_filter)), self.rows if self.limit is None else self.limit)

    def _share(self, row_filter: RowFilter) -> float:
        if not isinstance(row_filter, InRanges):
            shares = map(self._share, row_filter.filters)
            return math.prod(shares) if isinstance(row_filter, AllOf) else min(sum(shares), 1)
        lows, highs = merged(row_filter)
        key = self.keys[row_filter.column]
        lows, highs = (ends.astype(float).clip(key.least, key.greatest) for ends in (lows, highs))
        return 1 if row_filter.or_null else min(float((highs - lows + 1).sum()) / (key.greatest - key.least + 1), 1)

    def _needs_walk(self, ranges: InRanges) -> bool:
        if ranges.or_null or len(ranges.lows) <= _MOST_LISTED:
            return False
        lows, highs = merged(ranges)
        return (lows < highs).sum() > _MOST_LISTED

    def _test(self, row_filter: RowFilter) -> str:
        if isinstance(row_filter, AllOf):
            return f"({' AND '.join(map(self._test, row_filter.filters)) or 'TRUE'})"
        if isinstance(row_filter, AnyOf):
            return f"({' OR '.join(map(self._test, row_filter.filters)) or 'FALSE'})"
        column, type = row_filter.column, self._bound_type(row_filter.column)
        lows, highs = merged(row_filter)
        is_point = lows == highs
        tests = [f"{column} IS NULL"] * row_filter.or_null
        if is_point.any():
            points = lows[is_point]
            tests.append(
                f"{column} = ANY ({_array(points, type)})" if points[1:].size else f"{column} = '{points[0]}'::{type}"
            )
        wide = InRanges(column, lows[~is_point], highs[~is_point])
        for low, high in zip(*merged(wide, _MOST_LISTED), strict=True):
            tests.append(f"{column} BETWEEN '{low}'::{type} AND '{high}'::{type}")
        return f"({' OR '.join(tests) or 'FALSE'})"

    def _bound_type(self, column: str) -> DataType:
        """PostgreSQL's indexes compare a narrower type with the widest of its family."""
        return DataType.BIGINT if self.keys[column].type.is_integer else DataType.DOUBLE


def _array(values: Sequence[Any], type: DataType) -> str:
    return f"'{{{','.join(map(str, values))}}}'::{type}[]"
