"""Plots a halo's tree with a straight main branch, and its mass history along that branch."""

import math
from dataclasses import dataclass, field

from tapservice.adql.names import as_listed
from tapservice.metadata import Tree
from tapservice.web.explore.data_warnings import footnote_for
from tapservice.web.explore.halo.counterparts import HaloRow
from tapservice.web.explore.maps import tooltip
from tapservice.web.explore.queries import Figure, Row, query_rows
from tapservice.web.halo_links import halo_url, identity_columns
from tapservice.web.units import labelled

MAX_NODES = 1500
MAX_READ = 30_000
MAX_SCANNED = 1_000_000


@dataclass
class DrawnNode:
    row: Row
    step: int  # back in time, or down the hierarchy
    descendant: "DrawnNode | None" = None
    lane: int = 0
    progenitors: list["DrawnNode"] = field(default_factory=list)

    def branch(self) -> list["DrawnNode"]:
        nodes = [self]
        while nodes[-1].progenitors:
            nodes.append(nodes[-1].progenitors[0])
        return nodes


def assign_lanes(root: DrawnNode) -> None:
    """Give each branch a lane just outside the branches that it passes, on the emptier side, so no lines cross."""
    outermost: dict[int, dict[int, int]] = {1: {}, -1: {}}

    def side_branches(head: DrawnNode) -> list[DrawnNode]:
        return [other for node in head.branch() for other in reversed(node.progenitors[1:])]

    def lanes_taken(side: int, head: DrawnNode) -> int:
        return max(outermost[side].get(step, 0) for step in steps_of(head))

    def steps_of(head: DrawnNode) -> range:
        return range((head.descendant or head).step + 1, max(head.branch()[-1].step, head.step) + 1)

    for top in reversed(side_branches(root)):
        side = min((1, -1), key=lambda each: lanes_taken(each, top))
        waiting = [top]
        while waiting:
            head = waiting.pop()
            lane = max(lanes_taken(side, head), abs((head.descendant or head).lane)) + 1
            outermost[side] |= dict.fromkeys(steps_of(head), lane)
            for node in head.branch():
                node.lane = side * lane
            waiting += side_branches(head)


def tree_node_of(counterparts: list[HaloRow]) -> tuple[HaloRow, Tree] | None:
    """Return the halo if its own table is a tree, or else its first counterpart in a merger tree."""
    trees = [(each, each.table.tree) for each in counterparts if each.table.tree]
    return next(((each, tree) for each, tree in trees if each is counterparts[0] or tree.kind == "merger"), None)


def tree_query(halo: HaloRow, tree: Tree, end: str, selected: str = "*", order: str = "") -> str:
    """Return the query for the nodes from the halo's own to that in its column `end`."""
    node, last = as_listed(tree.node), max(halo.row[end] or halo.id, halo.id)
    return (
        f"SELECT {selected}\nFROM {halo.source.name}\n"
        f"WHERE {node} BETWEEN {halo.id} AND {last}\n{order.strip() or f'ORDER BY {node}'}"
    )


class TreePlot:
    def __init__(self, halo: HaloRow, tree: Tree) -> None:
        self.halo, self.tree, self.source = halo, tree, halo.source
        self.is_merger = tree.kind == "merger"
        self.size = (halo.row[tree.last_progenitor] or halo.id) - halo.id + 1
        self.nodes = self._nodes()
        assign_lanes(self.nodes[0])

    def query(self, end: str, top: str = "", order: str = "") -> str:
        names = dict.fromkeys([*identity_columns(self.halo.table), self.tree.descendant])
        return tree_query(self.halo, self.tree, end, top + ", ".join(map(as_listed, names)), order)

    def _drawn_rows(self) -> dict[int, Row]:
        """Return the main branch and the most massive of the rest, each with its descendants down to the root."""
        catalog, tree, top = self.source.catalog, self.tree, f"TOP {MAX_READ} "
        chosen = {row[tree.node]: row for row in (self.halo.row, *query_rows(catalog, self.query(tree.main_leaf, top)))}
        if self.size > MAX_SCANNED:
            return chosen
        rows = query_rows(catalog, self.query(tree.last_progenitor, top, self.source.order_by_mass))
        waiting = {row[tree.node]: row for row in rows}
        for id in list(waiting):
            path = {}
            while id in waiting and id not in chosen:
                path[id] = row = waiting.pop(id)
                id = row[tree.descendant]
            if id in chosen and len(chosen) < MAX_NODES:
                chosen |= path
        return chosen

    def _nodes(self) -> list[DrawnNode]:
        nodes: dict[int, DrawnNode] = {}
        for id, row in sorted(self._drawn_rows().items()):
            descendant = nodes.get(row[self.tree.descendant])
            if descendant or not nodes:
                snapshot = row.get(self.halo.table.roles.get("snapshot", "")) if self.is_merger else None
                depth = descendant.step + 1 if descendant else 0
                nodes[id] = node = DrawnNode(row, depth if snapshot is None else -snapshot, descendant)
                if descendant:
                    descendant.progenitors.append(node)
        return list(nodes.values())

    def _times(self, nodes: list[DrawnNode]) -> tuple[str, list[float]]:
        redshifts = self.source.redshifts
        if not self.is_merger or not self.halo.table.snapshots:
            return "Level", [node.step for node in nodes]
        if all(-node.step in redshifts for node in self.nodes):
            return "Redshift", [redshifts[-node.step] for node in nodes]
        return "Snapshot", [-node.step for node in nodes]

    def _links_and_tips(self, nodes: list[DrawnNode]) -> Figure:
        return {
            "links": [halo_url(self.halo.table, node.row) for node in nodes],
            "tips": [tooltip(self.source, node.row) for node in nodes],
        }

    def figure(self) -> Figure:
        nodes, mass = self.nodes, self.halo.table.role("mass")
        label, times = self._times(nodes)
        axis: Figure = {"label": label}
        if label == "Redshift":
            times, axis = [1 + time for time in times], {"label": "1 + redshift", "log": True}
        low, high = min(times), max(times)
        margin = (high / low) ** 0.05 * 1.01 if axis.get("log") else 0.05 * (high - low) + 0.25
        axis["range"] = [high * margin, low / margin] if axis.get("log") else [high + margin, low - margin]
        if label == "Snapshot":
            axis["range"].reverse()
        height = {id(node): time for node, time in zip(nodes, times, strict=True)}
        main = nodes[0].branch()

        def edges(members: list[DrawnNode], colour: str) -> Figure:
            ends = [end for node in members if node.descendant for end in (node, node.descendant, None)]
            x, y = [end and end.lane for end in ends], [end and height[id(end)] for end in ends]
            return {"mark": "line", "x": x, "y": y, "colour": colour, "backdrop": True}

        lanes = [node.lane for node in nodes]
        reach = max(3, *map(abs, lanes)) * 1.05 + 0.5
        masses = [node.row[mass.name] if mass else 1 for node in nodes]
        sizes = [math.cbrt(max(0, each or 0)) for each in masses]
        largest = min(11, max(5, 170 / len(main)))
        radii = [2 + (largest - 2) * size / (max(sizes) or 1) for size in sizes]
        points = {"mark": "points", "x": lanes, "y": times, "radii": radii, **self._links_and_tips(nodes)}
        figure = {
            "title": f"Tree of {self.halo.table.name} {self.halo.label}",
            "x": {"label": "Branch", "bare": True, "range": [-reach, reach]},
            "y": axis,
            "aspect": 1.05,
            "series": [edges(nodes, "faint"), edges(main, "ink"), points],
            "notes": [self._summary()],
            "queries": [self.query(self.tree.last_progenitor)],
            "footnote": footnote_for([self.source]),
        }
        if mass:
            points["shade"] = masses
            figure["shade"] = {"label": labelled(mass.name, mass.unit), "log": True}
        return figure

    def _summary(self) -> str:
        drawn = f"{len(self.nodes):,} node{'s' * (len(self.nodes) > 1)}"
        if len(self.nodes) < self.size:
            drawn += f" are drawn, of the {self.size:,} that its ids span"
            drawn += ": the main branch, and the largest joined to it"
        return f"{drawn}. The straight line is the main branch; choose a node to open it."

    def history(self) -> Figure | None:
        main, mass = self.nodes[0].branch(), self.halo.table.role("mass")
        if not (self.is_merger and mass and len(main) > 1):
            return None
        label, times = self._times(main)
        masses = [node.row[mass.name] for node in main]
        return {
            "title": f"Mass history of {self.halo.table.name} {self.halo.label}",
            "x": {"label": label},
            "y": {"label": labelled(mass.name, mass.unit), "log": True},
            "aspect": 0.82,
            "series": [{"mark": "line", "dotted": True, "x": times, "y": masses, **self._links_and_tips(main)}],
            "queries": [self.query(self.tree.main_leaf)],
            "footnote": footnote_for([self.source]),
        }
