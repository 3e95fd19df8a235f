"""Creates an account."""

from argparse import ArgumentParser
from typing import Any

from django.contrib.auth.models import User
from django.db import transaction

from tapservice.accounts.access_changes import report_access_changes
from tapservice.accounts.users import check_new_name, group_named, save_new_user
from tapservice.catalog.granting import notes_on_new_groups
from tapservice.management.base import ServiceCommand
from tapservice.management.commands._passwords import set_password


class Command(ServiceCommand):
    help = "Make an account."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("name")
        parser.add_argument("--group", action="append", default=[], metavar="G", help="made if new; may be repeated")
        parser.add_argument("--password-stdin", action="store_true", help="read the password from standard input")
        parser.add_argument("--email", default="", help="for resetting the password")
        parser.add_argument("--admin", action="store_true", help="let the user into /admin")

    def run(self, **options: Any) -> None:
        check_new_name(name := options["name"])
        user = User(username=name, email=options["email"], is_staff=options["admin"], is_superuser=options["admin"])
        set_password(user, options["password_stdin"])
        notes = notes_on_new_groups(*options["group"], members=f"no member but {name}")
        with transaction.atomic(), report_access_changes(user, notes.append):
            save_new_user(user)
            user.groups.set(map(group_named, options["group"]))
        without = "" if user.has_usable_password() else f" It has no password; `cosmotap token {name}` gives a token."
        self.stdout.write(f"Made the account {name}.{without}")
        self.write_notes(notes)
