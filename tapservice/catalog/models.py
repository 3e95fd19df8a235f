"""Defines the catalogue's models. A record holds one value of `tapservice.metadata` as JSON, and who may see it."""

import re
import secrets
from dataclasses import replace
from functools import cache
from typing import Any

from django.conf import settings
from django.contrib.auth.models import Group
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


def new_identity() -> int:
    """Identities are random and not sequential, so that none is reused even after a backup is restored."""
    return secrets.randbits(63)


class AccessFields(models.Model):
    """Stores a `Grant`."""

    access = models.CharField(max_length=150, default=PUBLIC, help_text="public, registered or a group's name")
    group = models.ForeignKey(Group, models.SET_NULL, null=True, blank=True, related_name="+")
    public_on = models.DateField(null=True, blank=True, help_text="from this day on (UTC), everyone may see it")

    class Meta:
        abstract = True

    def grant(self) -> Grant:
        return Grant(self.access, self.public_on, self.group_id)

    def set_grant(self, grant: Grant) -> None:
        self.access, self.public_on, self.group_id = grant.access, grant.public_on, grant.group_id


class SimulationRecord(AccessFields):
    """A simulation. Its access is the default for new tables."""

    name = models.CharField(max_length=128)
    spec = models.JSONField()
    # The snapshots of restricted tables that were dropped or replaced. Each is hidden unless a visible table has it.
    withheld_snapshots = models.JSONField(default=list, editable=False)
    # For a release: the simulation whose access it follows, and what that now calls the tables that it has renamed.
    release_of = models.CharField(max_length=128, blank=True, default="", editable=False)
    renamed_tables = models.JSONField(default=dict, editable=False)

    class Meta:
        verbose_name = "simulation"
        constraints = [models.UniqueConstraint(Lower("name"), name="simulation_name")]

    def __str__(self) -> str:
        return self.name

    def simulation(self) -> Simulation:
        return adapter(Simulation).validate_python(self.spec)


class TableRecord(AccessFields):
    """A table of a simulation, or else of a user. A user's table has the access PRIVATE, or a group's name."""

    name = models.CharField(max_length=128)
    spec = models.JSONField()
    simulation = models.ForeignKey(SimulationRecord, models.CASCADE, null=True, blank=True, related_name="tables")
    owner = models.ForeignKey(settings.AUTH_USER_MODEL, models.CASCADE, null=True, blank=True, related_name="tables")
    # Access to stored results is checked against this. Renaming and appending keep it, and replacing the rows does not.
    identity = models.BigIntegerField(default=new_identity, unique=True, editable=False)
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

    @property
    def is_released(self) -> bool:
        return bool(self.simulation and self.simulation.release_of)

    def table(self) -> Table:
        return replace(adapter(Table).validate_python(self.spec), identities=(self.identity,))


class PastTable(AccessFields):
    """Who could see a table when it was dropped or replaced."""

    identity = models.BigIntegerField(primary_key=True)
    owner = models.ForeignKey(settings.AUTH_USER_MODEL, models.CASCADE, null=True, blank=True, related_name="+")
    successor = models.BigIntegerField(null=True, blank=True, help_text="the identity of the table that took its place")


class KeptAccess(AccessFields):
    """The access of a dropped table or simulation, retained for the next one of that name."""

    simulation = models.CharField(max_length=128)
    name = models.CharField(max_length=128, blank=True, help_text="empty for the simulation itself")
    identity = models.BigIntegerField(null=True, blank=True, help_text="that the table had")

    class Meta:
        constraints = [models.UniqueConstraint(Lower("simulation"), Lower("name"), name="kept_access_name")]

    def __str__(self) -> str:
        is_withdrawn = SimulationRecord.objects.exclude(release_of="").filter(name__iexact=self.simulation).exists()
        meaning = "withdrawn, so only its release's page" if is_withdrawn else "if it is loaded again"
        return f"{self.simulation}.{self.name} ({meaning})"

    @classmethod
    def find(cls, simulation: str, name: str = "") -> "KeptAccess | None":
        return cls.objects.filter(simulation__iexact=simulation, name__iexact=name).first()


class TrashedDrop(AccessFields):
    """One drop that can still be undone, with its simulation's description and access at that time."""

    simulation = models.CharField(max_length=128)
    former_id = models.BigIntegerField(help_text="of the simulation's record; a later one of that name has another")
    spec = models.JSONField()
    withheld_snapshots = models.JSONField(default=list)
    is_whole = models.BooleanField(help_text="whether the simulation itself was dropped")
    releases = models.JSONField(default=list, help_text="the names of those that it had")
    dropped = models.DateTimeField()
    expires = models.DateTimeField()

    def __str__(self) -> str:
        return self.simulation if self.is_whole else ", ".join(map(str, self.tables.all()))

    def description(self) -> Simulation:
        return replace(adapter(Simulation).validate_python(self.spec), name=self.simulation)


class TrashedTable(AccessFields):
    """The record of a dropped table. While it is here, no sweep deletes the rows."""

    drop = models.ForeignKey(TrashedDrop, models.CASCADE, related_name="tables")
    name = models.CharField(max_length=128)
    former_id = models.BigIntegerField(help_text="of its record, which gives its place among the tables")
    spec = models.JSONField()
    identity = models.BigIntegerField()
    relation = models.TextField()
    size_bytes = models.BigIntegerField(default=0)
    followers = models.JSONField(default=list, help_text="the identities of the releases' tables that had its access")

    def __str__(self) -> str:
        return f"{self.drop.simulation}.{self.name}"

    def table(self) -> Table:
        return replace(adapter(Table).validate_python(self.spec), schema=self.drop.simulation)


for _model in (SimulationRecord, TableRecord):
    post_save.connect(announce_change, _model)
    post_delete.connect(announce_change, _model)
