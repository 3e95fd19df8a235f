"""The addresses of PostgreSQL and Redis: the operator's servers, else private ones that start on demand."""

from functools import cache

from tapservice.config import Config
from tapservice.local.embedded import EmbeddedServer
from tapservice.local.postgres import Postgres
from tapservice.local.redis import Redis


def database_address(config: Config) -> str:
    """Return the database's libpq URI, and start nothing."""
    return config.database_url or _embedded(Postgres, config).url


def redis_address(config: Config) -> str:
    """Return Redis's URL as Celery reads it, and start nothing."""
    return config.redis_url or _embedded(Redis, config).url


def database_url(config: Config) -> str:
    """Return the database's libpq URI. An embedded server then answers, and is held until this process ends."""
    if not config.database_url:
        _embedded(Postgres, config).hold()
    return database_address(config)


def redis_url(config: Config) -> str:
    """Return Redis's URL as Celery reads it. An embedded server then answers, and is held until this process ends."""
    if not config.redis_url:
        _embedded(Redis, config).hold()
    return redis_address(config)


def release(config: Config) -> None:
    """Let go of the embedded servers, and stop at once those that nothing else uses."""
    for kind in (Redis, Postgres):
        _embedded(kind, config).release()


@cache
def _embedded(kind: type[EmbeddedServer], config: Config) -> EmbeddedServer:
    return kind(config)
