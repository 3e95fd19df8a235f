"""Counts what the service does. Without `metrics_token`, it counts nothing and imports no metrics library."""

from tapservice.config import get_config


def count(name: str, amount: float = 1, /, **labels: object) -> None:
    """Add to a counter or a histogram of `metrics.METRICS`. A label's value must never be a user's or table's name."""
    if get_config().metrics_token:
        from tapservice.monitoring.metrics import record

        record(name, amount, labels)
