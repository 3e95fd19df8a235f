"""Drops a table or a simulation."""

from typing import Any

from django.core.management.base import CommandParser

from tapservice.catalog import releases, trash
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
        parser.add_argument("--now", action="store_true", help="delete the rows at once, or delete them from the trash")

    def handle(self, *args: Any, **options: Any) -> None:
        with space_for_dropping(get_config()) as self._database_is_full:
            super().handle(*args, **options)

    def run(self, **options: Any) -> None:
        simulation, dot, table = options["name"].partition(".")
        table = table if dot else None
        if not is_stored(simulation, table) and self._is_in_trash(simulation, table):
            self._delete_from_trash(options["name"], simulation, table, options["now"])
        else:
            self._drop(options["name"], simulation, table, options["now"])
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
                f"`cosmotap drop --now {name}` deletes it sooner."
            )
        elif removal.short_disk:
            self._note(f"The disk that holds {removal.short_disk} is short, so it was deleted at once, for good.")
        if not until and self._is_in_trash(simulation, table):
            self._note(f"The trash still has an earlier drop. `cosmotap drop --now {name}` deletes that too.")
        kept = releases.releases_of(simulation).filter(spec__release__withdrawn=None)
        if table is None and (names := ", ".join(kept.values_list("name", flat=True))):
            self._note(f"Its releases stay, and keep their rows: {names}. `cosmotap withdraw` removes one.")

    def _delete_from_trash(self, name: str, simulation: str, table: str | None, now: bool) -> None:
        if not now:
            raise CosmotapError(
                f"{name} is not stored, so nothing was dropped. It is in the trash; add --now to delete it there."
            )
        drops, entries = trash.drops_of(simulation), trash.tables_of(simulation, table)
        for each in empty(drops) if table is None else empty(entries=entries):
            self.stdout.write(f"Deleted {each.qualified_name} from the trash, which had {each.row_count:,} rows.")
        if table is None:
            self.stdout.write(f"Deleted the simulation {simulation} from the trash.")

    def _is_in_trash(self, simulation: str, table: str | None) -> bool:
        return (trash.drops_of(simulation) if table is None else trash.tables_of(simulation, table)).exists()

    def _note(self, text: str) -> None:
        """Scripts parse the standard output, so it has only the lines that it always had."""
        self.stderr.write(f"Note: {text}", style_func=str)
