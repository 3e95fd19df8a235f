"""Builds cancel checks: functions that long work calls often, and that raise once it should stop."""

import select
import time
from collections.abc import Callable

from django.http import HttpRequest

from tapservice.errors import CosmotapError
from tapservice.server.gunicorn_adapter import client_socket

CancelCheck = Callable[[], None]


class ClientGoneError(CosmotapError):
    http_status = 499


def disconnect_check(request: HttpRequest) -> CancelCheck:
    """Return a function that raises once the client has closed its connection."""
    poller = select.poll()
    if client := client_socket(request.META):
        poller.register(client, select.POLLRDHUP)

    def check_cancelled() -> None:
        if poller.poll(0):
            raise ClientGoneError("The client hung up.")

    return check_cancelled


def with_deadline(check_cancelled: CancelCheck, seconds: float, failure: CosmotapError) -> CancelCheck:
    deadline = time.monotonic() + seconds

    def timed() -> None:
        check_cancelled()
        if time.monotonic() >= deadline:
            raise failure

    return timed
