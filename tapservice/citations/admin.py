"""Defines the admin page that lists cited queries, and removes those that abuse the service."""

from django.contrib import admin
from django.http import HttpRequest

from tapservice.accounts.admin import NoAddAdmin
from tapservice.citations.models import Citation


@admin.register(Citation)
class CitationAdmin(NoAddAdmin):
    list_display = ("key", "created", "releases", "row_count")
    fields = (*list_display, "citers", "language", "query", "checksum")
    search_fields = ("key", "query", "citers__username")
    ordering = ("-created",)

    def has_change_permission(self, request: HttpRequest, obj: Citation | None = None) -> bool:
        return False
