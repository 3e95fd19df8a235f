"""Which rows have a page of their own, and which columns lead to one."""

from dataclasses import dataclass

from tapservice.metadata import Table


@dataclass(frozen=True)
class HaloKey:
    """The columns that pick out one halo: /sim/SIM/TABLE/ID, with ?snapnum= where ids restart in each snapshot."""

    id: str
    snapshot: str | None = None


def halo_key(table: Table) -> HaloKey | None:
    if table.tree:
        return HaloKey(table.tree.node)
    name, snapshot = table.roles.get("id"), table.roles.get("snapshot")
    if not name or "mass" not in table.roles or not table.column(name).type.is_integer:
        return None
    if table.primary_key == (name,):
        return HaloKey(name)
    if set(table.primary_key) == {name, snapshot}:
        return HaloKey(name, snapshot if len(table.snapshots) > 1 else None)
    return None
