"""Builds the indexes of a part. An index lists, in order, each value of a column with the row groups that hold it."""

from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from tapservice.config import get_config
from tapservice.metadata import Column, DataType, Table
from tapservice.sorting import IntegerSorter, Sorter
from tapservice.store import layout
from tapservice.store.parquet.decoding import GroupList
from tapservice.store.parquet.encoding import FileSetWriter, row_groups
from tapservice.store.parquet.manifest import FileSet
from tapservice.store.trees import integer_columns
from tapservice.utils.pipelines import read_ahead

_COLUMNS = (Column("value", DataType.BIGINT, sql_name="value"), Column("group", DataType.INTEGER, sql_name="group"))
_NAMES = [each.name for each in _COLUMNS]
_BATCH_ROWS = 1 << 17


def wanted_indexes(table: Table) -> dict[str, bool]:
    """Return the `sql_name` of each column to be indexed, and whether its look-ups always name a snapshot too."""
    integers = integer_columns(table) | {layout.SKY_KEY.name: layout.SKY_KEY}
    snapshot = table.roles.get("snapshot")
    wanted: dict[str, bool] = {}
    for index in layout.planned_indexes(table):
        name = next((each for each in index if each != snapshot), index[0])
        is_within = index[0] == snapshot != name or name == layout.SKY_KEY.name
        for each in {name, table.roles.get("id", name)} & {*index} & integers.keys():
            wanted[integers[each].sql_name] = wanted.get(integers[each].sql_name, True) and is_within
    return wanted


def needed_indexes(table: Table, groups: GroupList) -> list[str]:
    """Return those of the wanted indexes that would find a value better than the ranges of these row groups do."""
    snapshot, wanted = table.role("snapshot"), wanted_indexes(table)
    return [name for name, within in wanted.items() if not _is_in_order(groups, name, snapshot if within else None)]


def with_true_flags(table: Table) -> Table:
    """Only integers are indexed here."""
    served = {*wanted_indexes(table)}
    if (snapshot := table.role("snapshot")) and not table.tree:
        served.add(snapshot.sql_name)
    columns = tuple(replace(each, indexed=each.indexed and each.sql_name in served) for each in table.columns)
    return replace(table, columns=columns)


def _is_in_order(groups: GroupList, name: str, within: Column | None) -> bool:
    """Whether the ranges of the row groups follow each other, anew for each value of `within`, and so find a value."""
    lows, highs, _ = groups.bounds(name)
    falls = lows[1:] < highs[:-1]
    if within and _is_in_order(groups, within.sql_name, None):
        snapshots = groups.bounds(within.sql_name)
        falls &= snapshots.lows[:-1] == snapshots.highs[1:]
    return not falls.any()


def build_index(groups: GroupList, name: str, folder: Path) -> tuple[FileSet, bool]:
    """Write the index of a column, and return it with whether any value is in more than one row."""
    has_repeats = False

    def entries() -> Generator[pa.RecordBatch, None, None]:
        nonlocal has_repeats
        last = None
        for values, numbers in _sorted_pairs(groups, name):
            repeats = values[1:] == values[:-1]
            has_repeats |= bool(values[0] == last or repeats.any())
            last = values[-1]
            if has_repeats:
                is_new = np.append(True, ~repeats | (numbers[1:] != numbers[:-1]))
                values, numbers = values[is_new], numbers[is_new]
            yield pa.record_batch([values, numbers], _NAMES)

    with closing(entries()) as batches, read_ahead(batches) as made:
        files = FileSetWriter(folder, f"_index.{name}.{{:05}}", _COLUMNS).write(row_groups(made))
    return files, has_repeats


def _pairs(groups: GroupList, name: str) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the values other than NULL, and the numbers of their row groups."""
    ends, first, done = np.cumsum(groups.row_counts), 0, 0
    for batch in groups.read([name]):
        done += batch.num_rows
        after = int(ends.searchsorted(done, "right"))
        numbers = np.repeat(np.arange(first, after, dtype=np.int32), groups.row_counts[first:after])
        first, values = after, batch.column(0)
        if values.null_count:
            values, numbers = values.drop_null(), numbers[values.is_valid().to_numpy(zero_copy_only=False)]
        yield values.to_numpy().astype(np.int64, copy=False), numbers


def _sorted_pairs(groups: GroupList, name: str) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    config, bounds = get_config(), groups.bounds(name)
    memory, spill = config.memory_mb * 2**20, config.folder("spill")
    low, bits = int(bounds.lows.min()), len(groups).bit_length()
    if (int(bounds.highs.max()) - low).bit_length() + bits > 63:
        with closing(Sorter(["value"], memory, spill)) as sorter:
            for pair in _pairs(groups, name):
                sorter.add(pa.record_batch(list(pair), _NAMES))
            yield from ((batch["value"].to_numpy(), batch["group"].to_numpy()) for batch in sorter.batches())
        return
    with closing(IntegerSorter(memory, spill)) as packed:
        for values, numbers in _pairs(groups, name):
            packed.add((values - low) << bits | numbers)
        for words in packed.arrays():
            for some in np.split(words, range(_BATCH_ROWS, len(words), _BATCH_ROWS)):
                yield (some >> bits) + low, (some & (1 << bits) - 1).astype(np.int32)
