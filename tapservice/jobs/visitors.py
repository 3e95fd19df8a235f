"""Sets and reads a cookie that lets an anonymous client list its own jobs, and nobody else's."""

from django.http import HttpRequest, HttpResponseBase

from tapservice.config import get_config
from tapservice.jobs.models import is_id
from tapservice.jobs.models import new_id as new_visitor

__all__ = ["new_visitor", "remember_visitor", "visitor_of"]

COOKIE = "cosmotap_visitor"


def visitor_of(request: HttpRequest) -> str:
    visitor = request.COOKIES.get(COOKIE, "")
    return visitor if is_id(visitor) else ""


def remember_visitor(request: HttpRequest, response: HttpResponseBase, visitor: str) -> HttpResponseBase:
    # A form on another site comes without the cookie, and a new one would lose the visitor their list.
    if visitor and request.headers.get("Sec-Fetch-Site") != "cross-site":
        config = get_config()
        response.set_cookie(
            COOKIE,
            visitor,
            max_age=int(config.retention_days * 86400) + 1,
            path=request.META.get("SCRIPT_NAME") or "/",
            secure=config.public_url.startswith("https:"),
            httponly=True,
            samesite="Lax",
        )
    return response
