"""A pass that gets histograms a parallel plan.

PostgreSQL expects GROUP BY FLOOR(LOG10(mass) * 10) to make as many groups as there are masses, and so sees no gain in
sharing the work. It has no statistics on a UNION ALL, where it expects 200 groups. Filters still reach the table.
"""

from dataclasses import replace

from tapservice.adql.context import Context
from tapservice.adql.dialects.postgres.storage import table_sql
from tapservice.adql.tree import Select, Source, calls_in
from tapservice.metadata import PostgresStorage

_BINNING = {"floor", "ceiling", "round", "truncate", "sim_bin"}
# PostgreSQL gives a smaller table no workers anyway.
LEAST_ROWS = 100_000


def expect_few_bins(select: Select, context: Context) -> None:
    match select.from_items:
        case [Source(table=table, replacement=None, probe=[], repeat=None) as source] if table and not table.shards:
            if table.row_count >= LEAST_ROWS and any(call.name in _BINNING for call in calls_in(*select.group_by)):
                rows = f"SELECT * FROM {table_sql(table)} AS binned"
                source.table = replace(table, storage=PostgresStorage(f"({rows} UNION ALL {rows} WHERE false)"))
