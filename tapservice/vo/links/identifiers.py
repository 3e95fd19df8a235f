"""Reads the IDs of a DataLink request, and finds the table and the halo that each one names."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from tapservice.errors import CosmotapError, LimitError, NotFoundError, UnavailableError
from tapservice.metadata import USER_SCHEMA, Catalog, Table
from tapservice.metadata.unsigned import as_written
from tapservice.vo.lookup import find_table
from tapservice.web.explore.halo.counterparts import as_id
from tapservice.web.halo_links import halo_key

_ONE_AT_A_TIME = "In pyvo, use iter_datalinks(preserve_order=True), which asks for one row at a time."


@dataclass(frozen=True)
class WantedHalo:
    table: Table
    id: int
    snapnum: int | None

    def not_found(self) -> NotFoundError:
        detail = "" if self.snapnum is None else f" in snapshot {self.snapnum}"
        hint = " In a column of hosts or descendants, -1 means that there is none." if self.id == -1 else ""
        id = as_written(own, self.id) if (own := self.table.role("id")) and self.id != -1 else self.id
        return NotFoundError(f"{self.table.qualified_name} has no halo {id}{detail}.{hint}")


def as_fault(error: CosmotapError) -> str:
    """Begin an error's message with the word that DataLink has for its kind."""
    if isinstance(error, NotFoundError):
        return f"NotFoundFault: {error}"
    if isinstance(error, UnavailableError):
        return f"TransientFault: {error}"
    is_fatal = error.http_status >= 500 or (isinstance(error, LimitError) and error.http_status == 400)
    return f"{'FatalFault' if is_fatal else 'UsageFault'}: {error}"


def requested_ids(values: Mapping[str, list[str]]) -> dict[str, str]:
    """Return each different ID as it was given, with its SNAPNUM or ""."""
    ids, snapshots = values.get("id", []), values.get("snapnum") or [""]
    if len(set(snapshots)) == 1:
        return dict.fromkeys(ids, snapshots[0])
    if len(snapshots) != len(ids):
        raise CosmotapError(
            f"There are {len(ids)} values of ID but {len(snapshots)} of SNAPNUM. "
            f"Give one SNAPNUM for all, or one for each. {_ONE_AT_A_TIME}"
        )
    found: dict[str, str] = {}
    for id, snapshot in zip(ids, snapshots, strict=True):
        if found.setdefault(id, snapshot) != snapshot:
            raise CosmotapError(
                f"ID={id[:80]} is given for two snapshots, whose links could not be told apart. "
                f"Ask for each in a request of its own. {_ONE_AT_A_TIME}"
            )
    return found


def wanted_halo(catalog: Catalog, text: str, snapshot: str, simulation: str = "", name: str = "") -> WantedHalo:
    """Read `SIM/TABLE/ID`, or only `ID` if the address names the table. Either may end in `?snapnum=N`."""
    id, *stated = re.split(r"\?snapnum=", text.strip(), maxsplit=1, flags=re.IGNORECASE)
    if not name:
        if id.count("/") < 2:
            raise CosmotapError("An ID has the form SIMULATION/TABLE/ID, as in the address of a halo's page.")
        simulation, name, id = id.split("/", 2)
    table = _halo_table(catalog, simulation, name)
    key, snapshot = halo_key(table), (stated[0] if stated else snapshot).strip()
    if (number := as_id(id, table)) is None:
        raise CosmotapError(f"A halo's id is a whole number of at most 64 bits, but this is {id[:40] or 'empty'}.")
    if (snapnum := as_id(snapshot)) is None and snapshot:
        raise CosmotapError(f"A snapshot's number is a whole number, but this is {snapshot[:40]}.")
    if key and key.snapshot and snapnum is None:
        raise CosmotapError(
            f"The ids of {table.qualified_name} restart in each snapshot. "
            f"End the ID in ?snapnum={table.snapshots[-1]}, or in the number of another snapshot."
        )
    return WantedHalo(table, number, snapnum)


def _halo_table(catalog: Catalog, simulation: str, name: str) -> Table:
    table = find_table(catalog, simulation, name)
    if table.schema == USER_SCHEMA:
        raise CosmotapError("A saved table has no links. Name the simulation and the table that its haloes came from.")
    if not (halo_key(table) and catalog.simulation(table.schema)):
        raise CosmotapError(
            f"The rows of {table.qualified_name} have no links. "
            "Those need a tree, or a table of haloes with masses and with whole numbers as their key."
        )
    return table
