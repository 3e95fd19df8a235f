"""The operator's pages for users, groups and limits."""

from functools import partial
from typing import Any

from django import forms
from django.contrib import admin, messages
from django.contrib.auth import admin as auth_admin
from django.contrib.auth.forms import AdminUserCreationForm, UserChangeForm
from django.contrib.auth.models import Group, User
from django.db.models import QuerySet
from django.http import HttpRequest

from tapservice.accounts.access_admin import NoAdding, SimulationAdmin, TableAdmin
from tapservice.accounts.limits import LIMIT_NAMES
from tapservice.accounts.models import Allowance, ApiToken
from tapservice.accounts.openings import noting_openings, table_names
from tapservice.accounts.users import check_group_name, check_new_name, valid
from tapservice.catalog.models import SimulationRecord, TableRecord
from tapservice.config import get_config

admin.site.site_header = admin.site.site_title = f"{get_config().title} administration"
admin.site.unregister([User, Group])
admin.site.register(SimulationRecord, SimulationAdmin)
admin.site.register(TableRecord, TableAdmin)


class NewUserForm(AdminUserCreationForm):
    def clean_username(self) -> str:
        return valid(check_new_name, self.cleaned_data["username"])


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
        if Group.objects.filter(name__iexact=self.cleaned_data["name"]).exists():  # an access names it in any case
            raise forms.ValidationError("There is a group of this name already.")
        return valid(check_group_name, self.cleaned_data["name"])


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
            with noting_openings(user, partial(messages.warning, request)):
                User.objects.filter(pk=user.pk).update(is_active=True)

    def save_model(self, request: HttpRequest, obj: User, form: Any, change: bool) -> None:
        with noting_openings(obj, partial(messages.warning, request)):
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
class TokenAdmin(NoAdding):
    list_display = readonly_fields = ("user", "name", "created", "last_used")
