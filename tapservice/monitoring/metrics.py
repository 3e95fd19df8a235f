"""Defines the Prometheus metrics, and sums every process's counts in Redis so that any process can report them all."""

import atexit
import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, partial
from typing import Any

from prometheus_client import Counter, Histogram, disable_created_metrics, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.parser import text_string_to_metric_families
from prometheus_client.registry import Collector
from redis import RedisError

from tapservice.config import get_config
from tapservice.embedded.servers import redis_client

# Each metric's type, labels in alphabetical order, and description.
METRICS: dict[str, tuple[Any, list[str], str]] = {
    "requests_total": (CounterMetricFamily, ["route", "status"], "Requests, by route and status"),
    "request_seconds": (HistogramMetricFamily, ["route"], "Time until a reply began, by route"),
    "queries_total": (CounterMetricFamily, ["server"], "Queries begun, on the primary, on a replica or on duckdb"),
    "query_rows_total": (CounterMetricFamily, [], "Rows that queries gave"),
    "replica_retries_total": (CounterMetricFamily, [], "Queries that failed on a replica and ran again on the primary"),
    "jobs_finished_total": (CounterMetricFamily, ["phase"], "Jobs that a worker ran to their end, by phase"),
    "jobs_lost_total": (CounterMetricFamily, [], "Times that a job lost its worker"),
    "jobs": (GaugeMetricFamily, ["phase"], "Jobs that exist, by phase"),
    "oldest_queued_seconds": (GaugeMetricFamily, [], "The longest that a queued job has waited"),
    "stored_bytes": (GaugeMetricFamily, ["kind"], "Space taken by tables, results and the trash"),
    "up": (GaugeMetricFamily, ["part"], "Whether the database, Redis and the Parquet files can be reached"),
    "replica_up": (GaugeMetricFamily, ["replica"], "Whether a replica answers, by its position in replica_urls"),
    "shard_up": (GaugeMetricFamily, ["shard"], "Whether a shard answers, by name"),
}
BUCKETS = ("0.005", "0.02", "0.1", "0.5", "2", "10", "60", "600", "+Inf")
FLUSH_SECONDS = 1
# Hashes of series, in Prometheus's text format. The first release wrote the second, and cannot read our spelling.
_KEY, _EARLIER_KEY = "cosmotap:metrics:2", "cosmotap:metrics"

_pending: dict[str, Any] = {}  # the counters and histograms that this process has used since its last flush
_lock = threading.Lock()


def record(name: str, amount: float, labels: dict[str, object]) -> None:
    """Add to a counter, or enter a value in a histogram."""
    is_histogram = METRICS[name][0] is HistogramMetricFamily
    with _lock:
        if name not in _pending:
            kind = partial(Histogram, buckets=BUCKETS) if is_histogram else Counter
            _pending[name] = kind(f"cosmotap_{name}", "", labels, registry=None)
        series = _pending[name].labels(**labels) if labels else _pending[name]
        (series.observe if is_histogram else series.inc)(amount)


def render(gauges: dict[str, dict[tuple[str, ...], float]]) -> bytes:
    """Report the gauges, given by name and label values, and the totals of all processes unless Redis is down."""
    values = defaultdict(lambda: defaultdict(float), gauges)
    _flush()
    with suppress(RedisError):
        client = redis_client(get_config())
        for series, total in [*client.hgetall(_KEY).items(), *client.hgetall(_EARLIER_KEY).items()]:
            name, key = _parse(series)
            values[name][key] += float(total)

    class ServiceCollector(Collector):
        def collect(self) -> Iterator[Metric]:
            for name, (kind, labels, description) in METRICS.items():
                family = kind(f"cosmotap_{name}", description, labels=labels)
                for key, value in values[name].items():
                    family.add_metric(key, value)
                for key, seconds in values[f"{name}_sum"].items():  # only a histogram has these
                    family.add_metric(key, [(le, values[f"{name}_bucket"][*key, le]) for le in BUCKETS], seconds)
                yield family

    return generate_latest(ServiceCollector())


@cache
def _parse(series: str) -> tuple[str, tuple[str, ...]]:
    """Return a series' name and its labels' values. A bucket's bound comes last, spelt as in BUCKETS."""
    [[sample]] = (family.samples for family in text_string_to_metric_families(f"{series} 0"))
    bound = [sample.labels.pop("le").removesuffix(".0")] if "le" in sample.labels else []
    return sample.name.removeprefix("cosmotap_"), (*(value for _, value in sorted(sample.labels.items())), *bound)


def _flush() -> None:
    with _lock:
        metrics = list(_pending.values())
        _pending.clear()
    lines = b"".join(map(generate_latest, metrics)).splitlines()
    # What cannot be sent is dropped: sending it again might count it twice.
    with suppress(RedisError), redis_client(get_config()).pipeline() as transaction:
        for series, amount in (line.rsplit(b" ", 1) for line in lines if not line.startswith(b"#")):
            transaction.hincrbyfloat(_KEY, series, float(amount))
        transaction.execute()


def _flush_forever() -> None:
    while True:
        time.sleep(FLUSH_SECONDS)
        _flush()


disable_created_metrics()  # creation times cannot be summed
threading.Thread(target=_flush_forever, daemon=True).start()
atexit.register(_flush)
