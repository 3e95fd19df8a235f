"""Tells every process that the catalogue has changed, and which simulation has."""

from typing import Any

from django.db import connection, models, transaction
from django.db.models.signals import post_save
from django.dispatch import receiver

EVERYTHING = 0  # stands for the ids of all simulations
_STATE_TABLE = "catalog_servicestate"  # of ServiceState, whose module imports this one


class Change(models.Model):
    """The catalogue's version at the last change to a simulation or its tables. The row outlives the simulation."""

    simulation_id = models.BigIntegerField(primary_key=True)
    version = models.BigIntegerField(db_index=True)


def announce_change(instance: models.Model, **signal: Any) -> None:
    """Invalidate every process's copy of what this row belongs to. Users' tables are not in those copies."""
    if instance._meta.label == "catalog.SimulationRecord":
        _announce(instance.pk)
    elif getattr(instance, "owner_id", None) is None:
        _announce(getattr(instance, "simulation_id", None))


@receiver(post_save, sender="catalog.ServiceState")
def announce_everything(**signal: Any) -> None:
    """Invalidate the whole catalogue. Migrations and restores write rows without signals, and then save the state."""
    with transaction.atomic():
        _announce(EVERYTHING)
        Change.objects.exclude(pk=EVERYTHING).delete()  # after a restore, they hold another home's versions


def current_version() -> int:
    # Every request calls this, and the ORM would take five times as long.
    return int(connection.value(f"SELECT catalog_version FROM {_STATE_TABLE}"))  # type: ignore[attr-defined]


def _announce(simulation_id: int | None) -> None:
    # The version's row stays locked until the commit, so changes become visible in the order of their versions.
    with connection.cursor() as cursor:
        cursor.execute(
            f"""WITH state AS (UPDATE {_STATE_TABLE} SET catalog_version = catalog_version + 1 RETURNING *)
            INSERT INTO {Change._meta.db_table} (simulation_id, version)
            SELECT %(id)s::bigint, catalog_version FROM state WHERE %(id)s::bigint IS NOT NULL
            ON CONFLICT (simulation_id) DO UPDATE SET version = excluded.version""",
            {"id": simulation_id},
        )
