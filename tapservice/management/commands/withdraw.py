"""Withdraws a release."""

from argparse import ArgumentParser
from typing import Any

from tapservice import store
from tapservice.management.base import ServiceCommand


class Command(ServiceCommand):
    help = "Remove a release's tables, for good. Its page stays, and gives the reason."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("name", metavar="SIM_LABEL")
        parser.add_argument("--reason", metavar="TEXT", required=True, help="for those who have cited it")

    def run(self, **options: Any) -> None:
        frozen = store.withdraw(options["name"], options["reason"])
        self.stdout.write(f"Withdrew {frozen.name}. Its page now gives the reason.")
        store.sweep()
