"""The catalogue's rows. Each holds one value of `tapservice.metadata` as JSON, beside who may see it."""

import re
from functools import cache
from typing import Any

from django.conf import settings
from django.db import models
from django.db.models.functions import Lower
from django.db.models.signals import post_delete, post_save
from pydantic import TypeAdapter

from tapservice.catalog.access import PUBLIC, Grant
from tapservice.catalog.changes import announce_change
from tapservice.metadata import Simulation, Table

_UNSTORABLE = re.compile("[\0\ud800-\udfff]")


@cache
def adapter(kind: type) -> TypeAdapter[Any]:
    """Return the converter between a metadata class and JSON."""
    return TypeAdapter(kind)


def to_json(value: Any) -> Any:
    kind: type = type(value)
    return _storable(adapter(kind).dump_python(value, mode="json"))


def _storable(data: Any) -> Any:
    """A file's names and descriptions can hold characters that PostgreSQL's JSON cannot."""
    if isinstance(data, dict):
        return {key: _storable(value) for key, value in data.items()}
    if isinstance(data, list):
        return [_storable(each) for each in data]
    return _UNSTORABLE.sub("\ufffd", data) if isinstance(data, str) else data


class ServiceState(models.Model):
    """The one row that describes the database as a whole."""

    catalog_version = models.BigIntegerField(default=0)
    stamp = models.TextField(default="")
    reader_name = models.TextField(default="")
    reader_password = models.TextField()


class Restricted(models.Model):
    name = models.CharField(max_length=128)
    access = models.CharField(max_length=150, default=PUBLIC, help_text="public, registered or a group's name")
    public_on = models.DateField(null=True, blank=True, help_text="from this day on (UTC), everyone may see it")
    spec = models.JSONField()

    class Meta:
        abstract = True

    def grant(self) -> Grant:
        return Grant(self.access, self.public_on)


class SimulationRecord(Restricted):
    """Its access is the one that new tables take."""

    class Meta:
        verbose_name = "simulation"
        constraints = [models.UniqueConstraint(Lower("name"), name="simulation_name")]

    def __str__(self) -> str:
        return self.name

    def simulation(self) -> Simulation:
        simulation: Simulation = adapter(Simulation).validate_python(self.spec)
        return simulation


class TableRecord(Restricted):
    """A table of a simulation, or else of a user. A user's table has the access PRIVATE, or a group's name."""

    simulation = models.ForeignKey(SimulationRecord, models.CASCADE, null=True, blank=True, related_name="tables")
    owner = models.ForeignKey(settings.AUTH_USER_MODEL, models.CASCADE, null=True, blank=True, related_name="tables")
    relation = models.TextField()
    size_bytes = models.BigIntegerField(default=0)

    class Meta:
        verbose_name = "table"
        constraints = [
            models.UniqueConstraint("simulation", Lower("name"), name="table_name_in_simulation"),
            models.UniqueConstraint("owner", Lower("name"), name="table_name_of_owner"),
        ]

    def __str__(self) -> str:
        return f"{self.spec['schema']}.{self.name}"

    def table(self) -> Table:
        table: Table = adapter(Table).validate_python(self.spec)
        return table


for _model in (SimulationRecord, TableRecord):
    post_save.connect(announce_change, _model)
    post_delete.connect(announce_change, _model)
