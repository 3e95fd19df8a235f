"""Estimates how long PostgreSQL takes for a query. It looks up a row quickly, and handles each one slowly."""

from tapservice.adql.workload.model import Lookup, Read, Workload
from tapservice.engine.estimates import Cost

# Seconds, fitted to queries on a few million rows in memory, on two cores. Scans and the work on their rows use both.
_SCANNED_ROW = 80e-9
_SEARCH = 8e-6
_SHAPE_SEARCH = 15e-6  # with the work of covering the shape
_ROW_IN_JOINED_SHAPE = 1e-6  # with the others in the coarse cells round the shape
_CLUSTERED_ROW = 400e-9
_SCATTERED_ROW = 1e-6
_JOINED_ROW = 250e-9
_SAMPLED_ROW = 30e-9
_PAIR = 50e-9
_COMPUTED_VALUE = 30e-9
_SORTED_ROW = 600e-9
_RETURNED_VALUE = 130e-9


def cost(workload: Workload) -> Cost:
    all_pairs = workload.all_pairs + workload.cell_pairs
    seconds = (
        workload.joined_rows * _JOINED_ROW
        + sum(each.pairs for each in all_pairs) * _PAIR
        + workload.computed_values * _COMPUTED_VALUE
        + workload.sorted_rows * _SORTED_ROW
        + workload.result_rows * len(workload.query.outputs) * _RETURNED_VALUE
    )
    rows = {}
    for read in workload.reads:
        best = best_lookup(read)
        seconds += _seconds(read, best) + read.sampled_rows * read.share * _SAMPLED_ROW
        rows[read] = (best.rows if best else read.table.row_count) * read.share
    return Cost(seconds, rows, all_pairs)


def best_lookup(read: Read) -> Lookup | None:
    """Return the quickest look-up, or None if a scan is quicker. Only an index joins by shapes: nothing is hashed."""
    indexed = [each for each in read.lookups if each.is_indexed]
    options = (
        [each for each in indexed if each.driver and each.kind == "region"]
        if read.is_joined_by_shape
        else [None, *indexed]
    )
    return min(options, key=lambda each: _seconds(read, each))


def _seconds(read: Read, lookup: Lookup | None) -> float:
    if not lookup:
        return read.table.row_count * read.share * _SCANNED_ROW
    search = _SEARCH
    if lookup.kind == "region" and lookup.driver:
        search, row = _SHAPE_SEARCH, _ROW_IN_JOINED_SHAPE
    elif lookup.is_clustered:
        row = _SCANNED_ROW if lookup.kind == "snapshot" else _CLUSTERED_ROW
    else:
        row = _SCATTERED_ROW
    searches = lookup.searches * (1 if read.stops_per_row and lookup.driver else read.share)
    return searches * search + lookup.rows * read.share * row
