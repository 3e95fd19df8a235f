"""Estimates how long PostgreSQL takes for a query. It looks up a row quickly, and handles each one slowly."""

from tapservice.adql.workload.model import Lookup, Read, Workload
from tapservice.engine.estimates import Cost

# Seconds, measured on two cores with the tables in memory. Scans and the work on their rows use both.
_SCANNED_ROW = 50e-9
_SEARCH = 3e-6
_REGION_SEARCH = 25e-6  # with its part of the cover, which a join computes for each row
_CLUSTERED_ROW = 200e-9
_SCATTERED_ROW = 800e-9
_JOINED_ROW = 150e-9
_PAIR = 50e-9
_COMPUTED_VALUE = 20e-9
_SORTED_ROW = 400e-9
_RETURNED_VALUE = 70e-9


def cost(workload: Workload) -> Cost:
    seconds = (
        workload.joined_rows * _JOINED_ROW
        + sum(each.pairs for each in workload.all_pairs) * _PAIR
        + workload.computed_values * _COMPUTED_VALUE
        + workload.sorted_rows * _SORTED_ROW
        + workload.result_rows * len(workload.query.outputs) * _RETURNED_VALUE
    )
    rows = {}
    for read in workload.reads:
        best = best_lookup(read, read.lookups)
        seconds += _seconds(read, best)
        rows[read] = (best.rows if best else read.table.row_count) * read.share
    return Cost(seconds, rows)


def best_lookup(read: Read, lookups: list[Lookup]) -> Lookup | None:
    """Return the quickest of these look-ups, or None if a scan is quicker."""
    return min([None, *(each for each in lookups if each.is_indexed)], key=lambda each: _seconds(read, each))


def _seconds(read: Read, lookup: Lookup | None) -> float:
    if not lookup:
        return read.table.row_count * read.share * _SCANNED_ROW
    search = _REGION_SEARCH if lookup.kind == "region" and lookup.driver else _SEARCH
    row = _SCATTERED_ROW if not lookup.is_clustered else _SCANNED_ROW if lookup.kind == "snapshot" else _CLUSTERED_ROW
    return (lookup.searches * search + lookup.rows * row) * read.share
