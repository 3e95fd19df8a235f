"""Checks passwords. Repeated failures are throttled, and a success is cached for clients that poll."""

import math
import threading
import time
from typing import Any

from django.contrib.auth.backends import ModelBackend
from django.contrib.auth.hashers import make_password
from django.contrib.auth.models import User
from django.core.exceptions import ValidationError
from django.db import connection
from django.http import HttpRequest
from django.utils.crypto import salted_hmac

from tapservice.accounts import rate_limits
from tapservice.errors import TooManyError, UnavailableError
from tapservice.utils.semaphore import FairSemaphore

FAILURE_WINDOW_SECONDS = 3600
MAX_PAUSE_SECONDS = 900
CACHE_SECONDS = 600
MAX_CACHED = 10_000

# Hashing takes a core for a third of a second. The lock also ensures that each guess is counted before the next.
_hashing = threading.Lock()
_queue = FairSemaphore("sign-ins", 32, reserve=8, advice="Try again in a few seconds, or use an API token.")
_verified: dict[str, float] = {}


def user_with_password(name: str, password: str, address: str) -> User | None:
    # The limit for an account is far above that for one client, so strangers cannot easily lock its owner out.
    allowed_failures = {
        f"sign-in {name.lower()} {address}": 5,
        f"sign-in from {address}": 30,
        f"sign-in as {name.lower()}": 100,
    }
    _refuse_if_throttled(allowed_failures)
    # Other spellings that the database would match, as it does a long s with S, would each have a count of their own.
    is_plain = name.isascii() and name.isprintable()
    user = User.objects.filter(username__iexact=name, is_active=True).first() if is_plain else None
    if user and _is_cached(user, password):
        return user
    connection.close()  # back to the pool while we wait
    with _queue.held(), _hashing:
        _refuse_if_throttled(allowed_failures)
        if user is None:
            make_password(password)  # so that an unknown name takes as long
        elif _is_cached(user, password) or user.check_password(password):
            if len(_verified) >= MAX_CACHED:
                _verified.clear()
            _verified[_cache_key(user, password)] = time.monotonic() + CACHE_SECONDS
            rate_limits.forget(next(iter(allowed_failures)))
            return user
        for key in allowed_failures:
            rate_limits.add(key, FAILURE_WINDOW_SECONDS)
    return None


def _cache_key(user: User, password: str) -> str:
    """The key includes the stored hash, so a change of password invalidates it."""
    return salted_hmac(__name__, repr((user.pk, user.password, password)), algorithm="sha256").hexdigest()


def _is_cached(user: User, password: str) -> bool:
    return _verified.get(_cache_key(user, password), 0) > time.monotonic()


def _refuse_if_throttled(allowed_failures: dict[str, int]) -> None:
    for key, allowed in allowed_failures.items():
        count = rate_limits.read(key)
        if count.events >= allowed:
            pause = min(5 * 2 ** min(count.events - allowed, 10), MAX_PAUSE_SECONDS)
            if (wait := math.ceil(pause - count.since_latest)) > 0:
                raise TooManyError(f"Too many sign-ins have failed. Try again in {wait} s, or use an API token.", wait)


class Backend(ModelBackend):
    """Applies the same check on the sign-in pages, the admin's included."""

    def authenticate(
        self, request: HttpRequest | None, username: str | None = None, password: str | None = None, **other: Any
    ) -> User | None:
        if username is None or password is None:
            return None
        try:
            return user_with_password(username, password, rate_limits.address_key(request) if request else "")
        except UnavailableError as error:
            raise ValidationError(str(error)) from None
