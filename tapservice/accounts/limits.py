"""Works out a caller's limits. A user's own override their groups', which override those of all registered users."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import lru_cache

from tapservice.accounts.models import Allowance
from tapservice.catalog.access import Viewer
from tapservice.catalog.visible import current_version
from tapservice.config import get_config


@dataclass(frozen=True)
class Limits:
    sync_seconds: float
    async_seconds: float
    jobs_at_once: int
    requests_per_minute: int  # 0 for no limit
    results_mb: float
    mydb_mb: float


LIMIT_NAMES = tuple(each.name for each in fields(Limits))


def limits_for(viewer: Viewer, version: int | None = None) -> Limits:
    config, allowances = get_config(), _allowances(current_version() if version is None else version)
    # By default one caller cannot keep every worker busy.
    at_once = max(1, config.workers // 2)
    limits = Limits(config.sync_seconds, config.async_seconds, at_once, 0, config.results_mb, config.mydb_mb)
    if viewer.user_id is None:
        return _overridden(limits, [each for each in allowances if each.scope == Allowance.Scope.ANONYMOUS])
    limits = _overridden(limits, [each for each in allowances if each.scope == Allowance.Scope.REGISTERED])
    limits = _overridden(limits, [each for each in allowances if each.group and each.group.name in viewer.groups])
    return _overridden(limits, [each for each in allowances if each.user_id == viewer.user_id])


@lru_cache(maxsize=1)
def _allowances(version: int) -> tuple[Allowance, ...]:
    return tuple(Allowance.objects.select_related("group"))


def _overridden(limits: Limits, allowances: Sequence[Allowance]) -> Limits:
    """Take the most generous of the values that are set."""
    for name in LIMIT_NAMES if allowances else ():
        if values := [value for each in allowances if (value := getattr(each, name)) is not None]:
            best = max(values, key=lambda value: math.inf if name == "requests_per_minute" and not value else value)
            limits = replace(limits, **{name: best})
    return limits


def megabytes(size: float) -> str:
    return f"{size / 1e6:,.1f} MB"
