"""Defines the models for API tokens, limits, rate counters and saved queries."""

from django.conf import settings
from django.contrib.auth.models import Group
from django.db import models
from django.db.models.functions import Lower
from django.db.models.signals import post_delete, post_save

from tapservice.catalog.changes import announce_change


class ApiToken(models.Model):
    user = models.ForeignKey(settings.AUTH_USER_MODEL, models.CASCADE, related_name="tokens")
    name = models.CharField(max_length=100)
    digest = models.CharField(max_length=64, unique=True, editable=False)
    created = models.DateTimeField(auto_now_add=True)
    last_used = models.DateTimeField(null=True, editable=False)

    class Meta:
        verbose_name = "API token"

    def __str__(self) -> str:
        return self.name


class Allowance(models.Model):
    """The limits of a scope, a group or a user. An empty field inherits the limit of the wider class of callers."""

    class Scope(models.TextChoices):
        ANONYMOUS = "anonymous"
        REGISTERED = "registered"

    scope = models.CharField(max_length=10, choices=Scope, null=True, blank=True, unique=True)
    group = models.OneToOneField(Group, models.CASCADE, null=True, blank=True)
    user = models.OneToOneField(settings.AUTH_USER_MODEL, models.CASCADE, null=True, blank=True)

    sync_seconds = models.PositiveIntegerField(null=True, blank=True)
    async_seconds = models.PositiveIntegerField(null=True, blank=True)
    jobs_at_once = models.PositiveIntegerField(null=True, blank=True)
    requests_per_minute = models.PositiveIntegerField(null=True, blank=True, help_text="0 for no limit")
    results_mb = models.PositiveIntegerField("results, MB", null=True, blank=True)
    mydb_mb = models.PositiveIntegerField("mydb, MB", null=True, blank=True)

    class Meta:
        verbose_name = verbose_name_plural = "limits"
        constraints = [
            models.CheckConstraint(
                name="allowance_has_one_holder",
                condition=models.Q(scope__isnull=False, group=None, user=None)
                | models.Q(scope=None, group__isnull=False, user=None)
                | models.Q(scope=None, group=None, user__isnull=False),
                violation_error_message="Choose exactly one of a scope, a group and a user.",
            ),
            models.CheckConstraint(
                name="allowance_lets_queries_run",
                condition=models.Q(sync_seconds__gt=0, async_seconds__gt=0, jobs_at_once__gt=0),
                violation_error_message="Times and the number of jobs must be at least 1.",
            ),
        ]

    def __str__(self) -> str:
        return self.scope or (f"group {self.group}" if self.group else f"user {self.user}")


post_save.connect(announce_change, Allowance)
post_delete.connect(announce_change, Allowance)


class Tally(models.Model):
    """A rate limit's counter of recent events, which all web processes share."""

    key = models.CharField(primary_key=True, max_length=64)
    count = models.IntegerField()
    latest = models.DateTimeField()
    expires = models.DateTimeField(db_index=True)


class SavedQuery(models.Model):
    owner = models.ForeignKey(settings.AUTH_USER_MODEL, models.CASCADE, related_name="queries")
    name = models.SlugField(max_length=100, db_index=False, help_text="Letters, digits, hyphens and underscores.")
    query = models.TextField(help_text="Each DECLAREd variable can be given a new value when the query is run.")
    description = models.CharField(max_length=300, blank=True)

    class Meta:
        constraints = [models.UniqueConstraint("owner", Lower("name"), name="saved_query_name")]

    def __str__(self) -> str:
        return self.name
