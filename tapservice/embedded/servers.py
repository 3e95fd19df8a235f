"""Gives the URLs of PostgreSQL and Redis: the operator's servers, or else embedded ones that start on demand."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from tapservice.config import Config
from tapservice.embedded import disk_reserve
from tapservice.embedded.postgres import Postgres
from tapservice.embedded.redis import Redis

# One object for each home, since it holds this process's lease.
_postgres, _redis = cache(Postgres), cache(Redis)


def database_address(config: Config) -> str:
    """Return the database's libpq URI, and start nothing."""
    return config.database_url or _postgres(config).url


def redis_address(config: Config) -> str:
    """Return Redis's URL as Celery reads it, and start nothing."""
    return config.redis_url or _redis(config).url


def database_url(config: Config) -> str:
    """Return the database's libpq URI. An embedded server is started, and kept until this process ends."""
    if not config.database_url:
        _postgres(config).acquire()
    return database_address(config)


def redis_url(config: Config) -> str:
    """Return Redis's URL as Celery reads it. An embedded server is started, and kept until this process ends."""
    if not config.redis_url:
        _redis(config).acquire()
    return redis_address(config)


@cache
def redis_client(config: Config) -> Any:
    """Return a redis-py client, and start nothing."""
    from redis import Redis as Client

    url = redis_address(config).replace("redis+socket://", "unix://").replace("virtual_host=", "db=")
    return Client.from_url(url, decode_responses=True, socket_connect_timeout=2, socket_timeout=2)


def release(config: Config) -> None:
    """Give up the leases on the embedded servers, and stop at once those that nothing else uses."""
    _redis(config).release()
    _postgres(config).release()


@contextmanager
def space_for_dropping(config: Config) -> Iterator[bool]:
    """Let the embedded database drop tables though its disk is full, and yield whether it is. Reserve space again."""
    data = Postgres(config).data
    if config.database_url or not os.access(data, os.W_OK):
        yield False
        return
    was_full = disk_reserve.free_if_full(data, disk_reserve.FOR_DROPPING)
    try:
        yield was_full
    finally:
        disk_reserve.allocate(data)
