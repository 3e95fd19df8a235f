"""Defines the base class of every command."""

from argparse import ArgumentParser
from collections.abc import Container, Sequence
from typing import Any

from django.core.management.base import BaseCommand, CommandError

from tapservice.config import get_config
from tapservice.db.errors import DatabaseUnreachableError, is_outage
from tapservice.errors import CosmotapError
from tapservice.management.setup import prepare
from tapservice.store.draft import STORAGE_CHOICES


class ServiceCommand(BaseCommand):
    """Prepares the database, calls `run`, and reports an expected failure without a traceback."""

    needs_database = True
    _called_from_command_line: bool  # Django's own
    requires_system_checks: list[str] = []
    suppressed_base_arguments = {
        "--version",
        "--verbosity",
        "--settings",
        "--pythonpath",
        "--traceback",
        "--no-color",
        "--force-color",
    }

    def run(self, **options: Any) -> None:
        raise NotImplementedError

    def handle(self, *args: Any, **options: Any) -> None:
        try:
            if self.needs_database:
                prepare()
            self.run(**options)
        except Exception as error:
            if (message := _message_for(error)) is None:
                raise
            # On the command line, Django would print the word "CommandError" before the message.
            is_plain = self._called_from_command_line and not options["traceback"]
            raise (CosmotapError if is_plain else CommandError)(message) from error

    def write_notes(self, notes: Sequence[str]) -> None:
        for note in notes:
            self.stdout.write(f"Note: {note}")

    def write_table(self, header: Sequence[str], rows: Sequence[Sequence[str]], right: Container[int] = ()) -> None:
        """Print aligned columns. Cells may hold users' text, so control characters are replaced."""
        lines = [["".join(c if c.isprintable() else "?" for c in cell) for cell in row] for row in (header, *rows)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        for line in lines:
            cells = (f"{cell:{'>' if at in right else '<'}{widths[at]}}" for at, cell in enumerate(line))
            self.stdout.write("  ".join(cells).rstrip())


def add_storage_argument(parser: ArgumentParser, default: str = "auto, which goes by the number of rows") -> None:
    help_text = f"where the rows lie: {', '.join(STORAGE_CHOICES)}; by default {default}"
    parser.add_argument("--storage", metavar="KIND", type=str.lower, choices=STORAGE_CHOICES, help=help_text)


def _message_for(error: Exception) -> str | None:
    if isinstance(error, DatabaseUnreachableError):
        remedy = "Check COSMOTAP_DATABASE_URL, or remove it to use the embedded server."
        if not get_config().database_url:
            remedy = f"Its log is in {get_config().home / 'logs'}."
        return f"The database cannot be reached: {error.reason}\n{remedy}"
    if isinstance(error, CosmotapError | CommandError):
        return str(error)
    if isinstance(error, UnicodeEncodeError | UnicodeDecodeError):
        text = error.object[max(error.start - 30, 0) : error.end + 30]
        return f"The text {text!a} is not valid {error.encoding}. Check your locale."
    return f"The database failed: {str(error).strip()}" if is_outage(error) else None
