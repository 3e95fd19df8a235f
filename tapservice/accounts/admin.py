"""The operator's pages for users, groups, limits and access."""

from typing import Any

from django import forms
from django.contrib import admin
from django.contrib.auth import admin as auth_admin
from django.contrib.auth.forms import AdminUserCreationForm
from django.contrib.auth.models import Group, User
from django.db.models import QuerySet
from django.http import HttpRequest

from tapservice.accounts.limits import LIMIT_NAMES
from tapservice.accounts.models import Allowance, ApiToken
from tapservice.accounts.users import check_group_name, check_new_name, valid
from tapservice.catalog import registry
from tapservice.catalog.access import PUBLIC, REGISTERED
from tapservice.catalog.models import SimulationRecord, TableRecord
from tapservice.config import get_config

admin.site.site_header = admin.site.site_title = f"{get_config().title} administration"
admin.site.unregister([User, Group])


class NewUserForm(AdminUserCreationForm):
    def clean_username(self) -> str:
        return valid(check_new_name, self.cleaned_data["username"])


class NewGroupForm(forms.ModelForm):
    def clean_name(self) -> str:
        if Group.objects.filter(name__iexact=self.cleaned_data["name"]).exists():  # an access names it in any case
            raise forms.ValidationError("There is a group of this name already.")
        return valid(check_group_name, self.cleaned_data["name"])


@admin.register(User)
class UserAdmin(auth_admin.UserAdmin):
    add_form = NewUserForm
    list_display = ("username", "email", "is_active", "is_staff", "date_joined")
    actions = ("approve",)

    def get_readonly_fields(self, request: HttpRequest, obj: Any = None) -> tuple[str, ...]:
        return ("username",) if obj else ()  # others' queries name the user's shared tables by it

    @admin.action(description="Approve the selected users", permissions=["change"])
    def approve(self, request: HttpRequest, users: QuerySet[User]) -> None:
        users.update(is_active=True)


@admin.register(Group)
class GroupAdmin(admin.ModelAdmin):
    form = NewGroupForm
    fields = ("name",)

    def get_readonly_fields(self, request: HttpRequest, obj: Any = None) -> tuple[str, ...]:
        return ("name",) if obj else ()  # an access names its group


@admin.register(Allowance)
class AllowanceAdmin(admin.ModelAdmin):
    list_display = ("__str__", *LIMIT_NAMES)


class NoAdding(admin.ModelAdmin):
    def has_add_permission(self, request: HttpRequest) -> bool:
        return False


@admin.register(ApiToken)
class TokenAdmin(NoAdding):
    list_display = readonly_fields = ("user", "name", "created", "last_used")


class AccessForm(forms.ModelForm):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        names = (PUBLIC, REGISTERED, *Group.objects.order_by("name").values_list("name", flat=True))
        # Its group may have been deleted, and the form would then fall to its first choice.
        choices = dict.fromkeys((*names, self.instance.access))
        self.fields["access"] = forms.ChoiceField(choices=[(name, name) for name in choices])


@admin.register(SimulationRecord, TableRecord)
class AccessAdmin(NoAdding):
    """Only access is changed here. Setting a simulation's sets that of all its tables."""

    form = AccessForm
    fields = ("access", "public_on")
    list_display = ("__str__", "access", "public_on")

    def get_queryset(self, request: HttpRequest) -> QuerySet[Any]:
        records = super().get_queryset(request)
        return records.filter(owner=None) if self.model is TableRecord else records

    def has_delete_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return obj is not None and getattr(obj, "owner_id", None) is not None  # with its user

    def save_model(self, request: HttpRequest, obj: Any, form: Any, change: bool) -> None:
        registry.lock()
        simulation, table = (obj.simulation.name, obj.name) if self.model is TableRecord else (obj.name, None)
        registry.set_access(simulation, table, obj.access, obj.public_on)
