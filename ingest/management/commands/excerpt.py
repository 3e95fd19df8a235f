"""Implements `cosmotap excerpt`, which publishes one region of a simulation."""

from argparse import ArgumentParser
from typing import Any

from tapservice.management.base import ServiceCommand, add_storage_argument


class Command(ServiceCommand):
    help = (
        "Publish one region of a simulation under a new name, with every table and the same ids.\n"
        "It holds the haloes inside, with their profiles, particles and whole trees."
    )

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("simulation", metavar="SIM")
        parser.add_argument("name", metavar="NEW")
        parser.add_argument(
            "--box",
            required=True,
            nargs=6,
            type=float,
            metavar=("X0", "Y0", "Z0", "X1", "Y1", "Z1"),
            help="the corners, as for sim_in_box, in the unit of the simulation's box; they may lie outside it",
        )
        parser.add_argument(
            "--access", metavar="A", help="public, registered or a group; else each table keeps its own"
        )
        parser.add_argument(
            "--whole", metavar="TABLE", action="append", default=[], help="copy all rows of this table; may be repeated"
        )
        add_storage_argument(parser)

    def run(self, **options: Any) -> None:
        from ingest.excerpt.pipeline import make_excerpt
        from ingest.excerpt.wording import contents
        from ingest.report import audience, storages

        excerpt = make_excerpt(
            options["simulation"],
            options["name"],
            options["box"],
            access=options["access"],
            whole=options["whole"],
            storage=options["storage"],
        )
        self.stdout.write(f"Published {excerpt.simulation.name}. {excerpt.simulation.description.splitlines()[0]}\n\n")
        rows = [
            (
                part.table.name,
                f"{part.table.row_count:,}",
                f"{part.plan.table.row_count:,}",
                f"{part.rows_in_region:,}" if part.rows_in_region else "",
                contents(part.plan),
            )
            for part in excerpt.parts
        ]
        self.write_table(("Table", "Rows", "Of", "In the region", "Holds"), rows, right=(1, 2, 3))
        self.stdout.write("")
        self.stdout.write(f"Storage: {storages([part.table for part in excerpt.parts])}")
        audiences: dict[str, list[str]] = {}
        for part in excerpt.parts:
            audiences.setdefault(audience(part.table), []).append(part.table.name)
        for who, names in audiences.items():
            self.stdout.write(f"Visible to: {who}" + (f" ({', '.join(names)})" if len(audiences) > 1 else ""))
        self.write_notes(excerpt.notes)
        if withheld := [part.table.name for part in excerpt.parts if part.plan.is_withheld]:
            self.stdout.write(
                f"Note: no rows were taken of {', '.join(withheld)}. Add --whole TABLE to copy one, or give it a "
                "foreign key with `cosmotap publish` to have it cut."
            )
