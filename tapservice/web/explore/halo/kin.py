"""Finding a halo, and its rows in the simulation's other tables."""

import re
from dataclasses import dataclass
from typing import Any

from django.http import Http404

from tapservice.adql.names import as_listed
from tapservice.catalog.listing import key_target
from tapservice.metadata import Catalog, Column, Table
from tapservice.metadata.wording import frame_in_words
from tapservice.web.explore.haloes import PHYSICAL, Haloes, Quantity, halo_tables, literal, where
from tapservice.web.explore.maps import heaviest_first
from tapservice.web.explore.reading import Row, halo_url, naming_columns, read_rows
from tapservice.web.halo_links import halo_key


@dataclass(frozen=True)
class Halo:
    source: Haloes
    row: Row
    by_position: bool = False  # it stands for a halo of another finder, which lies at the same place

    @property
    def table(self) -> Table:
        return self.source.table

    @property
    def id(self) -> int:
        return int(self.row[naming_columns(self.table)[0]])

    @property
    def url(self) -> str:
        return halo_url(self.table, self.row)

    @property
    def snapnum(self) -> int | None:
        snapnum: int | None = self.value("snapshot")
        return snapnum

    @property
    def position(self) -> tuple[float, ...] | None:
        position = tuple(self.value(axis) for axis in "xyz")
        return position if self.table.curve and None not in position else None

    @property
    def radius(self) -> float:
        """As a distance between positions; 0 if unknown."""
        radius = self.source.drawn_radius(self.snapnum)
        return max(0.0, (self.row[radius.column.name] or 0) * radius.scale) if radius else 0.0

    def as_shown(self, column: Column) -> tuple[float, str]:
        """Return the factor for its values, and words for the result. Velocities are only quoted as physical ones."""
        is_scaled = column.ucd.startswith("phys.veloc") and column.a_exponent
        physical = self.source.reframed(Quantity(column, 1, ""), PHYSICAL, self.snapnum) if is_scaled else None
        return (physical.scale, "made physical") if physical else (1, frame_in_words(column))

    def value(self, role: str) -> Any:
        return self.row.get(self.table.roles.get(role, ""))

    def matching(self, theirs: tuple[str, ...], ours: tuple[str, ...], alias: str = "") -> list[str]:
        """Return the conditions that another table's columns equal this halo's. Only whole numbers are keys here."""
        values = [value if isinstance(value := self.row[name], int) else None for name in ours]
        return [
            "1 = 0" if value is None else f"{alias}{as_listed(name)} = {value}"
            for name, value in zip(theirs, values, strict=True)
        ]


def first(source: Haloes, *conditions: str, order: str = "") -> Halo | None:
    rows = read_rows(source.catalog, f"SELECT TOP 1 * FROM {source.name}{where(*conditions)}{order}")
    return Halo(source, rows[0]) if rows else None


def find_halo(catalog: Catalog, table: Table, id: str, snapnum: str) -> Halo:
    """Find a row by the table's key, or else by the id that its finder gave it."""
    if not (key := halo_key(table)):
        raise Http404(f"The rows of {table.qualified_name} have no pages of their own.")
    source, halo = Haloes(catalog, table), None
    if all(re.fullmatch(r"-?[0-9]{1,19}", text) and abs(int(text)) < 2**63 for text in (id, snapnum or "0")):
        epoch = source.at(int(snapnum) if snapnum else source.last_snapshot)
        own_id = table.roles.get("id", key.id)
        restarts = len(table.primary_key) > 1
        if not (snapnum and restarts):
            halo = first(source, f"{as_listed(key.id)} = {id}", epoch if key.snapshot else "")
        if not halo and own_id in table.primary_key:
            halo = first(source, f"{as_listed(own_id)} = {id}", epoch if restarts else "")
    if not halo:
        place = f" in snapshot {snapnum[:20]}" if snapnum else ""
        raise Http404(f"{table.qualified_name} has no row with {key.id} {id[:40]}{place}.")
    return halo


def kin_of(halo: Halo) -> list[Halo]:
    """Return the halo, then the same object in each table that a chain of keys leads to."""
    tables = {
        each.name: each for each in halo_tables(halo.source.catalog, halo.source.simulation) if halo_key(each.table)
    }
    tables.pop(halo.source.name, None)
    kin = [halo]
    for known in kin:
        for name, other in list(tables.items()):
            if conditions := _link(known, other):
                del tables[name]
                kin += filter(None, [first(other, *conditions)])
    if not halo.table.tree and not any(each.table.tree and each.table.tree.kind == "merger" for each in kin):
        kin += _tree_node_at(halo, list(tables.values()))
    return kin


def _link(known: Halo, other: Haloes) -> list[str]:
    catalog = other.catalog
    for key in known.table.foreign_keys:
        if key_target(catalog, known.table, key) is other.table and known.table.tree:
            return known.matching(key.target_columns, key.columns)
    for key in other.table.foreign_keys:
        # Only a tree's node is the halo itself. Other rows that name it may be its galaxies or subhaloes.
        is_node = other.table.tree and key_target(catalog, other.table, key) is known.table
        if is_node and other.can_search(key.columns[-1]):
            return known.matching(key.columns, key.target_columns)
    return _undeclared_link(known, other)


def _undeclared_link(known: Halo, other: Haloes) -> list[str]:
    """A hierarchy's nodes come from several catalogues, so no key can name one. They repeat its id and position."""
    if bool(known.table.tree) == bool(other.table.tree) or not (known.position and other.table.curve):
        return []
    nodes, catalogue = (known.table, other.table) if known.table.tree else (other.table, known.table)
    name = catalogue.roles.get("id", "")
    if name == nodes.roles.get("id") or all(each.name != name for each in nodes.columns) or not other.can_search(name):
        return []
    place = [f"{other.role(axis)} = {value!r}" for axis, value in zip("xyz", known.position, strict=True)]
    return [*known.matching((name,), (name,)), *place]


def _tree_node_at(halo: Halo, tables: list[Haloes]) -> list[Halo]:
    """Return the node of a merger tree that lies at a distinct halo's centre, and has about its mass."""
    mass = (halo.value("mass") or 0) * halo.source.mass.scale
    if not (halo.position and halo.radius and mass > 0) or host_id(halo) is not None:
        return []
    for other in tables:
        tree = other.table.tree
        is_alike = other.table.box_size == halo.table.box_size and other.mass.unit == halo.source.mass.unit
        if tree and tree.kind == "merger" and is_alike:
            sphere = ", ".join(map(literal, (*halo.position, halo.radius / 2)))
            near = f"sim_in_sphere({other.position()}, {sphere}) = 1"
            similar = other.mass.compared(">", mass / 2), other.mass.compared("<", mass * 2)
            if node := first(other, other.at(halo.snapnum), near, *similar, order=heaviest_first(other)):
                return [Halo(other, node.row, by_position=True)]
    return []


def host_id(halo: Halo) -> int | None:
    host, rule = halo.value("host"), halo.table.no_host
    if host is None or host == halo.value("id") or (rule.negative and host < 0) or (rule.zero and host == 0):
        return None
    return int(host)


def relatives(halo: Halo) -> dict[str, Halo]:
    """Return those of the halo's host, descendant and main progenitor that the table holds."""
    source, tree, found = halo.source, halo.table.tree, {}
    if (host := host_id(halo)) is not None and source.can_search(halo.table.roles["id"]):
        found["Host"] = first(source, f"{source.role('id')} = {host}", source.at(halo.snapnum))
    if tree and tree.kind == "merger":
        for label, link in {"Main progenitor": tree.first_progenitor, "Descendant": tree.descendant}.items():
            if halo.row.get(link) not in (None, -1, halo.id):
                found[label] = first(source, *halo.matching((tree.node,), (link,)))
    return {label: relative for label, relative in found.items() if relative}
