"""Says in users' words how DuckDB would be given each table of a query. It reads the files' manifests, and no rows."""

from dataclasses import replace

from tapservice.adql import CompiledQuery
from tapservice.adql.names import listing
from tapservice.adql.scans import FEWEST_ROWS, Scan
from tapservice.adql.workload.model import Read, Workload
from tapservice.engine.duckdb.costs import FIRST_BATCH_ROWS, rows_read
from tapservice.engine.estimates import PlannedRead, until_enough, value_bytes
from tapservice.metadata import KEY_COLUMN, Table
from tapservice.metadata.row_filters import columns_in
from tapservice.store.layout import ROW_GROUP_ROWS
from tapservice.store.parquet import reading


def planned_reads(query: CompiledQuery, workload: Workload) -> list[PlannedRead]:
    """The dialect may drop a use of a table, add one, or repeat that of a WITH query."""
    reads, planned = list(workload.reads), []
    largest = max((scan.table.row_count for scan in query.scans), default=0)
    for scan in query.scans:
        if read := next((each for each in reads if each.alias == scan.alias), None):
            reads.remove(read)
            # The smaller sides of a join are read whole, before TOP gets a row.
            if scan.table.row_count < largest or read.stops_per_row:
                read = replace(read, share=1)
        planned.append(_planned(read or Read(scan.alias, scan.table, [], scan.table.row_count), scan))
    return planned


def _planned(read: Read, scan: Scan) -> PlannedRead:
    table = scan.table
    if not table.stored_rows:
        return PlannedRead(read, "made from the catalogue", table.row_count, 0)
    limits = listing(_names(table, filtered), "and") if (filtered := columns_in(scan.row_filter)) else ""
    if table.in_parquet:
        files = reading.locate(table.qualified_name, table.parquet)
        groups, count = reading.select_row_groups(files, scan.row_filter), len(reading.select_row_groups(files))
        rows, size = float(groups.row_count), float(groups.stored_bytes([each.sql_name for each in scan.columns]))
        method = f"a scan of {len(groups):,} of {count:,} row groups, chosen by {limits}"
        method = "a scan of all rows" if len(groups) == count else method
    else:
        rows = rows_read(read, [each for each in read.lookups if limits and not each.driver and each.kind != "order"])
        size = rows * value_bytes(scan.columns)
        method = "all rows are" if not limits else f"the rows chosen by {limits} are"
        method += " handed over from PostgreSQL"
    likely = rows
    if scan.drivers and rows >= FEWEST_ROWS:
        drivers = sorted({each.driver for each in read.lookups if each.driver}) or ["another table or a subquery"]
        method += f"; fewer, if the rows of {listing(drivers, 'and')} rule some out"
        likely = min(rows, rows_read(read, read.lookups))
    if scan.ranking and rows >= FEWEST_ROWS:
        method += f"; fewer, if the first rows by {_names(table, [scan.ranking.column])[0]} lie in few row groups"
        likely = min(likely, scan.ranking.count * ROW_GROUP_ROWS)
    if read.share < 1:
        method += until_enough(read)
        likely = min(likely, rows * read.share + (FIRST_BATCH_ROWS if table.in_parquet else 0))
    return PlannedRead(read, method, likely, size * likely / max(rows, 1))


def _names(table: Table, sql_names: list[str]) -> list[str]:
    known = {each.sql_name: each.name for each in table.columns if not (table.curve and each.name == KEY_COLUMN)}
    return [*dict.fromkeys(known.get(each, "position") for each in sql_names)]
