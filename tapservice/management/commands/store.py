"""Converts published tables to another storage."""

from typing import TYPE_CHECKING, Any

from django.core.management.base import CommandParser

from tapservice import store
from tapservice.management.base import ServiceCommand
from tapservice.store.disk import format_size
from tapservice.store.draft import STORAGE_CHOICES
from tapservice.store.stores import PLACES, kind_of

if TYPE_CHECKING:
    from tapservice.store.conversion import Conversion


class Command(ServiceCommand):
    help = (
        "Move a table, or all tables of a simulation, to PostgreSQL, to Parquet files or to both.\n"
        "It needs no source files, and the tables can be queried meanwhile."
    )

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("name", metavar="SIM[.TABLE]")
        parser.add_argument(
            "kind", metavar="KIND", type=str.lower, choices=STORAGE_CHOICES, help=", ".join(STORAGE_CHOICES)
        )

    def run(self, **options: Any) -> None:
        simulation, dot, table = options["name"].partition(".")
        store.convert(simulation, table if dot else None, options["kind"], self._report)

    def _report(self, conversion: "Conversion") -> None:
        self.stdout.write(_described(conversion))
        self.stdout.flush()


def _described(conversion: "Conversion") -> str:
    table = conversion.after
    name, was, place = table.qualified_name, PLACES[kind_of(conversion.before)], PLACES[kind_of(table)]
    if table.shards:
        return f"{name} stays in {place}, since it lies on shards."
    if was == place:
        return f"{name} is in {place} already."
    return f"{name} is in {place}, and was in {was}: {table.row_count:,} rows, {format_size(conversion.size_bytes)}."
