"""Binds the functions on positions, in a periodic box or on the sky, and finds the regions that a query searches.

The exact test always stays in the query. Key ranges only tell an engine where it need not look.
"""

from importlib import import_module
from types import ModuleType

__all__ = ["geometry", "images", "periodic", "periodic_sql", "planning", "sky_sql"]

_MOVED = {"periodic_sql": "helpers.periodic", "planning": "rewrites.spatial", "sky_sql": "helpers.sky"}


def __getattr__(name: str) -> ModuleType:
    if name not in _MOVED:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module(f"tapservice.adql.dialects.postgres.{_MOVED[name]}")
