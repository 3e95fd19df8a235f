"""Works out which published rows can repeat or be linked with appended ones, so that the others need not be read."""

from bisect import bisect_left, bisect_right
from collections.abc import Collection

import pyarrow as pa

from ingest.batches import integers
from ingest.loader.links import ids_restart
from ingest.source import Source
from tapservice.metadata import Table
from tapservice.metadata.row_filters import AnyOf, InRanges, RowFilter


class RelatedRows:
    def __init__(self, source: Source, published: Table) -> None:
        self._source, self._published = source, published
        # By role and sign, since the -1 or 0 that stands for no link would stretch a range over all earlier ids.
        self._ranges: dict[tuple[str, bool], tuple[int, int]] = {}

    def add(self, batch: pa.RecordBatch) -> None:
        roles = self._source.roles
        for role in () if ids_restart(self._source) else {"id", "descendant", "host"} & roles.keys():
            ids = integers(batch, roles[role])
            for is_positive in (False, True):
                if (part := ids[(ids > 0) == is_positive]).size:
                    ends = [int(part.min()), int(part.max()), *self._ranges.get((role, is_positive), ())]
                    self._ranges[role, is_positive] = min(ends), max(ends)

    def row_filter(self, snapshots: Collection[int]) -> RowFilter:
        """`snapshots` are those of the new rows."""
        has_descendants = "descendant" in self._source.roles
        if ids_restart(self._source):
            old, wanted = self._published.snapshots, set(snapshots)
            for number in snapshots if has_descendants else ():
                wanted.update(old[max(bisect_left(old, number) - 1, 0) : bisect_right(old, number) + 1], old[-1:])
            return self._within("snapshot", [(number, number) for number in wanted])
        own = [ends for (role, _), ends in self._ranges.items() if role == "id"]
        named = self._within("id", list(self._ranges.values()))
        return AnyOf((named, self._within("descendant", own))) if has_descendants else named

    def _within(self, role: str, ranges: list[tuple[int, int]]) -> InRanges:
        column = self._published.column(self._published.roles[role])
        return InRanges(column.sql_name, [low for low, _ in ranges], [high for _, high in ranges])
