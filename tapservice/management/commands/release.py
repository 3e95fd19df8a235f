"""Freezes a simulation as a release."""

from argparse import ArgumentParser
from typing import Any

from tapservice import store
from tapservice.management.base import ServiceCommand


class Command(ServiceCommand):
    help = "Freeze a simulation's tables and description as SIM_LABEL. No rows are copied."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("simulation", metavar="SIM")
        parser.add_argument("label", metavar="LABEL", help="letters, digits and underscores, such as DR1")
        parser.add_argument("--doi", default="", help="the DOI of this release")
        parser.add_argument("--note", default="", metavar="TEXT", help="what is new in it")

    def run(self, **options: Any) -> None:
        frozen = store.release(options["simulation"], options["label"], options["doi"], options["note"])
        self.stdout.write(f"Released {frozen.name}.")
