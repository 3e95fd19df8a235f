"""Identifies the caller of a request or the owner of a job, with their limits."""

import math
from dataclasses import dataclass
from typing import Any

from django.contrib.auth.models import User
from django.core.signals import request_finished
from django.dispatch import receiver
from django.http import HttpRequest

from tapservice.accounts import rate_limits
from tapservice.accounts.credentials import Credentials, client_credentials, page_credentials
from tapservice.accounts.limits import Limits, limits_for
from tapservice.catalog.access import ANONYMOUS, Viewer
from tapservice.catalog.visible import catalog_for, current_version
from tapservice.errors import ForbiddenError, SignInError, TooManyError
from tapservice.metadata import Catalog
from tapservice.utils.semaphore import current_caller


@dataclass(frozen=True)
class Caller:
    viewer: Viewer
    limits: Limits
    key: str  # identifies them in quotas and rate limits: the account, or else the network address
    may_write: bool = False
    version: int | None = None  # of the catalogue when their request arrived

    def catalog(self) -> Catalog:
        return catalog_for(self.viewer, self.version)

    def writer_id(self) -> int:
        """Return the user whose tables this request may change."""
        if self.viewer.user_id is None:
            raise SignInError("Your own tables (mydb) need an account. Sign in first.")
        if not self.may_write:
            raise ForbiddenError("A link cannot change your tables. Run this from the query page, or send it by POST.")
        return self.viewer.user_id


def page_caller(request: HttpRequest) -> Caller:
    return _admit(request, page_credentials(request))


def tap_caller(request: HttpRequest) -> Caller:
    return _admit(request, client_credentials(request))


def job_caller(user_id: int | None, key: str) -> Caller:
    """Return a job's owner with their current groups and limits, which may have changed since the job was queued."""
    user = None if user_id is None else User.objects.filter(pk=user_id, is_active=True).first()
    if user_id is not None and user is None:
        raise ForbiddenError("The account that owns this job is closed.")
    viewer = viewer_for(user)
    return Caller(viewer, limits_for(viewer), key, may_write=True)


def viewer_for(user: User | None) -> Viewer:
    if user is None:
        return ANONYMOUS
    groups = dict(user.groups.values_list("pk", "name"))
    return Viewer(user.pk, user.username, frozenset(groups.values()), group_ids=frozenset(groups))


def _admit(request: HttpRequest, credentials: Credentials) -> Caller:
    viewer = viewer_for(credentials.user)
    key = rate_limits.address_key(request) if viewer.user_id is None else f"user:{viewer.user_id}"
    current_caller.set(key)
    limits = limits_for(viewer, version := current_version())
    if (
        limits.requests_per_minute
        and (count := rate_limits.add(f"requests {key}", 60)).events > limits.requests_per_minute
    ):
        wait = math.ceil(count.until_reset)
        raise TooManyError(f"You may send {limits.requests_per_minute} requests a minute. Try again in {wait} s.", wait)
    return Caller(viewer, limits, key, credentials.may_write, version)


@receiver(request_finished)
def _forget_caller(**_: Any) -> None:
    current_caller.set("")
