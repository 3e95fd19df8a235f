"""Defines the job model, which holds all of a job's state. Redis only tells the workers when to look at it."""

import re
import secrets

from django.conf import settings
from django.db import models

from tapservice.adql.variables import overrides_in, with_values


class Phase(models.TextChoices):
    PENDING = "PENDING"
    QUEUED = "QUEUED"
    EXECUTING = "EXECUTING"
    COMPLETED = "COMPLETED"
    ERROR = "ERROR"
    ABORTED = "ABORTED"


class JobKind(models.TextChoices):
    QUERY = "query"
    INDEX = "index"  # of a user's table


ACTIVE_PHASES = (Phase.PENDING, Phase.QUEUED, Phase.EXECUTING)
MAX_ATTEMPTS = 3


def new_id() -> str:
    """An anonymous job is guarded only by its URL, so ids cannot be guessed."""
    return secrets.token_hex(16)


def is_id(text: str) -> bool:
    return re.fullmatch(r"[0-9a-f]{32}", text) is not None


class Job(models.Model):
    id = models.CharField(primary_key=True, max_length=32, default=new_id, editable=False)
    owner = models.ForeignKey(settings.AUTH_USER_MODEL, models.CASCADE, null=True, blank=True, db_index=False)
    visitor = models.CharField(
        max_length=64, blank=True, help_text="lists an anonymous job for the client that made it"
    )
    caller_key = models.TextField()
    share_key = models.CharField(max_length=32, null=True, blank=True, unique=True, help_text="opens the result to all")
    kind = models.CharField(max_length=8, choices=JobKind, default=JobKind.QUERY)
    parameters = models.JSONField(default=dict, help_text="by lower-case name")
    parts = models.JSONField(default=dict, blank=True, help_text="the stored file of each inline upload")
    address = models.TextField(blank=True, db_default="", help_text="of the service, as the job's client knew it")

    phase = models.CharField(max_length=9, choices=Phase, default=Phase.PENDING)
    created = models.DateTimeField()
    queued = models.DateTimeField(null=True, blank=True)
    started = models.DateTimeField(null=True, blank=True)
    ended = models.DateTimeField(null=True, blank=True)
    destruction = models.DateTimeField(db_index=True)
    duration = models.FloatField(help_text="time limit, in seconds")
    is_short = models.BooleanField(default=False)
    jobs_at_once = models.IntegerField(default=1, help_text="of the same caller, for this one to start")

    attempt = models.IntegerField(default=0)
    heartbeat = models.DateTimeField(null=True, blank=True)
    progress = models.JSONField(null=True, blank=True, help_text="the fraction and step of its table functions")
    error = models.TextField(blank=True)
    result = models.JSONField(null=True, blank=True, help_text="a jobs.results.StoredResult")
    saved = models.JSONField(null=True, blank=True, help_text="a jobs.queries.SavedTable, once INTO has made its table")
    size_bytes = models.BigIntegerField(default=0)

    class Meta:
        indexes = [
            models.Index(fields=["owner", "-created"], name="jobs_of_owner"),
            models.Index(fields=["caller_key"], include=["size_bytes", "phase"], name="jobs_of_caller"),
            models.Index(fields=["visitor", "-created"], name="jobs_of_visitor"),
            models.Index(
                fields=["phase", "queued"],
                name="jobs_under_way",
                condition=models.Q(phase__in=[Phase.QUEUED, Phase.EXECUTING]),
            ),
        ]

    def __str__(self) -> str:
        return self.id

    @property
    def run_id(self) -> str:
        return str(self.parameters.get("runid", ""))

    @property
    def query(self) -> str:
        """The query, with the values that its variables were given."""
        recorded = (self.result or {}).get("query")
        return recorded or with_values(str(self.parameters.get("query", "")), overrides_in(self.parameters))
