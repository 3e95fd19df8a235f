"""Defines what the registry remembers: its records as they were last offered, and when each changed."""

from django.db import models


class Ledger(models.Model):
    """The one row that every harvest locks, so that harvests and changes of records have one order."""

    started = models.DateTimeField()
    home = models.TextField(help_text="differs from the home's own mark once a backup is restored")
    serial = models.BigIntegerField(default=0, help_text="counts the changes")
    changed = models.DateTimeField()
    catalog_version = models.BigIntegerField(default=0, help_text="that the records were last compared with")


class Record(models.Model):
    """One resource in one metadata format."""

    key = models.TextField(help_text="the identifier in lower case")
    identifier = models.TextField()
    prefix = models.TextField()
    content = models.BinaryField(help_text="compressed XML")
    digest = models.TextField(help_text="of the XML; empty once the record is deleted")
    created = models.DateTimeField()
    datestamp = models.DateTimeField()
    serial = models.BigIntegerField(db_index=True, help_text="the ledger's, at its last change")
    offered = models.BooleanField(default=False, help_text="whether anyone has been sent the resource's header")

    class Meta:
        constraints = [models.UniqueConstraint("key", "prefix", name="record_of_resource")]

    @property
    def is_deleted(self) -> bool:
        return not self.digest
