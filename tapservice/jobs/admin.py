"""Defines the admin page that lists and aborts jobs."""

from contextlib import suppress
from typing import Any

from django.contrib import admin
from django.db.models import QuerySet
from django.http import HttpRequest

from tapservice.accounts.admin import NoAddAdmin
from tapservice.errors import CosmotapError
from tapservice.jobs import lifecycle
from tapservice.jobs.models import ACTIVE_PHASES, Job


@admin.register(Job)
class JobAdmin(NoAddAdmin):
    list_display = ("id", "phase", "owner", "caller_key", "created", "started", "size_bytes")
    list_filter = ("phase",)
    readonly_fields = fields = (*list_display, "ended", "query", "error")
    ordering = ("-created",)
    actions = ("abort",)

    @admin.action(description="Abort the selected jobs", permissions=["change"])
    def abort(self, request: HttpRequest, jobs: QuerySet[Job]) -> None:
        for job in jobs.filter(phase__in=ACTIVE_PHASES):
            with suppress(CosmotapError):  # it has just ended
                lifecycle.abort_job(job)

    def save_model(self, request: HttpRequest, obj: Job, form: Any, change: bool) -> None:
        """Nothing can be edited, and saving the row as it was read could undo a worker's step."""
