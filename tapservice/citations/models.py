"""Defines a cited query, which needs neither its job nor an account, and the jobs that have run it again."""

import secrets

from django.conf import settings
from django.db import models

from tapservice.jobs.models import Job

KEY_LENGTH = 20


def new_key() -> str:
    return secrets.token_hex(KEY_LENGTH // 2)


class Citation(models.Model):
    key = models.CharField(primary_key=True, max_length=KEY_LENGTH, default=new_key, editable=False)
    citers = models.ManyToManyField(settings.AUTH_USER_MODEL, related_name="citations", help_text="never shown")
    created = models.DateTimeField(help_text="when its job ran")
    query = models.TextField(help_text="with the values that its variables were given")
    language = models.CharField(max_length=16)
    software = models.TextField(help_text="the version of cosmotap")
    releases = models.JSONField(help_text="their names, which are never used again")
    identities = models.JSONField(help_text="of the tables read")
    digest = models.CharField(max_length=64, help_text="of the query, its language and its tables")

    columns = models.JSONField(help_text="each a metadata.Column")
    row_count = models.BigIntegerField()
    checksum = models.TextField()
    rounding = models.JSONField(null=True, help_text="a citations.fingerprints.Rounding, if it has computed floats")
    rows = models.BinaryField(null=True, help_text="then the rows themselves, in Arrow, if they are few")

    class Meta:
        verbose_name = "cited query"
        verbose_name_plural = "cited queries"
        constraints = [models.UniqueConstraint(fields=["digest", "checksum"], name="citation_of_rows")]

    def __str__(self) -> str:
        return self.key


class Rerun(models.Model):
    """It goes when its job does."""

    job = models.OneToOneField(Job, models.CASCADE, primary_key=True, related_name="rerun")
    citation = models.ForeignKey(Citation, models.CASCADE, related_name="reruns")
    outcome = models.JSONField(null=True, help_text="a citations.verdicts.Outcome, once the rows have been compared")
