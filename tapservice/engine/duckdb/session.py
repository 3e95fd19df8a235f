"""Opens DuckDB with the settings and macros that the dialect relies on."""

import duckdb

from tapservice.adql.dialects.duckdb import DUCKDB


def open_session() -> duckdb.DuckDBPyConnection:
    connection = duckdb.connect(config={"autoinstall_known_extensions": False, "autoload_known_extensions": False})
    if DUCKDB.helpers:
        connection.execute(DUCKDB.helpers)
    return connection
