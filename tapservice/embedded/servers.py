"""Gives the URLs of PostgreSQL and Redis: the operator's servers, or else embedded ones that start on demand."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from tapservice.config import Config
from tapservice.embedded import disk_reserve
from tapservice.embedded.base import EmbeddedServer
from tapservice.embedded.postgres import Postgres
from tapservice.embedded.redis import Redis


def database_address(config: Config) -> str:
    """Return the database's libpq URI, and start nothing."""
    return config.database_url or _embedded(Postgres, config).url


def redis_address(config: Config) -> str:
    """Return Redis's URL as Celery reads it, and start nothing."""
    return config.redis_url or _embedded(Redis, config).url


def database_url(config: Config) -> str:
    """Return the database's libpq URI. An embedded server is started, and kept until this process ends."""
    if not config.database_url:
        _embedded(Postgres, config).acquire()
    return database_address(config)


def redis_url(config: Config) -> str:
    """Return Redis's URL as Celery reads it. An embedded server is started, and kept until this process ends."""
    if not config.redis_url:
        _embedded(Redis, config).acquire()
    return redis_address(config)


def release(config: Config) -> None:
    """Give up the leases on the embedded servers, and stop at once those that nothing else uses."""
    for kind in (Redis, Postgres):
        _embedded(kind, config).release()


@contextmanager
def room_to_drop(config: Config) -> Iterator[None]:
    """Let the embedded database drop tables though its disk is full, and reserve space again afterwards."""
    data = Postgres(config).data
    if config.database_url or not os.access(data, os.W_OK):
        yield
        return
    disk_reserve.free_if_full(data, disk_reserve.FOR_DROPPING)
    try:
        yield
    finally:
        disk_reserve.allocate(data)


@cache
def _embedded(kind: type[EmbeddedServer], config: Config) -> EmbeddedServer:
    return kind(config)
