"""Serves /health and /metrics, and counts requests."""

import os
import secrets
import time
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache

from django.db import Error as DatabaseError
from django.db import connection
from django.db.models import Count, Min, Sum
from django.http import Http404, HttpRequest, HttpResponse, HttpResponseBase, JsonResponse
from django.utils import timezone
from django.views.decorators.http import require_safe

from tapservice.catalog.models import TableRecord, TrashedTable
from tapservice.catalog.registry import parquet_in_use
from tapservice.catalog.visible import current_version
from tapservice.config import get_config
from tapservice.embedded.servers import redis_client
from tapservice.engine.executors import server_statuses
from tapservice.errors import CosmotapError
from tapservice.jobs.models import Job, Phase
from tapservice.monitoring import counters

Handler = Callable[[HttpRequest], HttpResponseBase]


def count_requests(get_response: Handler) -> Handler:
    def middleware(request: HttpRequest) -> HttpResponseBase:
        started = time.monotonic()
        response = get_response(request)
        # The route's name, since its path may hold a table's name or a job's id.
        route = request.resolver_match.view_name if request.resolver_match else "other"
        counters.count("requests_total", route=route, status=response.status_code)
        counters.count("request_seconds", time.monotonic() - started, route=route)
        return response

    return middleware


@require_safe
def health(request: HttpRequest) -> HttpResponse:
    """Without Redis or the Parquet files, many queries still run, so a load balancer should keep sending requests."""
    parts = _parts_up()
    status = "ok" if all(parts.values()) else "degraded" if parts["database"] else "down"
    return JsonResponse({"status": status, **parts}, status=503 if status == "down" else 200)


@require_safe
def metrics(request: HttpRequest) -> HttpResponse:
    if not (token := get_config().metrics_token):
        raise Http404
    if not secrets.compare_digest(request.headers.get("Authorization", "").encode(), f"Bearer {token}".encode()):
        message, challenge = "Send the setting metrics_token as a bearer token.\n", {"WWW-Authenticate": "Bearer"}
        return HttpResponse(message, "text/plain", status=401, headers=challenge)
    from tapservice.monitoring.metrics import render

    gauges = _server_gauges()
    with suppress(DatabaseError, CosmotapError):  # the gauge `up` reports this
        gauges |= _database_gauges()
    return HttpResponse(render(gauges), "text/plain; version=0.0.4; charset=utf-8")


def _parts_up() -> dict[str, bool]:
    from redis import RedisError

    def answers(ask: Callable[[], object]) -> bool:
        try:
            ask()
        except (DatabaseError, RedisError, CosmotapError):
            return False
        finally:
            connection.close()  # back to the pool, before waiting for another server
        return True

    parts: dict[str, bool] = {}
    has_database = answers(lambda: parts.update(_parquet_up(current_version())))
    return {"database": has_database, "redis": answers(redis_client(get_config()).ping), **parts}


def _parquet_up(catalog_version: int) -> dict[str, bool]:
    """A volume that is not mounted leaves an empty folder, so look for the files of some table."""
    folder, parts = get_config().parquet_folder, _parquet_parts(catalog_version)
    if not (parts or get_config().parquet_dir):
        return {}
    return {"parquet": folder is not None and any(os.path.isdir(folder / each) for each in parts or ["."])}  # noqa: PTH112


@lru_cache(maxsize=1)
def _parquet_parts(catalog_version: int) -> list[str]:
    return [part for storage in parquet_in_use(with_trash=False) for part in storage.parts[:1]]


def _server_gauges() -> dict[str, dict[tuple[str, ...], float]]:
    from tapservice.store import shard_is_up

    return {
        "up": {(part,): is_up for part, is_up in _parts_up().items()},
        "replica_up": {(each.name,): each.is_up for each in server_statuses() if each.kind == "replica"},
        "shard_up": {(name,): shard_is_up(name) for name in get_config().shards},
    }


def _database_gauges() -> dict[str, dict[tuple[str, ...], float]]:
    jobs = dict(Job.objects.values_list("phase").annotate(Count("pk")))
    oldest = Job.objects.filter(phase=Phase.QUEUED).aggregate(since=Min("queued"))["since"]
    stored = {
        "published": TableRecord.objects.filter(owner=None),
        "mydb": TableRecord.objects.exclude(owner=None),
        "results": Job.objects.all(),
        "trash": TrashedTable.objects.all(),
    }
    return {
        "jobs": {(phase,): jobs.get(phase, 0) for phase in Phase.values},
        "oldest_queued_seconds": {(): (timezone.now() - oldest).total_seconds() if oldest else 0},
        "stored_bytes": {(kind,): rows.aggregate(n=Sum("size_bytes"))["n"] or 0 for kind, rows in stored.items()},
    }
