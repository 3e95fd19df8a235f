"""Writes a backup file."""

from argparse import ArgumentParser
from pathlib import Path
from typing import Any

from tapservice.management.base import ServiceCommand


class Command(ServiceCommand):
    help = "Save everything in one file: tables, users, jobs and settings.\nThe service may keep running."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("file", metavar="FILE", type=Path)
        parser.add_argument("--replace", action="store_true", help="overwrite FILE, once the new backup is whole")

    def run(self, **options: Any) -> None:
        from tapservice.backup.saving import back_up
        from tapservice.store.disk import format_size

        path = options["file"]
        manifest = back_up(path, replace=options["replace"])
        self.stdout.write(f"Saved {manifest.summary()} in {path} ({format_size(path.stat().st_size)}).")
        self.write_notes([f"{note} They ended or were deleted while it was made." for note in manifest.notes()])
