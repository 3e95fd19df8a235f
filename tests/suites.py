"""Makes suites of many synthetic runs cheaply: each has its own catalogue entries, and all share their rows."""

from contextlib import contextmanager
from copy import deepcopy

from django.db import transaction

from tapservice.catalog.models import SimulationRecord, TableRecord


def clone(original, names):
    """Enter a public simulation again under other names. One column of each run has a description of its own."""
    parent = SimulationRecord.objects.get(name=original)
    records = list(parent.tables.order_by("pk"))
    for name in names:
        specs = [{**record.spec, "schema": name} for record in records]
        specs[0] = deepcopy(specs[0])
        specs[0]["columns"][0]["description"] = f"Unique within {name}"
        with transaction.atomic():
            run = SimulationRecord.objects.create(name=name, spec={**parent.spec, "name": name})
            TableRecord.objects.bulk_create(
                TableRecord(simulation=run, name=record.name, relation=record.relation, spec=spec)
                for record, spec in zip(records, specs, strict=True)
            )


@contextmanager
def cloned(original, names):
    clone(original, names)
    try:
        yield names
    finally:
        SimulationRecord.objects.filter(name__in=names).delete()
