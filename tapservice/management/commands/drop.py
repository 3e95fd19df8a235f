"""Drops a table or a simulation."""

from typing import Any

from django.core.management.base import CommandParser

from tapservice.catalog import releases, trash
from tapservice.catalog.models import TableRecord
from tapservice.config import get_config
from tapservice.embedded.servers import space_for_dropping
from tapservice.errors import CosmotapError
from tapservice.management.base import ServiceCommand
from tapservice.store.removal import is_stored, remove, sweep
from tapservice.store.trash import empty


class Command(ServiceCommand):
    help = "Remove a table, or a simulation with all its tables. `undrop` can bring it back for a while."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("name", metavar="SIM[.TABLE]")
        how = parser.add_mutually_exclusive_group()
        how.add_argument("--now", action="store_true", help="delete the rows at once, for good")
        how.add_argument(
            "--from-trash", action="store_true", help="delete the earlier drops of this name, and nothing published"
        )

    def handle(self, *args: Any, **options: Any) -> None:
        with space_for_dropping(get_config()) as self._database_is_full:
            super().handle(*args, **options)

    def run(self, **options: Any) -> None:
        simulation, dot, table = (name := options["name"]).partition(".")
        table = table if dot else None
        is_only_in_trash = not is_stored(simulation, table) and self._is_in_trash(simulation, table)
        if options["from_trash"] or (is_only_in_trash and options["now"]):
            self._delete_from_trash(name, simulation, table)
        elif is_only_in_trash:
            raise CosmotapError(
                f"{name} is not stored, so nothing was dropped. It is in the trash; --from-trash deletes it there."
            )
        else:
            self._drop(name, simulation, table, options["now"])
        sweep()

    def _drop(self, name: str, simulation: str, table: str | None, now: bool) -> None:
        removal = remove(simulation, table, 0 if now else get_config().trash_days, self._database_is_full)
        for removed in removal.tables:
            self.stdout.write(f"Dropped {removed.qualified_name}, which had {removed.row_count:,} rows.")
        if table is None:
            self.stdout.write(f"Dropped the simulation {simulation}.")
        if until := removal.kept_until:
            self._note(
                f"`cosmotap undrop {name}` brings it back until {until:%Y-%m-%d %H:%M} UTC. "
                f"`cosmotap drop --from-trash {name}` deletes it sooner."
            )
        elif removal.short_disk:
            self._note(f"The disk that holds {removal.short_disk} is short, so it was deleted at once, for good.")
        if not until and self._is_in_trash(simulation, table):
            self._note(f"The trash still has an earlier drop. `cosmotap drop --from-trash {name}` deletes that too.")
        kept = [each for each in releases.followers(simulation, table) if isinstance(each, TableRecord)]
        if names := ", ".join(dict.fromkeys(str(each if table else each.simulation) for each in kept)):
            self._note(f"Its releases stay, and keep their rows: {names}. `cosmotap withdraw` removes a release.")

    def _delete_from_trash(self, name: str, simulation: str, table: str | None) -> None:
        if not self._is_in_trash(simulation, table):
            raise CosmotapError(f"{name} is not in the trash, so nothing was deleted. `cosmotap undrop` lists what is.")
        drops, entries = trash.drops_of(simulation), trash.tables_of(simulation, table)
        had_whole = table is None and drops.filter(is_whole=True).exists()
        for each in empty(drops) if table is None else empty(entries=entries):
            self.stdout.write(f"Deleted {each.qualified_name} from the trash, which had {each.row_count:,} rows.")
        if had_whole:
            self.stdout.write(f"Deleted the simulation {simulation} from the trash.")

    def _is_in_trash(self, simulation: str, table: str | None) -> bool:
        return (trash.drops_of(simulation) if table is None else trash.tables_of(simulation, table)).exists()

    def _note(self, text: str) -> None:
        """Scripts parse the standard output, so it has only the lines that it always had."""
        self.stderr.write(f"Note: {text}", style_func=str)
