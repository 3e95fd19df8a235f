"""Gathers what the records and entries for citing say of a simulation, as one caller sees it."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, date, datetime
from functools import cached_property

from tapservice.catalog.access import ANONYMOUS
from tapservice.catalog.visible import catalog_for
from tapservice.config import get_config
from tapservice.formats.bibtex import simulation_entry
from tapservice.ivoids import simulation_ivoid
from tapservice.metadata import Catalog, Simulation, Table
from tapservice.metadata.credits import bare_doi, first_loaded, publication_date

UrlOf = Callable[..., str]  # takes a route's name and arguments, as `partial(absolute_url, request)` does

SYNTHETIC = "These data are synthetic, and not fit for science."


@dataclass(frozen=True)
class Dataset:
    """A simulation or release. A withdrawn release is not in the catalogue, and has no tables."""

    catalog: Catalog
    simulation: Simulation
    url_of: UrlOf

    @property
    def url(self) -> str:
        return self.url_of("web:simulation", self.simulation.name)

    @property
    def doi(self) -> str:
        """Its own DOI. Earlier versions stored any text there."""
        return bare_doi(self.simulation.doi)

    @property
    def ivoid(self) -> str:
        """Its identifier in the registry, if it has a record there."""
        ivoid = simulation_ivoid(self.simulation.name)
        return ivoid if ivoid and catalog_for(ANONYMOUS).simulation(self.simulation.name) else ""

    @property
    def bibtex(self) -> str:
        return simulation_entry(self.simulation, self.url, get_config().publisher, self.tables)

    @cached_property
    def tables(self) -> list[Table]:
        return [table for table in self.catalog.tables_of(self.simulation.name) if not table.is_view]

    @property
    def published(self) -> date:
        return publication_date(self.simulation, self.tables) or datetime.now(UTC).date()

    @property
    def updated(self) -> date | None:
        """When a table of a live simulation was last stored or changed."""
        newest = sorted(self.tables, key=lambda table: table.version)[-1:]
        return None if self.simulation.release else first_loaded(newest)

    @property
    def dates(self) -> list[tuple[str, date]]:
        """Each known date with its role, for which DataCite and VOResource have the same words."""
        simulation, release = self.simulation, self.simulation.release
        dates = {
            "Created": simulation.created,
            # The day of the first load says when the data reached the service, and not when others could see them.
            "Issued" if release or simulation.published else "Submitted": self.published,
            "Updated": self.updated,
            "Withdrawn": release.withdrawn.date() if release and release.withdrawn else None,
        }
        return [(role, day) for role, day in dates.items() if day]

    @property
    def abstract(self) -> str:
        text = self.simulation.description.strip() or f"Tables of the cosmological simulation {self.simulation.name}."
        return f"{SYNTHETIC} {text}" if self.simulation.synthetic else text

    @property
    def parent(self) -> "Dataset | None":
        """The live simulation of a release."""
        found = self._named([self.simulation.release.simulation] if self.simulation.release else [])
        return next((each for each in found if not each.simulation.release), None)

    @property
    def releases(self) -> list["Dataset"]:
        return [] if self.simulation.release else self._named(self.catalog.release_names(self.simulation.name))

    @property
    def neighbours(self) -> tuple["Dataset | None", "Dataset | None"]:
        """The releases before and after this one."""
        if not (release := self.simulation.release):
            return None, None
        names = self.catalog.release_names(release.simulation)
        if self.simulation.name not in names:
            return None, None
        place = names.index(self.simulation.name)
        before, after = self._named(names[:place][-1:]), self._named(names[place + 1 :][:1])
        return next(iter(before), None), next(iter(after), None)

    def _named(self, names: list[str]) -> list["Dataset"]:
        return [Dataset(self.catalog, found, self.url_of) for name in names if (found := self.catalog.simulation(name))]
