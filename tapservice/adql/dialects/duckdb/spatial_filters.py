"""Says which keys a table's rows can have, if they are to lie in the shapes that a query searches."""

from collections.abc import Iterator, Sequence
from functools import partial

from tapservice.adql.dialects.duckdb.lookups import Lookup
from tapservice.adql.spatial.key_filters import filter_for, filter_for_rows, key_column
from tapservice.adql.spatial.searches import searches_in
from tapservice.adql.tree import Expr, TableRef
from tapservice.metadata.row_filters import RowFilter

_MOST_SHAPES = 200_000  # covering them takes about 0.2 s, and more leave hardly a row group unread


def find_key_ranges(source: TableRef, conditions: Sequence[Expr]) -> Iterator[RowFilter | Lookup]:
    if not (source.table and source.table.in_parquet and (source.table.curve or source.table.sky_key)):
        return
    for search in searches_in(conditions):
        if search.target.source is not source:
            continue
        if shape := search.constant_shape():
            yield filter_for(search, shape)
        else:
            column = key_column(search.target)
            to_filter = partial(filter_for_rows, search.kind.name, search.target.grid, column, search.keyless)
            yield Lookup(search.parameters, to_filter, _MOST_SHAPES)
