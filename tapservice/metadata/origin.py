"""Describes where a result came from, in the terms of the IVOA's Data Origin note, and where its rows lead.

Jobs store these as JSON, so a new field needs a default. URLs are kept apart from the service's address, which may be
unknown, or be only what one client called the service.
"""

from dataclasses import dataclass
from typing import Any
from urllib.parse import quote

Items = list[tuple[str, str]]  # a name may occur more than once


@dataclass(frozen=True)
class TableOrigin:
    name: str
    version: int = 0  # 0 for a table that follows from others, such as `redshifts`
    checksum: str = ""

    def __str__(self) -> str:
        facts = [f"{name} {value}" for name, value in self.as_dict().items() if name != "name"]
        return " ".join([self.name, *facts])

    def as_dict(self) -> dict[str, Any]:
        return _given(vars(self))


@dataclass(frozen=True)
class SimulationOrigin:
    name: str
    creator: tuple[str, ...] = ()
    citation: str = ""  # a DOI
    article: str = ""  # the reference to cite, in free text
    rights: str = ""
    rights_uri: str = ""
    resource_version: str = ""  # a release's label
    original_date: str = ""
    publication_date: str = ""
    last_update_date: str = ""
    data_ivoid: str = ""
    tables: tuple[TableOrigin, ...] = ()

    def as_dict(self, address: str) -> dict[str, Any]:
        lists = {"creator": list(self.creator), "tables": [each.as_dict() for each in self.tables]}
        return _given({**vars(self), "reference_url": address and f"{address}/sim/{quote(self.name)}", **lists})

    def items(self, address: str) -> Items:
        """Flatten it, for the formats that have only names and texts."""
        single = [(name, text) for name, text in self.as_dict(address).items() if name != "name" and type(text) is str]
        return [
            ("simulation", self.name),
            *(("creator", each) for each in self.creator),
            *single,
            *(("is_derived_from", str(each)) for each in self.tables),
        ]


@dataclass(frozen=True)
class HaloLink:
    """Says that a column of a result holds the ids of a table's haloes."""

    column: str
    simulation: str
    table: str
    snapshot: str | None = None  # the column with their snapshots, if ids restart in each

    def datalink_url(self, address: str) -> str:
        return f"{address}/datalink/{quote(self.simulation)}/{quote(self.table)}"


@dataclass(frozen=True)
class DataOrigin:
    """The query itself is not here, since a result has it anyway."""

    request_date: str
    server_software: str
    address: str = ""  # of the service's home page, without a final slash
    request_path: str = ""  # with its parameters; it asks for the same result again
    service_protocol: str = ""
    service_ivoid: str = ""
    publisher: str = ""
    contact: str = ""
    simulations: tuple[SimulationOrigin, ...] = ()
    links: tuple[HaloLink, ...] = ()  # that of the row's own id comes first

    def service_items(self) -> Items:
        """Return what stays the same from one request to the next."""
        items = [
            ("publisher", self.publisher),
            ("contact", self.contact),
            ("service_url", self.address and f"{self.address}/tap"),
            ("service_ivoid", self.service_ivoid),
            ("service_protocol", self.service_protocol),
            ("server_software", self.server_software),
        ]
        return [each for each in items if each[1]]

    def request_items(self) -> Items:
        request = [("request", self.address + self.request_path)] if self.address and self.request_path else []
        return [("request_date", self.request_date), *request]

    def as_dict(self) -> dict[str, Any]:
        simulations = [each.as_dict(self.address) for each in self.simulations]
        return {**dict(self.request_items()), **dict(self.service_items()), "simulations": simulations}


def _given(values: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value}
