"""The operator's pages for who sees simulations and tables. Save changes only what was changed on the page."""

from dataclasses import replace
from typing import Any

from django import forms
from django.contrib import admin, messages
from django.contrib.auth.models import Group
from django.db.models import QuerySet
from django.http import HttpRequest
from django.utils.html import format_html_join

from tapservice.catalog import granting, registry
from tapservice.catalog.access import PRIVATE, PUBLIC, REGISTERED, Grant, utc_today
from tapservice.catalog.groups import grant_named
from tapservice.catalog.models import Granted, SimulationRecord, TableRecord


class NoAdding(admin.ModelAdmin):
    def has_add_permission(self, request: HttpRequest) -> bool:
        return False


class AccessForm(forms.ModelForm):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        if "access" not in self.fields:  # for staff who may only look
            return
        names = (PUBLIC, REGISTERED, *Group.objects.order_by("name").values_list("name", flat=True))
        choices, grant = {name: name for name in names}, self.instance.grant()
        if grant.group_id is None and grant.access not in (PUBLIC, REGISTERED):
            # Its group is deleted. The form must neither fall to its first choice, nor to a new group of that name.
            self.initial["access"] = PRIVATE if grant.access in choices else grant.access
            choices[self.initial["access"]] = replace(grant, public_on=None).in_words(utc_today())
        self.fields["access"] = forms.ChoiceField(choices=list(choices.items()), required=PRIVATE not in choices)
        for name in ("access", "public_on"):
            # A change is one from what the page showed, which may be older than what is stored.
            self.fields[name].show_hidden_initial = not self.is_bound or self.add_initial_prefix(name) in self.data

    def applied_to(self, grant: Grant) -> Grant:
        """Return the grant with those fields changed that were changed on the page."""
        if "access" in self.changed_data and (access := self.cleaned_data["access"]) != self.initial["access"]:
            grant = grant_named(access, grant.public_on) if access else Grant(PRIVATE, grant.public_on)
        if "public_on" in self.changed_data:
            grant = replace(grant, public_on=self.cleaned_data["public_on"])
        return grant


class SimulationForm(AccessForm):
    every_table = forms.BooleanField(
        required=False,
        label="Set this for every table",
        help_text="Otherwise a change never opens a table that has an access of its own.",
    )


class _AccessAdmin(NoAdding):
    list_display = ("__str__", "visible_to")
    subject = "{} is"

    @admin.display(ordering="access")
    def visible_to(self, record: Granted) -> str:
        return record.grant().in_words(utc_today())

    def has_delete_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return obj is not None and getattr(obj, "owner_id", None) is not None  # with its user

    def save_model(self, request: HttpRequest, obj: Any, form: Any, change: bool) -> None:
        registry.lock()
        if (record := self.model.objects.filter(pk=obj.pk).first()) is None:
            messages.error(request, f"{obj} was dropped in the meantime, so nothing was changed.")
            return
        grant = form.applied_to(record.grant())
        notes = self.change(record, grant, form)
        messages.info(request, f"{self.subject.format(record)} visible to {self.visible_to(record)}.")
        for note in notes + granting.notes_on_date(grant):
            messages.warning(request, note)

    def change(self, record: Any, grant: Grant, form: AccessForm) -> list[str]:
        return granting.change([(record, grant)])


class TableAdmin(_AccessAdmin):
    form = AccessForm
    fields = ("access", "public_on", "visible_to")
    readonly_fields = ("visible_to",)

    def get_queryset(self, request: HttpRequest) -> QuerySet[TableRecord]:
        return TableRecord.objects.filter(owner=None)


class SimulationAdmin(_AccessAdmin):
    form = SimulationForm
    fields = ("access", "public_on", "every_table", "its_tables")
    readonly_fields = ("its_tables",)
    subject = "Tables that have the access of {} are"

    def its_tables(self, record: SimulationRecord) -> str:
        rows = ((each, self.visible_to(each)) for each in record.tables.order_by("pk"))
        return format_html_join("", "<div>{}: {}</div>", rows)

    def change(self, record: SimulationRecord, grant: Grant, form: AccessForm) -> list[str]:
        wanted: list[tuple[Granted, Grant]] = [(record, grant)]
        notes, today = [], utc_today()
        for table in granting.tables_of(record.name):
            if form.cleaned_data["every_table"] or (own := table.grant()) == record.grant():
                wanted.append((table, grant))
            elif grant != record.grant():
                if own.covers(changed := form.applied_to(own), today) and not changed.covers(own, today):
                    wanted.append((table, changed))
                    notes.append(f"{table} is now visible to {changed.in_words(today)}.")
                else:
                    notes.append(f"{table} stays visible to {own.in_words(today)}.")
        return granting.change(wanted) + notes
