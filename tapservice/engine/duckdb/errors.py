"""Translates the faults of a query's own values for its user. DuckDB's messages quote our SQL, so none is passed on."""

import re

from tapservice.adql import faults
from tapservice.adql.dialects.duckdb.macros import FAULT_MARK
from tapservice.errors import QueryError

# A stream of Arrow batches keeps only the text of an error. Each pattern must match its start, before any user's text.
_OUR_OWN = re.compile(rf"Conversion Error: Could not convert string '{FAULT_MARK}([0-9A-F]*)'")
_FAULTS = {
    "Invalid Input Error: Division by zero": faults.DIVISION_BY_ZERO,
    "Out of Range Error: zero raised to a negative power": "Zero raised to a negative power is undefined.",
    "Out of Range Error: cannot take logarithm of zero": "Cannot take logarithm of zero.",
    "Out of Range Error: cannot take logarithm of a negative": "Cannot take logarithm of a negative number.",
    "Out of Range Error: cannot take square root": "Cannot take square root of a negative number.",
    "Out of Range Error": faults.OUT_OF_RANGE,
    "Invalid Input Error: A(SIN|COS) is undefined": faults.OUT_OF_RANGE,
    "Conversion Error: Type .* is out of range": faults.OUT_OF_RANGE,
    r"Conversion Error: Could not convert string '[+-]?\d+' to INT": faults.OUT_OF_RANGE,
    "Invalid Input Error: More than one row returned by a subquery": faults.SEVERAL_ROWS,
    "Syntax Error: Like pattern must not end with escape": "LIKE pattern must not end with escape character.",
    "Binder Error: Subqueries are not supported in LATERAL join": (
        "ON cannot hold a subquery where a LATERAL one is joined within brackets. Move the condition into the LATERAL "
        "subquery, or leave out the brackets."
    ),
    "Not implemented Error": faults.UNSUPPORTED,
    "(Parser|Binder) Error: Max expression depth": faults.TOO_LARGE,
}


def query_fault(error: BaseException) -> QueryError | None:
    """Return the error to show, or None if the query itself is not at fault."""
    text = str(error)
    if found := _OUR_OWN.match(text):
        return QueryError(bytes.fromhex(found[1]).decode())
    return next((QueryError(words) for start, words in _FAULTS.items() if re.match(start, text)), None)
