"""Adds the security and caching headers to every page, and gives pages their messages."""

import secrets
from collections.abc import Callable

from django.contrib.messages.middleware import MessageMiddleware
from django.http import HttpRequest, HttpResponseBase

# SAMP's Web Profile fixes the address of the hub on the visitor's own machine.
SAMP_HUB = "http://127.0.0.1:21012/"

_HEADERS = {
    "X-Content-Type-Options": "nosniff",
    # URLs hold queries, which may name private tables.
    "Referrer-Policy": "same-origin",
    "Cache-Control": "private, no-cache",
}


def style_nonce(request: HttpRequest) -> str:
    """Return the Content Security Policy's nonce, which lets the editor add its style sheet to this page."""
    return str(request.META.setdefault("cosmotap.style_nonce", secrets.token_urlsafe(16)))


class PageMessages(MessageMiddleware):
    def process_request(self, request: HttpRequest) -> None:
        if not request.path_info.startswith("/tap/"):  # which shows no messages, and whose requests must be cheap
            super().process_request(request)


class PageHeaders:
    def __init__(self, get_response: Callable[[HttpRequest], HttpResponseBase]) -> None:
        self.get_response = get_response

    def __call__(self, request: HttpRequest) -> HttpResponseBase:
        response = self.get_response(request)
        if "Content-Security-Policy" not in response:
            response["Content-Security-Policy"] = (
                f"default-src 'none'; script-src 'self'; style-src 'self' 'nonce-{style_nonce(request)}'; "
                f"img-src 'self' data: blob:; connect-src 'self' {SAMP_HUB}; "
                "form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
            )
        for name, value in _HEADERS.items():
            response.setdefault(name, value)
        return response
