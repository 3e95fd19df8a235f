"""The base of every command."""

from collections.abc import Container, Sequence
from typing import Any

from django.core.management.base import BaseCommand, CommandError, CommandParser

from tapservice.config import get_config
from tapservice.db.connections import DatabaseUnreachableError, is_outage
from tapservice.errors import CosmotapError
from tapservice.management.setup import prepare


class ServiceCommand(BaseCommand):
    """Prepares the database, calls `run`, and ends a failure with its message alone."""

    needs_database = True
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
        except DatabaseUnreachableError as error:
            remedy = "Check COSMOTAP_DATABASE_URL, or remove it to use the embedded server."
            if not get_config().database_url:
                remedy = f"Its log is in {get_config().home / 'logs'}."
            raise CommandError(f"The database cannot be reached: {error.reason}\n{remedy}") from error
        except CosmotapError as error:
            raise CommandError(str(error)) from error
        except (UnicodeEncodeError, UnicodeDecodeError) as error:
            text = error.object[max(error.start - 30, 0) : error.end + 30]
            raise CommandError(f"The text {text!a} is not valid {error.encoding}. Check your locale.") from error
        except Exception as error:
            if not is_outage(error):
                raise
            raise CommandError(f"The database failed: {str(error).strip()}") from error

    def write_table(self, header: Sequence[str], rows: Sequence[Sequence[str]], right: Container[int] = ()) -> None:
        """Print aligned columns. Users' text may be among the cells, so none of it can steer the terminal."""
        lines = [["".join(c if c.isprintable() else "?" for c in cell) for cell in row] for row in (header, *rows)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        for line in lines:
            cells = (f"{cell:{'>' if at in right else '<'}{widths[at]}}" for at, cell in enumerate(line))
            self.stdout.write("  ".join(cells).rstrip())

    def run_from_argv(self, argv: list[str]) -> None:
        # As Django's, without the word "CommandError" before each message.
        self._called_from_command_line = True
        parser: CommandParser = self.create_parser(argv[0], argv[1])
        options = vars(parser.parse_args(argv[2:]))
        try:
            self.execute(*options.pop("args", ()), **options)
        except CommandError as error:
            if options["traceback"]:
                raise
            raise CosmotapError(str(error)) from None
