"""Estimates how long DuckDB takes for a query. It starts slowly and reads whole row groups, but rows are cheap."""

import math

from tapservice.adql.workload.model import Lookup, Read, Workload
from tapservice.config import get_config
from tapservice.engine.estimates import Cost
from tapservice.store.layout import ROW_GROUP_ROWS

FIRST_BATCH_ROWS = 4 * ROW_GROUP_ROWS

# Seconds, fitted to the same queries as PostgreSQL's.
_START = 0.015
_TABLE = 0.005
_DRIVER = 0.03  # a query that is run ahead, to narrow a table by a join
_READ_VALUE = 4e-9
_HANDED_ROW = 300e-9  # from PostgreSQL
_HANDED_VALUE = 130e-9
_JOINED_ROW = 60e-9
_ROW_BESIDE_RANGES = 600e-9  # to sort it among them, unless they are of a tree's ids
_SHAPE_SEARCH = 5e-6
_ROW_BESIDE_SHAPES = 60e-9  # to find its cell, and the shapes that may hold it
_SAMPLED_ROW = 50e-9
_PAIR = 3e-9
_COMPUTED_VALUE = 6e-9
_SORTED_ROW = 100e-9
_RETURNED_VALUE = 15e-9


def cost(workload: Workload) -> Cost:
    all_pairs = workload.all_pairs + workload.indexed_pairs
    seconds = (
        _START
        + (workload.joined_rows + workload.spared_rows) * _JOINED_ROW
        + sum(each.pairs for each in all_pairs) * _PAIR
        + workload.computed_values * _COMPUTED_VALUE
        + workload.sorted_rows * _SORTED_ROW
        + workload.result_rows * len(workload.query.outputs) * _RETURNED_VALUE
    )
    rows = {read: rows_read(read.at_once, read.lookups) for read in workload.reads}
    for read, count in rows.items():
        columns = len(workload.columns_of(read))
        seconds += _TABLE + _joining(read, count) + read.sampled_rows * read.at_once.share * _SAMPLED_ROW
        if read.table.in_parquet:
            seconds += count * columns * _READ_VALUE
        else:
            # Whether a join narrows the table is known only as the query runs, and a wrong guess hands all of it over.
            count = rows_read(read, [each for each in read.lookups if not each.driver and each.kind != "order"])
            seconds += count * (_HANDED_ROW + columns * _HANDED_VALUE)
    return Cost(seconds if get_config().parquet_folder else math.inf, rows, all_pairs)


def _joining(read: Read, rows: float) -> float:
    """Return the seconds that it takes to narrow a table by a join, and to match its rows if no equality does."""
    if not (joined := [each for each in read.lookups if each.driver]):
        return 0
    if read.is_joined_by_shape:
        return 2 * _DRIVER + rows * _ROW_BESIDE_SHAPES + max(each.searches for each in joined) * _SHAPE_SEARCH
    return _DRIVER + rows * _ROW_BESIDE_RANGES * all(each.kind == "range" and not each.is_clustered for each in joined)


def rows_read(read: Read, lookups: list[Lookup]) -> float:
    total = read.table.row_count
    if not read.table.in_parquet:
        return min([total, *(each.rows for each in lookups)])
    within = total if read.table.tree else read.snapshot_rows  # a tree's snapshots are mixed
    rows = min([within, *(_rows_in_groups(each, within) for each in lookups)])
    return min(rows, rows * read.share + FIRST_BATCH_ROWS)


def _rows_in_groups(lookup: Lookup, total: float) -> float:
    """Each place that is searched costs a row group, and the places fall among the groups at random."""
    if lookup.is_clustered:
        places = lookup.searches
    elif lookup.is_indexed or lookup.kind == "range":  # the ends of a column's range lie in few groups
        places = lookup.rows
    else:
        return total
    return min(total, lookup.rows - total * math.expm1(-places * ROW_GROUP_ROWS / max(total, 1)))
