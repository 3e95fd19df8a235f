"""Lists the accounts, or changes one."""

from argparse import ArgumentParser
from typing import Any

from django.contrib.auth.models import User
from django.db import transaction

from tapservice.accounts.access_changes import report_access_changes
from tapservice.accounts.users import find_user, group_named
from tapservice.catalog.granting import notes_on_new_groups
from tapservice.errors import CosmotapError
from tapservice.management.base import ServiceCommand
from tapservice.management.commands._passwords import set_password


class Command(ServiceCommand):
    help = "List the accounts, or change one."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("name", nargs="?")
        state = parser.add_mutually_exclusive_group()
        state.add_argument("--approve", action="store_true", help="let a new or closed account sign in")
        state.add_argument("--close", action="store_true", help="refuse its sign-ins, tokens and queued jobs")
        parser.add_argument("--join", action="append", default=[], metavar="G", help="add it to a group")
        parser.add_argument("--leave", action="append", default=[], metavar="G", help="take it out of a group")
        parser.add_argument("--password-stdin", action="store_true", help="read a new password from standard input")

    def run(self, **options: Any) -> None:
        notes = notes_on_new_groups(*options["join"], members=f"no member but {options['name']}")
        if options["name"]:
            with report_access_changes(user := find_user(options["name"]), notes.append):
                users = [self._update(user, options)]
        elif any(options[key] for key in ("approve", "close", "join", "leave", "password_stdin")):
            raise CosmotapError("Name the user to change.")
        else:
            users = list(User.objects.order_by("username").prefetch_related("groups"))
        rows = [
            (user.username, _state(user), user.email, ", ".join(group.name for group in user.groups.all()))
            for user in users
        ]
        self.write_table(("User", "State", "Email", "Groups"), rows)
        self.write_notes(notes)

    @transaction.atomic
    def _update(self, user: User, options: dict[str, Any]) -> User:
        if options["approve"] or options["close"]:
            user.is_active = options["approve"]
        if options["password_stdin"]:
            set_password(user, from_stdin=True)
        user.save()
        user.groups.add(*map(group_named, options["join"]))
        for name in options["leave"]:
            if (group := user.groups.filter(name__iexact=name).first()) is None:
                raise CosmotapError(f"{user.username} is not in a group {name}, so nothing was changed.")
            user.groups.remove(group)
        return user


def _state(user: User) -> str:
    if user.is_active:
        return "admin" if user.is_staff else "active"
    return "closed" if user.last_login else "not approved"
