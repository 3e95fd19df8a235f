"""Checks that stored rows and files are as they were loaded."""

from typing import TYPE_CHECKING, Any

from django.core.management.base import CommandParser

from tapservice import store
from tapservice.errors import CosmotapError
from tapservice.management.base import ServiceCommand
from tapservice.metadata import USER_SCHEMA
from tapservice.store.stores import PLACES, kind_of

if TYPE_CHECKING:
    from tapservice.store.verifying import Verdict

_MOST_NAMED = 10


class Command(ServiceCommand):
    help = (
        "Read every copy of the rows again, and compare them with their checksums.\n"
        "It checks one table, a simulation with its releases, or everything, and fails if anything is damaged."
    )

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("name", metavar="SIM[.TABLE]", nargs="?")

    def run(self, **options: Any) -> None:
        simulation, dot, table = (options["name"] or "").partition(".")
        count, recorded, failed = 0, 0, []
        for verdict in store.verify(None if options["name"] is None else simulation, table if dot else None):
            self.stdout.write(_described(verdict))
            self.stdout.flush()
            count, recorded = count + (not verdict.is_gone), recorded + bool(verdict.recorded)
            failed += [verdict.title] * bool(verdict.faults)
        if failed:
            names = ", ".join(failed[:_MOST_NAMED]) + ", ..." * (len(failed) > _MOST_NAMED)
            raise CosmotapError(f"{len(failed):,} of {count:,} table(s) failed: {names}")
        rest = f", and {recorded:,} got their first checksum" if recorded else ""
        self.stdout.write(f"{count - recorded:,} table(s) are intact{rest}." if count else "There are no tables.")


def _described(verdict: "Verdict") -> str:
    table, title = verdict.table, verdict.title
    rows = f"{table.row_count:,} rows in {PLACES[kind_of(table)]}"
    if verdict.is_gone:
        return f"{title} was dropped while it was being checked."
    if verdict.recorded:
        return (
            f"{title} had no checksum, so its values could not be compared with those that were loaded. "
            f"Recorded what it holds now: {rows}, {verdict.recorded}"
        )
    if not verdict.faults:
        return f"{title} is intact: {rows}, {table.checksum}"
    faults = [each for some in verdict.faults.values() for each in some]
    return "\n  ".join([f"{title} FAILED:", *faults, _remedy(verdict)])


def _remedy(verdict: "Verdict") -> str:
    name = verdict.title
    remedy = "put back a copy of each file, or restore a backup" if "parquet" in verdict.faults else "restore a backup"
    if kind_of(verdict.table) == "both" and len(verdict.faults) == 1:
        good = "postgres" if "parquet" in verdict.faults else "parquet"
        return (
            f"Its copy in {PLACES[good]} shows no damage. To mend the other, run `cosmotap store {name} {good}`, "
            f"and then `cosmotap store {name} both`."
        )
    if verdict.is_release or verdict.table.schema == USER_SCHEMA:
        return f"If it is damaged, {remedy}."
    return f"If it is damaged, {remedy}, or load it again with --replace."
