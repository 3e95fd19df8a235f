"""Tells every process that the catalogue has changed."""

from typing import Any

from django.apps import apps
from django.db import models


def announce_change(instance: models.Model, **signal: Any) -> None:
    """Make every process read the catalogue again. Users' tables are not cached with it."""
    if getattr(instance, "owner_id", None) is None:
        apps.get_model("catalog", "ServiceState").objects.update(catalog_version=models.F("catalog_version") + 1)
