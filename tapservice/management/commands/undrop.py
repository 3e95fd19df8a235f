"""Brings back a dropped table or simulation, or lists the trash."""

from argparse import ArgumentParser
from typing import Any

from tapservice import store
from tapservice.catalog.access import utc_today
from tapservice.catalog.models import TrashedDrop
from tapservice.management.base import ServiceCommand
from tapservice.store.disk import format_size
from tapservice.store.trash import expire


class Command(ServiceCommand):
    help = "Bring back a table or a simulation that was dropped. With no name, list the trash."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("name", metavar="SIM[.TABLE]", nargs="?")
        parser.add_argument(
            "--same-run", action="store_true", help="although the simulation's box, cosmology or times have changed"
        )

    def run(self, **options: Any) -> None:
        if options["name"] is None:
            self._list()
            return
        simulation, dot, name = options["name"].partition(".")
        recovery = store.undrop(simulation, name if dot else None, same_run=options["same_run"])
        for table, grant in recovery.tables:
            self.stdout.write(
                f"Brought back {table.qualified_name}, with {table.row_count:,} rows. "
                f"It is visible to {grant.describe(utc_today())}."
            )
        if not dot:
            self.stdout.write(f"Brought back the simulation {recovery.simulation}.")
        self.write_notes(recovery.notes)

    def _list(self) -> None:
        expire()
        lines = []
        for drop in TrashedDrop.objects.order_by("pk").prefetch_related("tables"):
            entries = sorted(drop.tables.all(), key=lambda each: each.former_id)
            sizes = [(str(each), each.spec["row_count"], each.size_bytes) for each in entries]
            if drop.is_whole:
                sizes.insert(0, (drop.simulation, sum(each[1] for each in sizes), sum(each[2] for each in sizes)))
            times = [f"{each:%Y-%m-%d %H:%M}" for each in (drop.dropped, drop.expires)]
            lines += [[name, f"{rows:,}", format_size(size), *times] for name, rows, size in sizes]
        if lines:
            self.write_table(["Name", "Rows", "Size", "Dropped (UTC)", "Kept until"], lines, right={1, 2})
        else:
            self.stdout.write("The trash is empty.")
