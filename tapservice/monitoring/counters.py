"""Counts of what the service does. Each process adds its own to the totals in Redis, so any can report them all.

Labels are words of ours, never a user's or a table's name. Without `metrics_token`, nothing is counted.
"""

import atexit
import threading
import time
from collections import defaultdict
from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING, Any

from tapservice.config import get_config
from tapservice.embedded.servers import redis_address

if TYPE_CHECKING:
    from redis import Redis

BUCKETS = ("0.005", "0.02", "0.1", "0.5", "2", "10", "60", "600", "+Inf")
FLUSH_SECONDS = 1
_KEY = "cosmotap:metrics"

_pending: dict[str, float] = defaultdict(float)
_lock = threading.Lock()


def series(name: str, **labels: object) -> str:
    """Spell a series as Prometheus does."""
    pairs = ",".join(f'{label}="{value}"' for label, value in labels.items())
    return f"cosmotap_{name}{{{pairs}}}" if pairs else f"cosmotap_{name}"


def count(name: str, amount: float = 1, /, **labels: object) -> None:
    if get_config().metrics_token:
        _add({series(name, **labels): amount})


def observe(name: str, seconds: float, /, **labels: object) -> None:
    """Enter a duration in a histogram."""
    if get_config().metrics_token:
        buckets = {series(f"{name}_bucket", **labels, le=edge): float(seconds <= float(edge)) for edge in BUCKETS}
        _add({**buckets, series(f"{name}_count", **labels): 1, series(f"{name}_sum", **labels): seconds})


def totals() -> dict[str, float]:
    """Return every series of every process, or none while Redis is away."""
    from redis import RedisError

    _flush()
    try:
        stored: Any = redis_client().hgetall(_KEY)
    except RedisError:
        return {}
    return {name: float(value) for name, value in stored.items()}


@cache
def redis_client() -> "Redis":
    from redis import Redis

    url = redis_address(get_config()).replace("redis+socket://", "unix://").replace("virtual_host=", "db=")
    return Redis.from_url(url, decode_responses=True, socket_connect_timeout=2, socket_timeout=2)


def _add(amounts: dict[str, float]) -> None:
    with _lock:
        _start_flushing()
        for name, amount in amounts.items():
            _pending[name] += amount


@cache
def _start_flushing() -> None:
    def flush_for_ever() -> None:
        while True:
            time.sleep(FLUSH_SECONDS)
            _flush()

    threading.Thread(target=flush_for_ever, daemon=True).start()
    atexit.register(_flush)


def _flush() -> None:
    from redis import RedisError

    with _lock:
        amounts = dict(_pending)
        _pending.clear()
    # What cannot be sent is dropped: sending it again might count it twice.
    with suppress(RedisError), redis_client().pipeline() as transaction:
        for name, amount in amounts.items():
            transaction.hincrbyfloat(_KEY, name, amount)
        transaction.execute()
