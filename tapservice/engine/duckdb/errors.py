"""Translates the faults of a query's own values for its user. DuckDB's messages may quote our SQL."""

import duckdb

from tapservice.errors import QueryError


def query_fault(error: duckdb.Error) -> QueryError | None:
    """Return the error to show, or None if the query itself is not at fault."""
    if isinstance(error, duckdb.DataError | duckdb.InvalidInputException):
        return QueryError(str(error))
    return None
