"""Implements `cosmotap init`, which drafts a TOML description of a folder."""

from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from tapservice.management.base import ServiceCommand


class Command(ServiceCommand):
    help = "Print a description for `publish`, drafted from the files in a folder."
    needs_database = False

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("folder", metavar="FOLDER", type=Path)

    def run(self, **options: Any) -> None:
        from ingest.publication.drafting import draft_description

        text, warnings = draft_description(options["folder"])
        self.stdout.write(text)
        for warning in warnings:
            self.stderr.write(warning)
