"""Defines the admin pages for users, groups, limits and tokens, and for access to simulations and tables."""

from dataclasses import replace
from functools import partial
from typing import Any

from django import forms
from django.contrib import admin, messages
from django.contrib.auth import admin as auth_admin
from django.contrib.auth.forms import AdminUserCreationForm, UserChangeForm
from django.contrib.auth.models import Group, User
from django.db.models import QuerySet
from django.http import HttpRequest
from django.utils.html import format_html_join

from tapservice.accounts.access_changes import report_access_changes, table_names
from tapservice.accounts.limits import LIMIT_NAMES
from tapservice.accounts.models import Allowance, ApiToken
from tapservice.accounts.users import check_group_name, check_new_name, validate_field
from tapservice.catalog import granting, registry
from tapservice.catalog.access import PRIVATE, PUBLIC, REGISTERED, Grant, utc_today
from tapservice.catalog.models import AccessFields, SimulationRecord, TableRecord
from tapservice.config import get_config

admin.site.site_header = admin.site.site_title = f"{get_config().title} administration"
admin.site.unregister([User, Group])


class NoAddAdmin(admin.ModelAdmin):
    def has_add_permission(self, request: HttpRequest) -> bool:
        return False


class NewUserForm(AdminUserCreationForm):
    def clean_username(self) -> str:
        return validate_field(check_new_name, self.cleaned_data["username"])


class UserForm(UserChangeForm):
    """Saving a page that was left open does not give back the rights that were taken away since."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._rights = {"is_active", "is_staff", "is_superuser", "groups"} & self.fields.keys()
        for name in self._rights:
            self.fields[name].show_hidden_initial = not self.is_bound or "initial-is_active" in self.data

    def clean(self) -> dict[str, Any] | None:
        self.cleaned_data |= {name: self.initial[name] for name in self._rights.difference(self.changed_data)}
        return super().clean()


class NewGroupForm(forms.ModelForm):
    def clean_name(self) -> str:
        if Group.objects.filter(name__iexact=self.cleaned_data["name"]).exists():  # grants ignore a name's case
            raise forms.ValidationError("There is a group of this name already.")
        return validate_field(check_group_name, self.cleaned_data["name"])


@admin.register(User)
class UserAdmin(auth_admin.UserAdmin):
    form, add_form = UserForm, NewUserForm
    list_display = ("username", "email", "is_active", "is_staff", "date_joined")
    actions = ("approve",)

    def get_readonly_fields(self, request: HttpRequest, obj: Any = None) -> tuple[str, ...]:
        return ("username",) if obj else ()  # others' queries name the user's shared tables by it

    @admin.action(description="Approve the selected users", permissions=["change"])
    def approve(self, request: HttpRequest, users: QuerySet[User]) -> None:
        for user in users:
            with report_access_changes(user, partial(messages.warning, request)):
                User.objects.filter(pk=user.pk).update(is_active=True)

    def save_model(self, request: HttpRequest, obj: User, form: Any, change: bool) -> None:
        with report_access_changes(obj, partial(messages.warning, request)):
            obj.save()
            form.save_m2m()  # its groups, which Django would save only after this


@admin.register(Group)
class GroupAdmin(admin.ModelAdmin):
    form = NewGroupForm
    fields = ("name", "members", "reads")

    def get_readonly_fields(self, request: HttpRequest, obj: Any = None) -> tuple[str, ...]:
        return ("members", "reads", "name") if obj else ("members", "reads")  # commands and TOML files use the name

    def members(self, group: Group) -> str:
        return ", ".join(sorted(user.username for user in group.user_set.all())) if group.pk else ""

    @admin.display(description="May read")
    def reads(self, group: Group) -> str:
        return ", ".join(sorted(table_names(TableRecord.objects.filter(group=group)))) if group.pk else ""


@admin.register(Allowance)
class AllowanceAdmin(admin.ModelAdmin):
    list_display = ("__str__", *LIMIT_NAMES)


@admin.register(ApiToken)
class TokenAdmin(NoAddAdmin):
    list_display = readonly_fields = ("user", "name", "created", "last_used")


class AccessForm(forms.ModelForm):
    """Saving applies only the fields that were edited on the page."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        if "access" not in self.fields:  # staff with view permission only
            return
        names = (PUBLIC, REGISTERED, *Group.objects.order_by("name").values_list("name", flat=True))
        choices, grant = {name: name for name in names}, self.instance.grant()
        if grant.group_id is None and grant.access not in (PUBLIC, REGISTERED):
            # Its group is deleted. The form must default neither to its first choice, nor to a new group of that name.
            self.initial["access"] = PRIVATE if grant.access in choices else grant.access
            choices[self.initial["access"]] = replace(grant, public_on=None).describe(utc_today())
        self.fields["access"] = forms.ChoiceField(choices=list(choices.items()), required=PRIVATE not in choices)
        for name in ("access", "public_on"):
            # Edits are detected against what the page showed, which may be older than what is stored.
            self.fields[name].show_hidden_initial = not self.is_bound or self.add_initial_prefix(name) in self.data

    def applied_to(self, grant: Grant) -> Grant:
        """Return the grant with those fields changed that were changed on the page."""
        if "access" in self.changed_data and (access := self.cleaned_data["access"]) != self.initial["access"]:
            grant = granting.grant_named(access, grant.public_on) if access else Grant(PRIVATE, grant.public_on)
        if "public_on" in self.changed_data:
            grant = replace(grant, public_on=self.cleaned_data["public_on"])
        return grant


class SimulationForm(AccessForm):
    every_table = forms.BooleanField(
        required=False,
        label="Set this for every table",
        help_text="Otherwise a change never opens a table that has an access of its own.",
    )


class _AccessAdmin(NoAddAdmin):
    list_display = ("__str__", "visible_to")
    subject = "{} is"

    @admin.display(ordering="access")
    def visible_to(self, record: AccessFields) -> str:
        return record.grant().describe(utc_today())

    def has_delete_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return obj is not None and getattr(obj, "owner_id", None) is not None  # a user's table is deleted with its user

    def save_model(self, request: HttpRequest, obj: Any, form: Any, change: bool) -> None:
        registry.lock()
        if (record := self.model.objects.filter(pk=obj.pk).first()) is None:
            messages.error(request, f"{obj} was dropped in the meantime, so nothing was changed.")
            return
        grant = form.applied_to(record.grant())
        notes = self.change(record, grant, form)
        messages.info(request, f"{self.subject.format(record)} visible to {self.visible_to(record)}.")
        for note in notes + granting.embargo_notes(grant):
            messages.warning(request, note)

    def change(self, record: Any, grant: Grant, form: AccessForm) -> list[str]:
        return granting.set_grants([(record, grant)])


@admin.register(TableRecord)
class TableAdmin(_AccessAdmin):
    form = AccessForm
    fields = ("access", "public_on", "visible_to")
    readonly_fields = ("visible_to",)

    def get_queryset(self, request: HttpRequest) -> QuerySet[TableRecord]:
        return TableRecord.objects.filter(simulation__release_of="")  # the access of a release follows


@admin.register(SimulationRecord)
class SimulationAdmin(_AccessAdmin):
    form = SimulationForm
    fields = ("access", "public_on", "every_table", "its_tables")
    readonly_fields = ("its_tables",)
    subject = "Tables that have the access of {} are"

    def get_queryset(self, request: HttpRequest) -> QuerySet[SimulationRecord]:
        return SimulationRecord.objects.filter(release_of="")

    def its_tables(self, record: SimulationRecord) -> str:
        rows = ((each, self.visible_to(each)) for each in record.tables.order_by("pk"))
        return format_html_join("", "<div>{}: {}</div>", rows)

    def change(self, record: SimulationRecord, grant: Grant, form: AccessForm) -> list[str]:
        wanted: list[tuple[AccessFields, Grant]] = [(record, grant)]
        notes, today = [], utc_today()
        for table in granting.access_records(record.name):
            if form.cleaned_data["every_table"] or (own := table.grant()) == record.grant():
                wanted.append((table, grant))
            elif grant != record.grant():
                if own.covers(changed := form.applied_to(own), today) and not changed.covers(own, today):
                    wanted.append((table, changed))
                    notes.append(f"{table} is now visible to {changed.describe(today)}.")
                else:
                    notes.append(f"{table} stays visible to {own.describe(today)}.")
        return granting.set_grants(wanted) + notes
