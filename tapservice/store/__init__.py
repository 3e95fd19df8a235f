"""Turns Arrow batches into sorted, indexed, published tables, and reads and removes them."""

# ruff: noqa: F401
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tapservice.store.conversion import convert, needs_conversion
    from tapservice.store.disk import check_space
    from tapservice.store.draft import BudgetError, Draft, DuplicateKeyError, MissingRowsError
    from tapservice.store.parquet.sharing import data_files
    from tapservice.store.placement import Placement, choice_for, estimate_bytes
    from tapservice.store.postgres.shards import check_shards, shard_is_up
    from tapservice.store.postgres.tree_statistics import backfill_tree_statistics
    from tapservice.store.releasing import amend_release, release, withdraw
    from tapservice.store.removal import drop, sweep
    from tapservice.store.renaming import rename
    from tapservice.store.simulations import merge_simulation
    from tapservice.store.staging import Staging
    from tapservice.store.stores import open_selection, read_rows, store_for
    from tapservice.store.undropping import undrop
    from tapservice.store.verifying import checksum_of, verify

# Names load on demand: small commands must not import Arrow, and halo finders use `Draft` without Django.
_MODULES = {
    "conversion": "convert needs_conversion",
    "disk": "check_space",
    "draft": "BudgetError Draft DuplicateKeyError MissingRowsError",
    "parquet.sharing": "data_files",
    "placement": "Placement choice_for estimate_bytes",
    "postgres.shards": "check_shards shard_is_up",
    "postgres.tree_statistics": "backfill_tree_statistics",
    "releasing": "amend_release release withdraw",
    "removal": "drop sweep",
    "renaming": "rename",
    "simulations": "merge_simulation",
    "staging": "Staging",
    "stores": "open_selection read_rows store_for",
    "undropping": "undrop",
    "verifying": "checksum_of verify",
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names.split():
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
