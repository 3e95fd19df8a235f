"""Lists or sets the limits of users and groups."""

from argparse import ArgumentParser
from typing import Any

from django.core.exceptions import ValidationError
from django.db import transaction

from tapservice.accounts.limits import LIMIT_NAMES
from tapservice.accounts.models import Allowance
from tapservice.accounts.users import find_user, group_named
from tapservice.catalog.granting import notes_on_new_groups
from tapservice.errors import CosmotapError
from tapservice.management.base import ServiceCommand


class Command(ServiceCommand):
    help = "List the limits that are set, or set those of some callers."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("who", nargs="?", help="anonymous, registered, group:NAME or user:NAME")
        for name in LIMIT_NAMES:
            parser.add_argument(f"--{name.replace('_', '-')}", type=int, metavar="N")
        parser.add_argument("--clear", action="store_true", help="first forget all that is set for them")

    def run(self, **options: Any) -> None:
        values = {name: options[name] for name in LIMIT_NAMES if options[name] is not None}
        if values or options["clear"]:
            who = options["who"] or ""
            notes = notes_on_new_groups(who.removeprefix("group:")) if who.startswith("group:") else []
            with transaction.atomic():  # a refusal leaves no new group behind
                _set_limits(_parse_who(who), values, options["clear"])
            self.write_notes(notes)
        rows = [
            (str(each), *("-" if (value := getattr(each, name)) is None else str(value) for name in LIMIT_NAMES))
            for each in Allowance.objects.order_by("pk")
        ]
        self.write_table(("Who", *LIMIT_NAMES), rows)


def _parse_who(who: str) -> dict[str, Any]:
    match who.partition(":"):
        case ("anonymous" | "registered", "", ""):
            return {"scope": who}
        case ("group", ":", name):
            return {"group": group_named(name)}
        case ("user", ":", name):
            return {"user": find_user(name)}
    raise CosmotapError("Say whose limits to set: anonymous, registered, group:NAME or user:NAME.")


def _set_limits(applies_to: dict[str, Any], values: dict[str, int], clear: bool) -> None:
    allowance = Allowance.objects.filter(**applies_to).first() or Allowance(**applies_to)
    for name in LIMIT_NAMES:
        setattr(allowance, name, values.get(name, None if clear else getattr(allowance, name)))
    try:
        allowance.full_clean()
    except ValidationError as error:
        raise CosmotapError(" ".join(error.messages)) from None
    if values:
        allowance.save()
    elif allowance.pk:
        allowance.delete()
