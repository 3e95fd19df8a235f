"""Renames a simulation or a table."""

from argparse import ArgumentParser
from typing import Any

from tapservice import store
from tapservice.management.base import ServiceCommand


class Command(ServiceCommand):
    help = "Give a simulation or a table another name. Its rows, access and releases stay."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("old", metavar="OLD", help="SIM or SIM.TABLE")
        parser.add_argument("new", metavar="NEW", help="the new name; for a table, with or without its simulation")

    def run(self, **options: Any) -> None:
        renaming = store.rename(options["old"], options["new"])
        self.stdout.write(f"Renamed {renaming.old} to {renaming.new}.")
        self.write_notes(renaming.notes)
