"""Translates a query's failure for its user. PostgreSQL's messages may quote our SQL, so few are passed on."""

import logging

import psycopg2
from psycopg2 import errorcodes as codes

from tapservice.adql import CompiledQuery, faults
from tapservice.config import get_config
from tapservice.db.connections import DATA_SCHEMA
from tapservice.db.errors import is_from_shard, server_fault
from tapservice.engine.executors import StaleCatalogError
from tapservice.errors import CosmotapError, ExhaustedError, LimitError, QueryError, UnavailableError

logger = logging.getLogger(__name__)

_QUERY_FAULTS = {
    codes.DIVISION_BY_ZERO: faults.DIVISION_BY_ZERO,
    codes.NUMERIC_VALUE_OUT_OF_RANGE: faults.OUT_OF_RANGE,
    codes.CARDINALITY_VIOLATION: faults.SEVERAL_ROWS,
    codes.GROUPING_ERROR: "Every selected column must be in GROUP BY or inside an aggregate such as MAX.",
    codes.FEATURE_NOT_SUPPORTED: faults.UNSUPPORTED,
}
# Their messages quote only the user's own values, or come from our own functions.
_QUOTABLE = (codes.CLASS_DATA_EXCEPTION, codes.RAISE_EXCEPTION)
_INTERRUPTIONS = (
    codes.CLASS_CONNECTION_EXCEPTION,
    codes.CLASS_OPERATOR_INTERVENTION,
    codes.CLASS_TRANSACTION_ROLLBACK,
)


def translate_error(error: psycopg2.Error, query: CompiledQuery) -> CosmotapError:
    code = error.pgcode or codes.CONNECTION_FAILURE
    if code in _QUERY_FAULTS:
        return QueryError(_QUERY_FAULTS[code])
    if code.startswith(_QUOTABLE):
        message = error.diag.message_primary or "a value is not valid"
        return QueryError(f"{message[0].upper()}{message[1:].rstrip('.')}.")
    # An unknown alias has the same code, and the message is in the server's language.
    lacks_table = code == codes.UNDEFINED_TABLE and f"{DATA_SCHEMA}." in (error.diag.message_primary or "")
    if lacks_table and not is_from_shard(error):
        return StaleCatalogError("A table was replaced or removed as the query began. Run it again.")
    if code == codes.CONFIGURATION_LIMIT_EXCEEDED:
        return LimitError(
            f"The query needs more than the {get_config().query_temp_mb} MB of temporary space that one query may use "
            "(the setting query_temp_mb). Sort or join fewer rows."
        )
    if code.startswith(codes.CLASS_PROGRAM_LIMIT_EXCEEDED):
        return LimitError(faults.TOO_LARGE)
    logger.warning("A query failed with SQLSTATE %s: %r in %r", code, str(error), query.sql[:2000])
    if lacks_table:
        return UnavailableError("A server has lost part of a table, so there is no answer. Tell the operator.")
    if code == codes.QUERY_CANCELED:
        return QueryError("The operator cancelled the query.")
    if code == codes.TOO_MANY_CONNECTIONS:
        return UnavailableError("The database has no connection to spare. Try again in a few seconds.")
    if code.startswith(codes.CLASS_INSUFFICIENT_RESOURCES):
        return ExhaustedError("The database ran out of disk space or memory. Try again later, or with fewer rows.")
    if code.startswith(_INTERRUPTIONS):
        if sharded := [table.qualified_name for table in query.tables if table.shards]:
            return UnavailableError(
                f"A server that holds part of {sharded[0]} cannot be reached, so there is no answer. Try again later."
            )
        return UnavailableError("The connection to the database was lost before the query ended. Run it again.")
    if code.startswith(codes.CLASS_SYNTAX_ERROR_OR_ACCESS_RULE_VIOLATION) and code != codes.INSUFFICIENT_PRIVILEGE:
        return QueryError(f"The database refused the query (SQLSTATE {code}). Check the types of its expressions.")
    return server_fault(code)
