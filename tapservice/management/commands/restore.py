"""Restores or checks a backup file."""

from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from tapservice.management.base import ServiceCommand, add_storage_argument
from tapservice.management.setup import prepare


class Command(ServiceCommand):
    help = "Load a backup into an empty home."
    needs_database = False

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("file", metavar="FILE", type=Path)
        parser.add_argument("--check", action="store_true", help="only see that the file is whole and can be restored")
        add_storage_argument(parser, "each table of a simulation keeps its own")

    def run(self, **options: Any) -> None:
        from tapservice.backup.restoring import check, restore

        path = options["file"]
        if options["check"]:
            outcome, manifest, notes = f"{path} is whole, and holds", check(path), list[str]()
        else:
            prepare()
            outcome, (manifest, notes) = "Restored", restore(path, options["storage"])
        self.stdout.write(f"{outcome} {manifest.summary()}, as of {manifest.created:%Y-%m-%d %H:%M} UTC.")
        self.write_notes(manifest.notes() + notes)
