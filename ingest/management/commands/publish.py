"""Implements `cosmotap publish`, which loads a simulation from its TOML description."""

from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from tapservice.management.base import ServiceCommand


class Command(ServiceCommand):
    help = "Load the simulation that a TOML file describes, or only what has changed."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("description", metavar="SIMULATION.toml", type=Path)
        parser.add_argument("--dry-run", action="store_true", help="check everything and show what would be loaded")
        parser.add_argument("--replace", action="store_true", help="load every table afresh, whatever made it")

    def run(self, **options: Any) -> None:
        from ingest.publication.publishing import publish

        for report in publish(options["description"], overwrite=options["replace"], dry_run=options["dry_run"]):
            self.stdout.write(report)
            self.stdout.flush()
