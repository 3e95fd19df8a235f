"""Finds a halo's row, its relatives, and its counterparts in the simulation's other tables."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from django.http import Http404

from tapservice.catalog.listing import key_target
from tapservice.metadata import Catalog, Column, SnapshotView, Table
from tapservice.metadata.descriptions import describe_frame
from tapservice.metadata.unsigned import as_written
from tapservice.web.explore.halo.lookups import Match, conditions_for, first_rows, pass_over, will_search
from tapservice.web.explore.queries import Row, rows_if_quick
from tapservice.web.explore.tables import PHYSICAL, Quantity, ScienceTable, halo_tables, literal, where
from tapservice.web.halo_links import halo_key, halo_url, identity_columns


@dataclass(frozen=True)
class HaloRow:
    source: ScienceTable
    row: Row
    by_position: bool = False  # True if it was matched to another finder's halo by position, and not by a key

    @property
    def table(self) -> Table:
        return self.source.table

    @property
    def id(self) -> int:
        return int(self.row[identity_columns(self.table)[0]])

    @property
    def label(self) -> str:
        """The id as its files have it."""
        return str(as_written(self.table.column(identity_columns(self.table)[0]), self.id))

    @property
    def url(self) -> str:
        return halo_url(self.table, self.row)

    @property
    def name(self) -> str:
        """What DataLink knows it by: the end of its page's address."""
        _, mark, snapshot = self.url.partition("?")
        return f"{self.table.schema}/{self.table.name}/{self.label}{mark}{snapshot}"

    @property
    def snapnum(self) -> int | None:
        return self.row.get(self.table.roles.get("snapshot", ""))

    @property
    def position(self) -> tuple[float, ...] | None:
        position = tuple(self.value(axis) for axis in "xyz")
        return position if self.table.curve and None not in position else None

    @property
    def radius(self) -> float:
        """The radius in the unit and frame of the positions, or 0 if it is unknown."""
        radius = self.source.drawn_radius(self.snapnum)
        return max(0.0, (self.row[radius.column.name] or 0) * radius.scale) if radius else 0.0

    def display_scale(self, column: Column) -> tuple[float, str]:
        """Return the factor by which a column is shown, and a label for its frame. Velocities are made physical."""
        is_scaled = column.ucd.startswith("phys.veloc") and column.a_exponent
        physical = self.source.to_frame(Quantity(column, 1, ""), PHYSICAL, self.snapnum) if is_scaled else None
        return (physical.scale, "made physical") if physical else (1, describe_frame(column))

    def value(self, role: str) -> Any:
        return self.row.get(self.table.roles.get(role, ""))

    def match(self, theirs: tuple[str, ...], ours: tuple[str, ...]) -> Match:
        """Return what another table's columns hold in the rows that belong to this halo. Only integers can match."""
        values = [value if isinstance(value := self.row[name], int) else None for name in ours]
        return dict(zip(theirs, values, strict=True))


def _first_row(source: ScienceTable, *conditions: str, order: str = "") -> HaloRow | None:
    rows = rows_if_quick(source.catalog, f"SELECT TOP 1 * FROM {source.name}{where(*conditions)}{order}")
    if rows is None:
        pass_over(source)
    return HaloRow(source, rows[0]) if rows else None


def as_id(text: str, table: Table | None = None) -> int | None:
    """Read a whole number. The digits of an id of 2^63 or more give the signed one that `table` has for it."""
    if not re.fullmatch(r"-?[0-9]{1,20}", text):
        return None
    if 2**63 <= (number := int(text)) < 2**64 and table and (own := table.role("id")) and own.unsigned:
        return number - 2**64
    return number if -(2**63) <= number < 2**63 else None


def find_halo(catalog: Catalog, table: Table, id: str, snapnum: str) -> HaloRow:
    """Find the halo of a page. Where ids restart, it is of the last snapshot unless another is named."""
    if not (key := halo_key(table)):
        raise Http404(f"The rows of {table.qualified_name} have no pages of their own.")
    halo = None
    if (number := as_id(id, table)) is not None and as_id(snapnum or "0") is not None:
        last = ScienceTable(catalog, table).last_snapshot
        [halo] = find_haloes(catalog, table, [(number, as_id(snapnum))], last)
    if not halo:
        detail = f" in snapshot {snapnum[:20]}" if snapnum else ""
        raise Http404(f"{table.qualified_name} has no row with {key.id} {id[:40]}{detail}.")
    return halo


def find_haloes(
    catalog: Catalog, table: Table, wanted: Sequence[tuple[int, int | None]], usual_snapshot: int | None = None
) -> list[HaloRow | None]:
    """Find the row of each id and snapshot by the table's key, or else by the id that its finder gave it."""
    key, snapshot = halo_key(table), table.roles.get("snapshot", "")
    assert key
    source, own_id = ScienceTable(catalog, table), table.roles.get("id", key.id)
    restarts = len(table.primary_key) > 1 and bool(table.snapshots)

    def match(name: str, id: int, snapnum: int | None, needs_snapshot: bool) -> Match:
        snapnum = usual_snapshot if snapnum is None else snapnum
        return {name: id, snapshot: snapnum} if needs_snapshot else {name: id}

    by_key = [
        {key.id: None} if restarts and snapnum is not None else match(key.id, id, snapnum, bool(key.snapshot))
        for id, snapnum in wanted
    ]
    rows = first_rows(source, by_key, is_needed=True)
    if own_id in table.primary_key:
        others = [match(own_id, *each, restarts) for each in wanted]
        missing = {place: each for place, each in enumerate(others) if not rows[place] and each != by_key[place]}
        for place, row in zip(missing, first_rows(source, list(missing.values()), is_needed=True), strict=True):
            rows[place] = row
    if isinstance(table.storage, SnapshotView):  # trees and keys lead out of the snapshot, and to the whole table
        source = ScienceTable(catalog, catalog.table(*table.stored_name.split(".", 1)) or table)
    return [HaloRow(source, row) if row else None for row in rows]


def counterparts_of(haloes: Sequence[HaloRow]) -> list[list[HaloRow]]:
    """For each halo of one table, return itself, then the same object in each table that a chain of keys leads to."""
    source = haloes[0].source
    candidates = halo_tables(source.catalog, source.simulation)
    tables = [each for each in candidates if halo_key(each.table) and not each.table.is_view]
    chains, tried = [[halo] for halo in haloes], [{source.name} for _ in haloes]
    for step in range(len(tables) + 1):
        for other in tables:
            matches = {
                place: match
                for place, chain in enumerate(chains)
                if step < len(chain) and other.name not in tried[place] and (match := _join(chain[step], other))
            }
            for place, row in zip(matches, first_rows(other, list(matches.values())), strict=True):
                tried[place].add(other.name)
                chains[place] += [HaloRow(other, row)] if row else []
    for chain, names in zip(chains, tried, strict=True):
        if not source.table.tree and not any(each.table.tree and each.table.tree.kind == "merger" for each in chain):
            chain.extend(_tree_node_at(chain[0], [each for each in tables if each.name not in names]))
    return chains


def by_table(chains: Sequence[list[HaloRow]]) -> list[dict[int, HaloRow]]:
    """Regroup the counterparts that keys lead to: for each table, its rows by their chain's place in `chains`."""
    tables: dict[str, dict[int, HaloRow]] = {}
    for place, chain in enumerate(chains):
        for halo in chain:
            if not halo.by_position:
                tables.setdefault(halo.table.name, {})[place] = halo
    return list(tables.values())


def _join(known: HaloRow, other: ScienceTable) -> Match:
    catalog = other.catalog
    for key in known.table.foreign_keys:
        if key_target(catalog, known.table, key) is other.table and known.table.tree:
            return known.match(key.target_columns, key.columns)
    for key in other.table.foreign_keys:
        # Only a tree's node is the halo itself. Other rows that refer to it may be its galaxies or subhaloes.
        is_node = other.table.tree and key_target(catalog, other.table, key) is known.table
        if is_node and will_search(other, key.columns[-1]):
            return known.match(key.columns, key.target_columns)
    return _join_without_key(known, other)


def _join_without_key(known: HaloRow, other: ScienceTable) -> Match:
    """Match by id and position. A hierarchy's nodes come from several catalogues, so they have no foreign key."""
    if bool(known.table.tree) == bool(other.table.tree) or not (known.position and other.table.curve):
        return {}
    nodes, catalogue = (known.table, other.table) if known.table.tree else (other.table, known.table)
    name = catalogue.roles.get("id", "")
    if name == nodes.roles.get("id") or all(each.name != name for each in nodes.columns):
        return {}
    if not will_search(other, name):
        return {}
    same_position = {other.table.roles[axis]: value for axis, value in zip("xyz", known.position, strict=True)}
    return known.match((name,), (name,)) | same_position


def _tree_node_at(halo: HaloRow, tables: list[ScienceTable]) -> list[HaloRow]:
    """Return the node of a merger tree that lies at a distinct halo's centre, and has about its mass."""
    mass = (halo.value("mass") or 0) * halo.source.mass.scale
    if not (halo.position and halo.radius and mass > 0) or host_id(halo) is not None:
        return []
    for other in tables:
        tree = other.table.tree
        is_alike = other.table.box_size == halo.table.box_size and other.mass.unit == halo.source.mass.unit
        if tree and tree.kind == "merger" and is_alike and other.table.curve:
            sphere = ", ".join(map(literal, (*halo.position, halo.radius / 2)))
            near = f"sim_in_sphere({other.position()}, {sphere}) = 1"
            similar = other.mass.compared(">", mass / 2), other.mass.compared("<", mass * 2)
            if node := _first_row(other, other.at_snapshot(halo.snapnum), near, *similar, order=other.order_by_mass):
                return [HaloRow(other, node.row, by_position=True)]
    return []


def host_id(halo: HaloRow) -> int | None:
    host, rule = halo.value("host"), halo.table.no_host
    if host is None or host == halo.value("id") or (rule.negative and host < 0) or (rule.zero and host == 0):
        return None
    return int(host)


def relatives(halo: HaloRow) -> dict[str, HaloRow]:
    """Return the halo's host, main progenitor and descendant by their labels, as far as its table has them."""
    source, tree, found = halo.source, halo.table.tree, {}
    if (host := host_id(halo)) is not None and source.can_search(halo.table.roles["id"]):
        found["Host"] = _first_row(source, f"{source.role('id')} = {host}", source.at_snapshot(halo.snapnum))
    if tree and tree.kind == "merger":
        for label, link in {"Main progenitor": tree.first_progenitor, "Descendant": tree.descendant}.items():
            if halo.row.get(link) not in (None, -1, halo.id):
                found[label] = _first_row(source, *conditions_for(halo.match((tree.node,), (link,))))
    return {label: relative for label, relative in found.items() if relative}
