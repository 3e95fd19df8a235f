from argparse import ArgumentParser
from datetime import date
from typing import Any

from django.contrib.auth.models import User
from django.db import transaction

from tapservice.catalog import registry
from tapservice.catalog.access import PUBLIC, REGISTERED
from tapservice.catalog.command import ServiceCommand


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
            access = registry.checked_access(options["access"])
            registry.set_access(simulation, table if dot else None, access, options["public_on"])
        who = {PUBLIC: "everyone", REGISTERED: "registered users"}.get(access)
        who = who or f"the group {access} (members: {User.objects.filter(groups__name=access).count()})"
        later = f", and to everyone from {options['public_on']}" if options["public_on"] else ""
        self.stdout.write(f"{options['name']} is visible to {who}{later}.")


def iso_date(text: str) -> date:
    """argparse names this function when a value is wrong."""
    return date.fromisoformat(text)
