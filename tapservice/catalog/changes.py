"""Tells every process that the catalogue has changed, and which simulation has."""

from typing import Any

from django.apps import apps
from django.db import connection, models, transaction
from django.db.models.signals import post_save
from django.dispatch import receiver

EVERYTHING = 0  # in place of a simulation's id


class Change(models.Model):
    """The catalogue's version at the last change to a simulation or its tables. The row outlives the simulation."""

    simulation_id = models.BigIntegerField(primary_key=True)
    version = models.BigIntegerField(db_index=True)


def announce_change(instance: models.Model, **signal: Any) -> None:
    """Make every process read again what this row belongs to. Users' tables are not cached, and so need no news."""
    if isinstance(instance, apps.get_model("catalog", "SimulationRecord")):
        _announce(instance.pk)
    elif getattr(instance, "owner_id", None) is None:
        _announce(getattr(instance, "simulation_id", None))


@receiver(post_save, sender="catalog.ServiceState")
def announce_everything(**signal: Any) -> None:
    """Make every process forget the whole catalogue. Migrations and restores write rows unannounced, then the state."""
    with transaction.atomic():
        _announce(EVERYTHING)
        Change.objects.exclude(pk=EVERYTHING).delete()  # after a restore, they hold another home's versions


def current_version() -> int:
    # Every request passes here, and the ORM would take five times as long.
    return int(connection.value(f"SELECT catalog_version FROM {_state_table()}"))  # type: ignore[attr-defined]


def _announce(simulation_id: int | None) -> None:
    # The row of the version stays locked until the commit, so changes come into view in the order of their versions.
    with connection.cursor() as cursor:
        cursor.execute(
            f"""WITH state AS (UPDATE {_state_table()} SET catalog_version = catalog_version + 1 RETURNING *)
            INSERT INTO {Change._meta.db_table} (simulation_id, version)
            SELECT %(id)s::bigint, catalog_version FROM state WHERE %(id)s::bigint IS NOT NULL
            ON CONFLICT (simulation_id) DO UPDATE SET version = excluded.version""",
            {"id": simulation_id},
        )


def _state_table() -> str:
    return apps.get_model("catalog", "ServiceState")._meta.db_table
