"""Counting requests. It is installed only where metrics are wanted."""

import time
from collections.abc import Callable

from django.http import HttpRequest, HttpResponseBase

from tapservice.monitoring import counters


class CountRequests:
    def __init__(self, get_response: Callable[[HttpRequest], HttpResponseBase]) -> None:
        self.get_response = get_response

    def __call__(self, request: HttpRequest) -> HttpResponseBase:
        started = time.monotonic()
        response = self.get_response(request)
        # The route's name, since its path may hold a table's name or a job's id.
        route = request.resolver_match.view_name if request.resolver_match else "other"
        counters.count("requests_total", route=route, status=response.status_code)
        counters.observe("request_seconds", time.monotonic() - started, route=route)
        return response
