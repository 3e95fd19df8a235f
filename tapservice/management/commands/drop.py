"""Drops a table or a simulation."""

from typing import Any

from django.core.management.base import CommandParser

from tapservice.config import get_config
from tapservice.embedded.servers import space_for_dropping
from tapservice.management.base import ServiceCommand
from tapservice.store.removal import drop, sweep


class Command(ServiceCommand):
    help = "Remove a table, or a simulation with all its tables."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("name", metavar="SIM[.TABLE]")

    def handle(self, *args: Any, **options: Any) -> None:
        with space_for_dropping(get_config()):
            super().handle(*args, **options)

    def run(self, **options: Any) -> None:
        simulation, dot, table = options["name"].partition(".")
        for removed in drop(simulation, table if dot else None):
            self.stdout.write(f"Dropped {removed.qualified_name}, which had {removed.row_count:,} rows.")
        if not dot:
            self.stdout.write(f"Dropped the simulation {simulation}.")
        sweep()
