"""Defines the decorator of all TAP views, which identifies the caller, sets CORS headers and renders errors."""

import logging
import re
from collections.abc import Callable
from functools import wraps
from typing import Any

from django.core import exceptions
from django.http import HttpRequest, HttpResponse, HttpResponseBase
from django.http.multipartparser import MultiPartParserError
from django.views.decorators.csrf import csrf_exempt

from tapservice.accounts.callers import Caller, tap_caller
from tapservice.config import MAX_FORM_BYTES, get_config
from tapservice.db.errors import explain_outage
from tapservice.errors import CosmotapError, ForbiddenError, SignInError, UnavailableError, UnknownTableError
from tapservice.formats.markup import writable
from tapservice.formats.writers import votable_error
from tapservice.tap.downloads import is_wget, refuse_resuming
from tapservice.tap.parameters import TooLargeError, check_size

logger = logging.getLogger(__name__)

View = Callable[..., HttpResponseBase]
ErrorView = Callable[[str], HttpResponse]

VOTABLE = "application/x-votable+xml"
CHALLENGE = 'Basic realm="cosmotap", charset="UTF-8"'
_HEADERS = {
    # A wildcard origin never lets a page read a reply to a request that carried cookies.
    "Access-Control-Allow-Origin": "*",
    "Access-Control-Expose-Headers": "*",
    "X-Content-Type-Options": "nosniff",
    "Content-Security-Policy": "default-src 'none'; frame-ancestors 'none'",
    "Cache-Control": "private, no-cache",
}
_PREFLIGHT = {"Access-Control-Allow-Headers": "Authorization, Content-Type, Range", "Access-Control-Max-Age": "86400"}


class MethodError(CosmotapError):
    http_status = 405


def text_response(text: str) -> HttpResponse:
    return HttpResponse(writable(text), content_type="text/plain;charset=utf-8")


def votable_error_response(message: str) -> HttpResponse:
    return HttpResponse(votable_error(message), content_type=VOTABLE)


def see_other(url: str) -> HttpResponse:
    return HttpResponse(status=303, headers={"Location": url}, content_type="text/plain")


def endpoint(
    *methods: str,
    on_error: ErrorView = text_response,
    resumable: bool = False,
    wording: Callable[[CosmotapError], str] = str,
) -> Callable[[View], View]:
    """Make a Django view of `view(request, caller, ...)`. Requests to resume a download are refused unless `resumable`.

    `wording` gives an error's message, and `on_error` renders that. Outside /sync, pyvo shows an error only if it is
    plain text.
    """
    allowed = ", ".join((*methods, "OPTIONS"))

    def decorate(view: View) -> View:
        @csrf_exempt
        @wraps(view)
        def serve(request: HttpRequest, **arguments: Any) -> HttpResponseBase:
            response: HttpResponseBase
            caller = None
            try:
                if request.method == "OPTIONS":
                    response = HttpResponse(status=204, headers={"Access-Control-Allow-Methods": allowed, **_PREFLIGHT})
                elif request.method in methods:
                    check_size(request, get_config().request_bytes)
                    if not resumable:
                        refuse_resuming(request)
                    response = view(request, caller := tap_caller(request), **arguments)
                else:
                    raise MethodError(f"This resource takes only {allowed}.")
            except Exception as error:
                response = _error_response(_as_user_error(error), on_error, wording)
                if _wants_challenge(request, caller, error):
                    response.status_code, response["WWW-Authenticate"] = SignInError.http_status, CHALLENGE
            if caller and caller.viewer.name:
                response["X-VO-Authenticated"] = caller.viewer.name
            if response.status_code in (204, MethodError.http_status):
                response["Allow"] = allowed
            if not response.streaming:
                response["Content-Length"] = len(response.content)  # type: ignore[attr-defined]
            for name, value in _HEADERS.items():
                response.setdefault(name, value)
            return response

        return serve

    return decorate


def _wants_challenge(request: HttpRequest, caller: Caller | None, error: Exception) -> bool:
    if isinstance(error, SignInError):
        return "X-CSRFToken" not in request.headers  # on our own pages, the browser would put up its own dialog
    # wget sends its password only when challenged. Missing tables are challenged too, so that private ones stay hidden.
    is_anonymous = caller is not None and caller.viewer.user_id is None
    return is_wget(request) and is_anonymous and isinstance(error, UnknownTableError | ForbiddenError)


def _as_user_error(error: Exception) -> CosmotapError:
    if isinstance(error, CosmotapError):
        return error
    if isinstance(error, exceptions.DisallowedHost):
        return CosmotapError("The Host header is not a valid host name.")
    if isinstance(error, exceptions.RequestDataTooBig):
        return TooLargeError(f"The parameters hold more than {MAX_FORM_BYTES:,} bytes. Upload long lists as tables.")
    if isinstance(error, exceptions.TooManyFieldsSent | exceptions.TooManyFilesSent):
        return TooLargeError("The request has too many parameters or files.")
    if isinstance(error, MultiPartParserError | exceptions.SuspiciousMultipartForm):
        return CosmotapError(f"The body of the request cannot be read: {error}")
    if trouble := explain_outage(error):
        return trouble
    logger.error("A request failed", exc_info=error)
    fault = CosmotapError("The service failed. Its log has the details: tell its operator the time of this request.")
    fault.http_status = 500
    return fault


def _error_response(error: CosmotapError, on_error: ErrorView, wording: Callable[[CosmotapError], str]) -> HttpResponse:
    response = on_error(wording(error))
    response.status_code = error.http_status
    # wget shows the status line and hides the body.
    response.reason_phrase = re.sub(r"[^ -~]", "?", str(error).strip().partition("\n")[0][:200])
    if isinstance(error, UnavailableError):
        response["Retry-After"] = error.retry_after
    return response
