"""Tells the user of a query that ran out of time what was costly, and what would be quicker."""

from collections.abc import Iterator

from tapservice.adql.names import listing
from tapservice.adql.workload.model import Read, Workload
from tapservice.engine.estimates import Cost, rounded
from tapservice.metadata import UPLOAD_SCHEMA, USER_SCHEMA

# Below these, the time went elsewhere.
MANY_ROWS = 500_000
MANY_PAIRS = 10_000_000


def costly_parts(workload: Workload, cost: Cost) -> Iterator[str]:
    """Yield a sentence or two for each kind of work of which the query has much."""
    paired = max(cost.all_pairs, key=lambda each: each.pairs, default=None)
    if paired and paired.pairs >= MANY_PAIRS:
        yield (
            f"Its join with {paired.name} tests all pairs of rows, about {_count(paired.pairs)}. "
            "Join on an equality of ids, a range of tree ids or a shape such as sim_in_sphere."
        )
    elif workload.joined_rows >= MANY_PAIRS:
        yield f"Its joins match about {_count(workload.joined_rows)} rows. Join fewer rows, or use smaller shapes."
    read, rows = max(cost.rows_read.items(), key=lambda each: each[1], default=(None, 0))
    if read and rows >= MANY_ROWS:
        yield from _about_reading(read, rows, max(workload.joined_rows, workload.sorted_rows, workload.result_rows))
    if workload.sorted_rows >= MANY_ROWS:
        yield (
            f"It sorts about {_count(workload.sorted_rows)} rows. ORDER BY is quicker with TOP, and a window, a median "
            "or DISTINCT with fewer rows."
        )
    if workload.result_rows >= MANY_ROWS and not paired:
        yield f"It returns about {_count(workload.result_rows)} rows. Select fewer columns, or sum up with GROUP BY."


def _about_reading(read: Read, rows: float, handled_rows: float) -> Iterator[str]:
    table, kinds = read.table, {each.kind for each in read.lookups}
    amount = "all" if rows >= table.row_count else f"about {_count(rows)} of the"
    yield f"It reads {amount} {_count(table.row_count)} rows of {table.qualified_name}."
    remedies = [
        len(table.snapshots) > 1 and "snapshot" not in kinds and f"name a snapshot ({table.roles['snapshot']} = ...)",
        table.curve and "region" not in kinds and "name a region (sim_in_sphere or sim_in_box)",
        table.sky_key and "region" not in kinds and "name a region of the sky (CONTAINS)",
    ]
    if narrower := [each for each in remedies if isinstance(each, str) and each]:
        yield f"To read fewer, {listing(narrower)}."
    # In Parquet, summing up a row costs less than deciding whether it is in a sample.
    gains_by_sample = not read.sampled_rows and (handled_rows >= MANY_ROWS or not table.in_parquet)
    if gains_by_sample and (name := table.roles.get("id")):
        yield f"To compute on fewer, take a sample: sim_sample({name}, 0.01) = 1."
    if table.in_postgres and not table.in_parquet and table.schema not in (UPLOAD_SCHEMA, USER_SCHEMA):
        yield f"The operator can make its scans much quicker with `cosmotap store {table.stored_name} both`."


def _count(number: float) -> str:
    count = rounded(number)
    for size, word in ((10**12, "trillion"), (10**9, "billion"), (10**6, "million")):
        if count >= size:
            return f"{count / size:,g} {word}" if count < 1000 * size else f"{count // size:,} {word}"
    return f"{count:,}"
