"""Finds the filter on a table's rows that follows from some conditions."""

from collections.abc import Callable, Iterable, Sequence

from tapservice.adql.dialects.duckdb.lookups import Lookup
from tapservice.adql.tree import Expr, TableRef
from tapservice.metadata.row_filters import RowFilter

# Each yields what follows for the rows of a stored table if all the conditions are true.
FINDERS: list[Callable[[TableRef, Sequence[Expr]], Iterable[RowFilter | Lookup]]] = []
