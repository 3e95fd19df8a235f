"""Tells failures of the database server from those of a statement, and words them for users."""

import logging

import django.db
import psycopg2
from psycopg2 import errorcodes

from tapservice.errors import ExhaustedError, UnavailableError, is_disk_full

logger = logging.getLogger(__name__)

# The server is running, but has met damaged or missing files, or a fault of its own.
_SERVER_FAULTS = (
    errorcodes.CLASS_SYSTEM_ERROR,
    errorcodes.CLASS_INTERNAL_ERROR,
    errorcodes.CLASS_CONFIGURATION_FILE_ERROR,
)


class DatabaseUnreachableError(UnavailableError):
    """`reason` names hosts and logins, so only the operator may see it."""

    def __init__(self, reason: str) -> None:
        super().__init__("The database cannot be reached. Try again in a few seconds.")
        self.reason = reason


def sqlstate(error: BaseException) -> str:
    """Return the code of a PostgreSQL error, which Django may have wrapped, or else an empty string."""
    return getattr(error.__cause__ if isinstance(error, django.db.Error) else error, "pgcode", None) or ""


def is_outage(error: BaseException) -> bool:
    """Whether the server failed rather than the statement. A connection that is lost may raise a bare DatabaseError."""
    return sqlstate(error).startswith(_SERVER_FAULTS) or any(
        isinstance(error, driver.OperationalError | driver.InterfaceError) or type(error) is driver.DatabaseError
        for driver in (psycopg2, django.db)
    )


def is_from_shard(error: psycopg2.Error) -> bool:
    """Whether postgres_fdw has passed the error on from another server."""
    return "remote SQL command" in (error.diag.context or "")


def explain_outage(error: BaseException) -> UnavailableError | None:
    """Return the error that users see for a full disk or a failed database, and None for any other failure."""
    code = sqlstate(error)
    # A full disk counts as an outage too, so it is tested first.
    if is_disk_full(error) or code == errorcodes.DISK_FULL:
        logger.warning("A disk is full: %r", error)
        return ExhaustedError("The service has no disk space left. Tell its operator.")
    if is_outage(error):
        logger.warning("The database failed: %r", error)
        return server_fault(code) if code.startswith(_SERVER_FAULTS) else DatabaseUnreachableError(str(error).strip())
    return None


def server_fault(code: str) -> UnavailableError:
    return UnavailableError(
        f"The database server failed (SQLSTATE {code}). The fault is the server's, and not in your request. "
        "Tell the operator, whose log has the details."
    )
