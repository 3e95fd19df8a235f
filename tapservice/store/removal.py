"""Drops tables, and sweeps away the rows that no table uses."""

import difflib

from django.db import transaction

from tapservice.catalog import registry
from tapservice.catalog.models import SimulationRecord, TableRecord
from tapservice.errors import CosmotapError
from tapservice.metadata import Table
from tapservice.store.boxes import save_with_settled_box
from tapservice.store.protocol import GRACE_SECONDS
from tapservice.store.stores import STORES, sides_of


def sweep(grace_seconds: float = GRACE_SECONDS) -> list[str]:
    """Delete all that is not published, not being loaded and not being read, and return its names."""
    return [name for store in STORES.values() for name in store.sweep(grace_seconds)]


def drop(simulation: str, table: str | None = None) -> tuple[Table, ...]:
    """Remove a table or a whole simulation. What a query is still reading is left to a later sweep."""
    with transaction.atomic():
        registry.lock()
        check_exists(simulation, table, "nothing was dropped")
        removed = tuple(registry.remove(simulation, table))
        if (remaining := registry.get_simulation(simulation)) and remaining.box_dispute:
            save_with_settled_box(remaining)
        for each in removed:
            for name, side in sides_of(each).items():
                STORES[name].prepare_discard(side)
    for name, store in STORES.items():
        if tables := [sides[name] for sides in map(sides_of, removed) if name in sides]:
            store.discard(tables)
    return removed


def check_exists(simulation: str, table: str | None, outcome: str) -> None:
    if registry.table_record(simulation, table) if table is not None else registry.simulation_record(simulation):
        return
    if table is None:
        wanted, names = simulation, list(SimulationRecord.objects.values_list("name", flat=True))
    else:
        records = TableRecord.objects.filter(simulation__isnull=False)
        if (within := records.filter(simulation__name__iexact=simulation)).exists():
            records = within
        pairs = records.values_list("simulation__name", "name")
        wanted, names = f"{simulation}.{table}", [".".join(pair) for pair in pairs]
    spellings = {name.lower(): name for name in names}
    nearest = difflib.get_close_matches(wanted.lower(), spellings, n=1)
    hint = f"Did you mean {spellings[nearest[0]]}?" if nearest else "`cosmotap tables` lists what is."
    raise CosmotapError(f"{wanted} is not stored, so {outcome}. {hint}")
