"""The failures that users are meant to read."""


class CosmotapError(Exception):
    """A failure whose message names the cause, the place and the remedy. It is shown without a traceback."""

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


class LimitError(CosmotapError):
    """Time, space or size ran out. The message names the limit."""


class UnavailableError(CosmotapError):
    """The service cannot do this now, but may in `retry_after` seconds."""

    http_status = 503
    retry_after = 5
