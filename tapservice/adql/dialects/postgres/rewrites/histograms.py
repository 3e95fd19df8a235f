"""Gets histograms a parallel plan.

PostgreSQL expects GROUP BY FLOOR(LOG10(mass) * 10) to make as many groups as there are masses, and so sees no gain in
sharing the work. It has no statistics on a UNION ALL, where it expects 200 groups. Filters still reach the table.
"""

from tapservice.adql.context import Context
from tapservice.adql.dialects.postgres.access_paths import NoStatistics
from tapservice.adql.tree import Select, TableRef, calls_in

_BINNING = {"floor", "ceiling", "round", "truncate", "sim_bin", "bin_by_inverse"}
# PostgreSQL gives a smaller table no workers anyway.
LEAST_ROWS = 100_000


def expect_few_bins(select: Select, context: Context) -> None:
    match select.from_items:
        case [TableRef(table=table, access=None) as source] if table and not table.shards:
            if table.row_count >= LEAST_ROWS and any(call.name in _BINNING for call in calls_in(*select.group_by)):
                source.access = NoStatistics(())
