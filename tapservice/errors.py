"""Defines the errors whose messages are shown to users."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager


class CosmotapError(Exception):
    """An error whose message names the cause, the location and the remedy. It is shown without a traceback."""

    http_status = 400


class InputError(CosmotapError):
    """A file or an upload cannot be read or loaded as it is."""


class QueryError(CosmotapError):
    """A query cannot run. `line` and `column` count from 1; `length` is that of the text at fault."""

    def __init__(self, message: str, line: int | None = None, column: int | None = None, length: int = 1) -> None:
        super().__init__(message)
        self.line = line
        self.column = column
        self.length = length


class UnknownTableError(QueryError):
    """A query names a table that does not exist, or that the caller may not see."""


class SignInError(CosmotapError):
    """Credentials are wrong, or are needed."""

    http_status = 401


class ForbiddenError(CosmotapError):
    http_status = 403


class NotFoundError(CosmotapError):
    http_status = 404


class LimitError(CosmotapError):
    """Time, space or size ran out. The message names the limit."""


class UnavailableError(CosmotapError):
    """The service cannot do this now, but may in `retry_after` seconds."""

    http_status = 503
    retry_after = 5


class TooManyError(UnavailableError):
    """This caller must slow down."""

    http_status = 429

    def __init__(self, message: str, retry_after: int) -> None:
        super().__init__(message)
        self.retry_after = retry_after


class ExhaustedError(UnavailableError):
    """The service has run out of disk space or memory, so doing the same again at once would not help."""


def is_disk_full(error: BaseException) -> bool:
    """Whether a write ran out of disk, of quota, or of the size that a file may have."""
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def when_disk_is_full(failure: CosmotapError) -> Iterator[None]:
    """Raise `failure` if a write in the block runs out of space."""
    try:
        yield
    except OSError as error:
        if is_disk_full(error):
            raise failure from error
        raise
