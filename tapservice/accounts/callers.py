"""The one behind a request or a job, with their limits."""

from dataclasses import dataclass

from django.http import HttpRequest

from tapservice.catalog.access import ANONYMOUS, Viewer
from tapservice.catalog.visible import catalog_for
from tapservice.config import get_config
from tapservice.metadata import Catalog


@dataclass(frozen=True)
class Limits:
    sync_seconds: float
    async_seconds: float
    jobs_at_once: int


@dataclass(frozen=True)
class Caller:
    viewer: Viewer
    limits: Limits
    key: str  # what their use is counted under: the account, or else the network address

    def catalog(self) -> Catalog:
        return catalog_for(self.viewer)


def caller_of(request: HttpRequest) -> Caller:
    return caller_for(None, f"address:{request.META.get('REMOTE_ADDR', '')}")


def caller_for(user_id: int | None, key: str) -> Caller:
    """Return a caller as they stand now, which may differ from when they queued a job."""
    config = get_config()
    return Caller(ANONYMOUS, Limits(config.sync_seconds, config.async_seconds, max(1, config.workers - 1)), key)
