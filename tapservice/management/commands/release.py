"""Freezes a simulation as a release, or lists the releases."""

from argparse import ArgumentParser
from typing import Any

from tapservice import store
from tapservice.catalog.access import utc_today
from tapservice.catalog.models import TableRecord
from tapservice.catalog.releases import all_releases, releases_of
from tapservice.config import get_config
from tapservice.errors import InputError
from tapservice.management.base import ServiceCommand
from tapservice.metadata import Simulation


class Command(ServiceCommand):
    help = (
        "Freeze a simulation's tables and description as SIM_LABEL. No rows are copied.\n"
        "Without a label, list the releases."
    )

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("simulation", metavar="SIM", nargs="?")
        parser.add_argument("label", metavar="LABEL", nargs="?", help="letters, digits and underscores, such as DR1")
        parser.add_argument("--doi", help="the DOI of this release")
        parser.add_argument("--note", metavar="TEXT", help="what is new in it")
        parser.add_argument("--amend", action="store_true", help="set only the DOI or note of a release that exists")

    def run(self, **options: Any) -> None:
        simulation, label, doi, note = (options[key] for key in ("simulation", "label", "doi", "note"))
        if label is None:
            if options["amend"] or (doi, note) != (None, None):
                raise InputError("Give the simulation and a label, as in `cosmotap release myrun DR1`.")
            self._list(simulation)
        elif not options["amend"]:
            self._report(store.release(simulation, label, doi or "", note or ""))
        elif (doi, note) == (None, None):
            raise InputError("--amend needs --doi or --note. Nothing else of a release can change.")
        else:
            frozen = store.amend_release(simulation, label, doi, note)
            self.stdout.write(f"Amended {frozen.name}. It has {f'the DOI {frozen.doi}' if frozen.doi else 'no DOI'}.")
            self.write_notes(_notes_on_doi(frozen))

    def _report(self, frozen: Simulation) -> None:
        self.stdout.write(
            f"Released {frozen.name}. Its page is {get_config().public_url.rstrip('/')}/sim/{frozen.name}."
        )
        for each in TableRecord.objects.filter(simulation__name=frozen.name).order_by("pk"):
            self.stdout.write(f"  {each}: {each.spec['row_count']:,} rows, for {each.grant().describe(utc_today())}")
        if lacking := [key for key in ("title", "description", "authors", "licence") if not getattr(frozen, key)]:
            self.write_notes([f"Its description is frozen too, and lacks these keys: {', '.join(lacking)}."])
        self.write_notes(_notes_on_doi(frozen))

    def _list(self, simulation: str | None) -> None:
        lines = []
        for record in releases_of(simulation) if simulation else all_releases().order_by("release_of", "pk"):
            if details := (frozen := record.simulation()).release:
                note = f"Withdrawn: {details.reason}" if details.withdrawn else details.note
                lines.append(
                    (frozen.name, record.release_of, f"{details.made:%Y-%m-%d}", frozen.doi, " ".join(note.split()))
                )
        if lines:
            self.write_table(("Release", "Of", "Date", "DOI", "Note"), lines)
        elif simulation:
            raise InputError(f"{simulation} has no releases. To make one, add a label, such as DR1.")
        else:
            self.stderr.write("There are no releases. `cosmotap release SIM LABEL` makes one.", str)


def _notes_on_doi(frozen: Simulation) -> list[str]:
    notes = []
    if frozen.doi and frozen.release and frozen.doi.lower() == frozen.release.simulation_doi.lower():
        notes.append(
            f"{frozen.release.simulation} has the same DOI, which can lead to only one of them. Give the release its "
            f"own, or none: `cosmotap release {frozen.release.simulation} {frozen.release.label} --amend --doi ''`."
        )
    if frozen.doi and not get_config().publisher:
        notes.append("Its DataCite record needs the setting publisher. Add that to cosmotap.toml.")
    return notes
