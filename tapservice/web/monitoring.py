"""The routes /health and /metrics."""

import re
import secrets
from collections.abc import Callable, Iterator
from contextlib import suppress

from django.db import Error as DatabaseError
from django.db import connection
from django.db.models import Count, Min, Sum
from django.http import Http404, HttpRequest, HttpResponse, JsonResponse
from django.utils import timezone
from django.views.decorators.http import require_safe

from tapservice.catalog.models import TableRecord
from tapservice.catalog.visible import current_version
from tapservice.config import get_config
from tapservice.engine.postgres.replicas import replicas
from tapservice.errors import CosmotapError
from tapservice.jobs.models import Job, Phase
from tapservice.monitoring import counters
from tapservice.monitoring.counters import series

METRICS = {
    "requests_total": ("counter", "Requests, by route and status"),
    "request_seconds": ("histogram", "Time until a reply began, by route"),
    "queries_total": ("counter", "Queries begun, on the primary or on a replica"),
    "query_rows_total": ("counter", "Rows that queries gave"),
    "replica_retries_total": ("counter", "Queries that failed on a replica and were run again on the primary"),
    "jobs_finished_total": ("counter", "Jobs that a worker ran to their end, by phase"),
    "jobs_lost_total": ("counter", "Times that a job lost its worker"),
    "jobs": ("gauge", "Jobs that exist, by phase"),
    "oldest_queued_seconds": ("gauge", "The longest that a queued job has waited"),
    "stored_bytes": ("gauge", "Space taken by published tables, users' tables and results"),
    "up": ("gauge", "Whether the database and Redis answer"),
    "replica_up": ("gauge", "Whether a replica answers, by its place in replica_urls"),
    "shard_up": ("gauge", "Whether a shard answers, by name"),
}


@require_safe
def health(request: HttpRequest) -> HttpResponse:
    """Without Redis jobs wait but queries run, so a load balancer should keep sending requests."""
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
    values = counters.totals() | dict(_servers_up())
    with suppress(DatabaseError, CosmotapError):  # `up` tells
        values |= _holdings()
    lines = []
    for name, (kind, meaning) in METRICS.items():
        lines += [f"# HELP cosmotap_{name} {meaning}", f"# TYPE cosmotap_{name} {kind}"]
        own = re.compile(rf"cosmotap_{name}(_bucket|_count|_sum)?\b")
        lines += [f"{each} {values[each]}" for each in sorted(filter(own.match, values), key=_by_bucket)]
    return HttpResponse("\n".join([*lines, ""]), "text/plain; version=0.0.4; charset=utf-8")


def _by_bucket(name: str) -> tuple[str, float]:
    start, _, edge = name.partition('le="')
    return start, float(edge.removesuffix('"}') or 0)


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

    return {"database": answers(current_version), "redis": answers(counters.redis_client().ping)}


def _servers_up() -> Iterator[tuple[str, float]]:
    from tapservice.store.postgres import shards

    for part, is_up in _parts_up().items():
        yield series("up", part=part), int(is_up)
    for replica in replicas():
        yield series("replica_up", replica=replica.number), int(replica.is_up)
    for name in get_config().shards:
        yield series("shard_up", shard=name), int(shards.is_up(name))


def _holdings() -> dict[str, float]:
    jobs = dict(Job.objects.values_list("phase").annotate(Count("pk")))
    oldest = Job.objects.filter(phase=Phase.QUEUED).aggregate(since=Min("queued"))["since"]
    stores = {
        "published": TableRecord.objects.filter(owner=None).aggregate(size=Sum("size_bytes")),
        "mydb": TableRecord.objects.exclude(owner=None).aggregate(size=Sum("size_bytes")),
        "results": Job.objects.aggregate(size=Sum("size_bytes")),
    }
    return {
        **{series("jobs", phase=phase): jobs.get(phase, 0) for phase in Phase.values},
        series("oldest_queued_seconds"): (timezone.now() - oldest).total_seconds() if oldest else 0,
        **{series("stored_bytes", kind=kind): found["size"] or 0 for kind, found in stores.items()},
    }
