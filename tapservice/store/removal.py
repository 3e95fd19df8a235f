"""Drops tables, into the trash or for good, and sweeps away the rows that no table uses."""

import difflib
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from django.db import transaction

from tapservice.catalog import registry, releases
from tapservice.catalog.models import SimulationRecord, TableRecord
from tapservice.catalog.trash import keep
from tapservice.errors import CosmotapError
from tapservice.metadata import Table
from tapservice.store import trash
from tapservice.store.boxes import save_with_settled_box
from tapservice.store.protocol import GRACE_SECONDS
from tapservice.store.stores import STORES


@dataclass(frozen=True)
class Removal:
    tables: tuple[Table, ...]
    kept_until: datetime | None = None  # if they are in the trash
    short_disk: Path | None = None  # if that is why they are not


def sweep(grace_seconds: float = GRACE_SECONDS) -> list[str]:
    """Delete all that is not published, still in the trash, being loaded or being read, and return its names."""
    trash.expire()
    return [name for store in STORES.values() for name in store.sweep(grace_seconds)]


def drop(simulation: str, table: str | None = None, *, trash_days: float = 0) -> tuple[Table, ...]:
    """Remove a table or a whole simulation: for good, unless `trash_days` says how long `undrop` can bring it back."""
    return remove(simulation, table, trash_days).tables


def remove(simulation: str, table: str | None, trash_days: float, database_is_full: bool = False) -> Removal:
    """Do the same, and tell what became of the rows. They skip the trash if they lie on a disk that is short."""
    with transaction.atomic():
        registry.lock()
        releases.refuse_release(simulation, "nothing was dropped")
        check_exists(simulation, table, "nothing was dropped")
        parent = SimulationRecord.objects.get(name__iexact=simulation)
        records = list(parent.tables.all() if table is None else parent.tables.filter(name__iexact=table))
        short_disk = trash.short_disk(records, database_is_full) if trash_days else None
        kept = keep(parent, records, table is None, trash_days) if trash_days and not short_disk else None
        removed = tuple(registry.remove(simulation, table))
        if (remaining := registry.get_simulation(simulation)) and remaining.box_dispute:
            save_with_settled_box(remaining)
        trash.prepare_discard(removed)  # also for the trash, whose records a restore deletes
        if kept:
            return Removal(removed, kept.expires)
    trash.discard(removed)
    return Removal(removed, short_disk=short_disk)


def is_stored(simulation: str, table: str | None) -> bool:
    return bool(registry.simulation_record(simulation) if table is None else registry.table_record(simulation, table))


def check_exists(simulation: str, table: str | None, outcome: str) -> None:
    releases.refuse_withdrawn(simulation, outcome)
    if is_stored(simulation, table):
        return
    if table is None:
        wanted, names = simulation, list(SimulationRecord.objects.values_list("name", flat=True))
    else:
        records = TableRecord.objects.filter(simulation__isnull=False)
        if (within := records.filter(simulation__name__iexact=simulation)).exists():
            records = within
        pairs = records.values_list("simulation__name", "name")
        wanted, names = f"{simulation}.{table}", [".".join(pair) for pair in pairs]
    hint = suggestion(wanted, names) or "`cosmotap tables` lists what is."
    raise CosmotapError(f"{wanted} is not stored, so {outcome}. {hint}")


def suggestion(wanted: str, names: Iterable[str]) -> str:
    spellings = {name.lower(): name for name in names}
    nearest = difflib.get_close_matches(wanted.lower(), spellings, n=1)
    return f"Did you mean {spellings[nearest[0]]}?" if nearest else ""
