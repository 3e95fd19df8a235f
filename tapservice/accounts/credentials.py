"""Authenticates a request, and decides whether another site may have made the browser send it."""

import base64
from dataclasses import dataclass
from urllib.parse import urlsplit

from django.conf import settings
from django.contrib.auth.models import User
from django.http import HttpRequest, HttpResponse
from django.middleware.csrf import CsrfViewMiddleware

from tapservice.accounts import rate_limits, tokens
from tapservice.accounts.passwords import user_with_password
from tapservice.errors import ForbiddenError, SignInError

SAFE_METHODS = ("GET", "HEAD")
_csrf = CsrfViewMiddleware(lambda request: HttpResponse())


@dataclass(frozen=True)
class Credentials:
    user: User | None = None
    may_write: bool = False  # false where a link on another site could have caused the request


def page_credentials(request: HttpRequest) -> Credentials:
    """Authenticate a request for a page. Django's CSRF middleware protects its forms."""
    if "HTTP_AUTHORIZATION" in request.META:
        return _from_header(request)
    return Credentials(_session_user(request), may_write=request.method not in SAFE_METHODS)


def client_credentials(request: HttpRequest) -> Credentials:
    """Authenticate a TAP request. Clients have no CSRF token, so a session counts only on our own site's requests."""
    if "HTTP_AUTHORIZATION" in request.META:
        return _from_header(request)
    if (user := _session_user(request)) is None:
        return Credentials()
    if request.method in SAFE_METHODS:
        return Credentials() if _is_from_another_site(request) else Credentials(user)
    if _csrf.process_view(request, HttpResponse, (), {}) is not None:
        raise ForbiddenError("The request has a browser's session but not its CSRF token. Reload the page.")
    return Credentials(user, may_write=True)


def _session_user(request: HttpRequest) -> User | None:
    if settings.SESSION_COOKIE_NAME not in request.COOKIES:
        return None
    return request.user if isinstance(request.user, User) else None


def _from_header(request: HttpRequest) -> Credentials:
    scheme, _, value = request.headers["Authorization"].strip().partition(" ")
    may_write = True
    match scheme.lower():
        case "bearer" | "token":
            user = tokens.user_with_token(value.strip())
        case "basic":
            # A browser remembers Basic credentials, and sends them with requests from any site.
            if _is_from_another_site(request):
                raise ForbiddenError("A page on another site must sign in with a token: Authorization: Bearer TOKEN.")
            is_browser = request.headers.get("User-Agent", "").startswith("Mozilla/")
            may_write = not (is_browser and request.method in SAFE_METHODS)
            user = _basic_user(value, rate_limits.address_key(request))
        case _:
            raise SignInError("Sign in with Basic (a name, and a password or token), Bearer TOKEN or Token TOKEN.")
    if user is None:
        raise SignInError("The name, password or token is wrong, or the token was revoked.")
    return Credentials(user, may_write)


def _basic_user(encoded: str, address: str) -> User | None:
    try:
        pair = base64.b64decode(encoded)
    except ValueError:
        return None
    try:
        name, _, secret = pair.decode().partition(":")
    except UnicodeDecodeError:  # as Python's requests sends it
        name, _, secret = pair.decode("latin-1").partition(":")
    if tokens.is_token(secret):
        return tokens.user_with_token(secret)
    return user_with_password(name, secret, address)


def _is_from_another_site(request: HttpRequest) -> bool:
    if site := request.headers.get("Sec-Fetch-Site"):
        return site not in ("same-origin", "none")
    # Browsers send that header only over HTTPS and to localhost.
    source = request.headers.get("Origin") or request.headers.get("Referer")
    own_hosts = {request.get_host(), *(urlsplit(origin).netloc for origin in settings.CSRF_TRUSTED_ORIGINS)}
    return source is not None and source.partition("://")[2].partition("/")[0] not in own_hosts
