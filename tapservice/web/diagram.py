"""Lays out a diagram of tables and their foreign keys, in layers so that every arrow points left."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from tapservice.catalog.derived import REDSHIFTS
from tapservice.catalog.listing import key_target
from tapservice.metadata import Catalog, Table

WIDTH, HEAD, LINE = 210, 30, 19
GAP_X, GAP_Y, MARGIN = 70, 16, 4
SWEEPS = 4


@dataclass(eq=False)
class TableBox:
    """One box, for tables that differ only by a number in their names. An empty one reserves room for an arrow."""

    tables: list[Table] = field(default_factory=list)
    keys: list[str] = field(default_factory=list)
    neighbours: list["TableBox"] = field(default_factory=list)
    layer: int = 0
    x: float = 0
    y: float = 0
    width = WIDTH

    @property
    def height(self) -> int:
        return HEAD + LINE * len(self.lines) + 8 if self.tables else 0

    @property
    def lines(self) -> list[tuple[str, str, int]]:
        """Return the text, kind and baseline of each line under the name."""
        table, others = self.tables[0], len(self.tables) - 1
        lines = [(key, "primary" if key in table.primary_key else "foreign") for key in self.keys]
        if table.tree:
            lines.append((f"{table.tree.kind} tree", "remark"))
        if others:
            lines.append((f"and {others} more like it", "remark"))
        return [(text, kind, HEAD + LINE * (index + 1) - 2) for index, (text, kind) in enumerate(lines)]


@dataclass(frozen=True)
class Diagram:
    boxes: list[TableBox]
    arrows: list[str]  # SVG paths
    width: float
    height: float


_Link = tuple[TableBox, str, TableBox]


def diagram_of(catalog: Catalog, tables: Sequence[Table]) -> Diagram | None:
    """Return None if no foreign key joins two tables. Keys to `redshifts` are left out, as most tables have one."""
    boxes, links = _boxes_and_links(catalog, [table for table in tables if table.name != REDSHIFTS])
    if not links:
        return None
    seen: set[TableBox] = set()
    for box in boxes:
        _assign_layer(box, links, seen)
    routes = []
    for source, key, target in links:
        lanes = [TableBox(layer=layer) for layer in range(source.layer - 1, target.layer, -1)]
        boxes += lanes
        routes.append((key, [source, *lanes, target]))
        for right, left in pairwise(routes[-1][1]):
            right.neighbours.append(left)
            left.neighbours.append(right)
    _lay_out([[box for box in boxes if box.layer == layer] for layer in sorted({box.layer for box in boxes})])
    return Diagram(
        [box for box in boxes if box.tables],
        [_arrow(key, route) for key, route in routes],
        max(box.x for box in boxes) + WIDTH + MARGIN,
        max(box.y + box.height for box in boxes) + MARGIN,
    )


def _boxes_and_links(catalog: Catalog, tables: Sequence[Table]) -> tuple[list[TableBox], list[_Link]]:
    groups: dict[tuple[str, ...], TableBox] = {}
    for table in tables:
        signature = (re.sub(r"\d+", "", table.name), *(column.name for column in table.columns))
        groups.setdefault(signature, TableBox(keys=list(table.primary_key))).tables.append(table)
    box_of = {table.name: box for box in groups.values() for table in box.tables}
    links: dict[_Link, None] = {}
    for table in tables:
        for key in table.foreign_keys:
            source, target = box_of[table.name], key_target(catalog, table, key)
            if target and box_of.get(target.name, source) is not source:
                source.keys += [name for name in key.columns if name not in source.keys]
                links[source, key.columns[-1], box_of[target.name]] = None
    return list(groups.values()), list(links)


def _assign_layer(box: TableBox, links: list[_Link], seen: set[TableBox]) -> int:
    """Put a box one layer beyond all that it refers to. In a cycle, one arrow has to point back."""
    if box not in seen:
        seen.add(box)
        targets = [target for source, _, target in links if source is box]
        box.layer = max((1 + _assign_layer(target, links, seen) for target in targets), default=0)
    return box.layer


def _lay_out(layers: list[list[TableBox]]) -> None:
    """Stack each layer in the order of its boxes' neighbours, which undoes most crossings."""
    tallest = max(sum(box.height + GAP_Y for box in layer) for layer in layers)
    for sweep in range(SWEEPS):
        for index, layer in enumerate(layers):
            if sweep:
                layer.sort(key=lambda box: sum(n.y for n in box.neighbours) / len(box.neighbours or [0]) or box.y)
            spare = (tallest - sum(box.height + GAP_Y for box in layer)) / len(layer)
            y = MARGIN + spare / 2
            for box in layer:
                box.x, box.y = MARGIN + index * (WIDTH + GAP_X), round(y)
                y += box.height + GAP_Y + spare


def _arrow(key: str, route: list[TableBox]) -> str:
    source, *lanes, target = route
    x, y = source.x, source.y + source.lines[source.keys.index(key)][2] - 4
    path = f"M{x} {y}"
    for box in (*lanes, target):
        end_x, end_y = box.x + WIDTH, box.y + (HEAD / 2 if box.tables else 0)
        path += f"C{x - GAP_X / 2} {y} {end_x + GAP_X / 2} {end_y} {end_x} {end_y}"
        if not box.tables:
            path += f"H{box.x}"
        x, y = box.x, end_y
    return path
