"""Opens DuckDB with the dialect's settings and macros, and locks it: it has no logins, so this is all its security."""

from pathlib import Path
from typing import Any

import duckdb

from tapservice.adql.dialects.duckdb import DUCKDB
from tapservice.adql.dialects.duckdb.settings import SETTINGS
from tapservice.engine.duckdb.messages import SessionLimits

_CLOSED = {
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    "allow_community_extensions": False,
    "allow_persistent_secrets": False,
    "python_enable_replacements": False,  # or a query could name Python's variables
}


def open_session(limits: SessionLimits, spill_folder: Path) -> duckdb.DuckDBPyConnection:
    """Return a connection whose cursors can reach no file outside `spill_folder`, and change no setting."""
    # Memory that is freed but not returned to the system counts against the query.
    hoard = f"{limits.memory_bytes // 8 // limits.threads}B"
    resources: dict[str, Any] = {
        "memory_limit": f"{limits.memory_bytes}B",
        "allocator_flush_threshold": hoard,
        "allocator_bulk_deallocation_flush_threshold": hoard,
        "temp_directory": str(spill_folder),
        "threads": limits.threads,
        "async_threads": min(limits.threads, 8),  # by default each worker would have four for each core
        "pin_threads": "off",  # other workers use the same cores
    }
    connection = duckdb.connect(config=SETTINGS | _CLOSED | resources)
    if DUCKDB.helpers:
        connection.execute(DUCKDB.helpers)
    connection.execute(
        f"SET max_temp_directory_size = '{limits.spill_bytes}B'; "
        "SET enable_external_access = false; SET lock_configuration = true"
    )
    return connection
