"""The way in: Arrow batches become a sorted, indexed, published table."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tapservice.store.disk import check_space as check_space
    from tapservice.store.disk import estimate_bytes as estimate_bytes
    from tapservice.store.disk import stored_bytes as stored_bytes
    from tapservice.store.draft import BudgetError as BudgetError
    from tapservice.store.draft import Draft as Draft
    from tapservice.store.draft import DuplicateKeyError as DuplicateKeyError
    from tapservice.store.postgres.shards import check_shards as check_shards
    from tapservice.store.reading import read_rows as read_rows
    from tapservice.store.removal import drop as drop
    from tapservice.store.removal import sweep as sweep
    from tapservice.store.simulations import merge_simulation as merge_simulation
    from tapservice.store.staging import Staging as Staging

# Django imports this package before any model can be used, and for every command, so its parts load on demand.
_MODULES = {
    "disk": ("check_space", "estimate_bytes", "stored_bytes"),
    "draft": ("BudgetError", "Draft", "DuplicateKeyError"),
    "reading": ("read_rows",),
    "removal": ("drop", "sweep"),
    "postgres.shards": ("check_shards",),
    "simulations": ("merge_simulation",),
    "staging": ("Staging",),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
