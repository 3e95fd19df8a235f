"""Turns what goes wrong with a table's files into messages that name the table. Only the log names the files."""

import errno
import logging
from collections.abc import Iterator
from contextlib import contextmanager

from tapservice.errors import CosmotapError, UnavailableError

logger = logging.getLogger(__name__)


class DamagedTableError(CosmotapError):
    """A table's files are not as they were written."""

    http_status = 500


class ChecksumError(Exception):
    """Some bytes of the file that it names are missing or wrong."""


@contextmanager
def reporting_damage(title: str) -> Iterator[None]:
    try:
        yield
    except (ChecksumError, OSError) as error:
        if isinstance(error, OSError) and error.errno in (errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.ENOLCK):
            raise UnavailableError(f"{title} cannot be read now ({error.strerror}). Try again shortly.") from None
        logger.error("A file of %s is damaged or cannot be read: %s", title, error)
        if isinstance(error, PermissionError):
            raise DamagedTableError(
                f"The files of {title} may not be read. The operator can find their folder in the log, and must give "
                "it to the user that the service runs as."
            ) from None
        if isinstance(error, FileNotFoundError):
            cause = "is missing"
        elif isinstance(error, OSError) and error.strerror:
            cause = f"cannot be read ({error.strerror})"
        else:
            cause = "is cut short or altered"
        raise DamagedTableError(
            f"{title} is damaged: one of its files {cause}. The operator can find the file's name in the log, and "
            "must put it back, restore a backup, or load the table again with --replace."
        ) from None
