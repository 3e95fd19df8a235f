"""Sets who may see a table or a simulation."""

from argparse import ArgumentParser
from datetime import date
from typing import Any

from django.contrib.auth.models import User
from django.db import transaction

from tapservice.catalog import registry
from tapservice.catalog.access import utc_today
from tapservice.catalog.granting import embargo_notes, grant_named
from tapservice.management.base import ServiceCommand


class Command(ServiceCommand):
    help = "Set who may see a table, or all tables of a simulation."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("name", metavar="SIM[.TABLE]")
        parser.add_argument("access", metavar="A", help="public, registered or a group")
        parser.add_argument("--public-on", type=iso_date, metavar="DATE", help="open it to all on this day (UTC)")

    def run(self, **options: Any) -> None:
        simulation, dot, table = options["name"].partition(".")
        with transaction.atomic():
            registry.lock()
            notes = registry.set_access(simulation, table if dot else None, options["access"], options["public_on"])
            grant = grant_named(options["access"], options["public_on"])
        self.stdout.write(f"{options['name']} is visible to {grant.describe(utc_today())}.")
        if grant.group_id and not grant.is_public(utc_today()):
            self.stdout.write(f"Members of {grant.access}: {User.objects.filter(groups=grant.group_id).count()}.")
        self.write_notes(notes + embargo_notes(grant))


def iso_date(text: str) -> date:
    """Parse a date. argparse puts this function's name in its error message."""
    return date.fromisoformat(text)
