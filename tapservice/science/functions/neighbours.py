"""Defines sim_neighbours, which finds the nearest of some objects to each of others."""

from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from tapservice.metadata import Column, DataType, Table
from tapservice.science.functions.added_columns import names_beside
from tapservice.science.functions.base import Arguments, Piece, Run, Size, TableFunction, register
from tapservice.science.functions.points import Points
from tapservice.science.functions.values import AXES
from tapservice.utils.names import unique_name
from tapservice.utils.pipelines import ordered_map

_PIECE_ROWS = 2**17
_PIECE_BYTES = 2**24
_METHOD = (
    "For each point, the k nearest of the others in the periodic box, by an exact search in double precision. Any "
    "at distance 0 are skipped. Equal distances are ranked by the others' positions, and then by their other values."
)


@register
class Neighbours(TableFunction):
    forms = ("sim_neighbours(points TABLE, others TABLE, k INTEGER)",)
    own_columns = ("rank", "distance")
    is_repeatable = True
    description = (
        "For each of the points, the k nearest of the others in the periodic box, with their rank and distance. "
        "Any at distance 0, such as the point itself, are skipped."
    )

    def __init__(self, call: Arguments) -> None:
        own, theirs = call.table("points").take_all(), call.table("others").take_all()
        self.points, self.others = Points.of(call, "points", whole=False), Points.of(call, "others")
        self.points.check_same_box(call, self.others)
        self.k = call.integer("k")
        if self.k < 1:
            raise call.error(f"k is {self.k}, but must be at least 1. It is the number of neighbours of a point.", "k")

        taken = {"rank", "distance"}
        # The name of each column in its argument, and in the result.
        self.their_names = {each.name: _claim(f"neighbour_{each.name}", taken) for each in theirs}
        self.own_names = names_beside(call, "points", own, taken)
        columns = (
            *(replace(each.unstored, name=self.own_names[each.name]) for each in own),
            *(_of_neighbour(each, self.their_names[each.name]) for each in theirs),
            Column("rank", DataType.INTEGER, "", "meta.number", "1 for the nearest neighbour, 2 for the next"),
            Column(
                "distance",
                DataType.DOUBLE,
                self.points.unit or self.others.unit,
                "pos.distance",
                "Distance to the nearest image of the neighbour",
                a_exponent=self.points.axes[0].a_exponent,
            ),
        )
        result = self.points.described(self._like(call.table("points").layout, columns))
        self.result = replace(result, mock=result.mock or self.others.mock)

    def size(self, rows: Mapping[str, float]) -> Size:
        points, others = rows.get("points", 0), rows.get("others", 0)
        pairs = points * min(self.k, others)
        memory = points * (40 + 4 * len(self.own_names)) + others * (64 + 4 * len(self.their_names))
        seconds = 5e-8 * others + 1.5e-7 * points + 6e-8 * pairs
        what = f"{pairs:,.0f} pairs of {points:,.0f} points and {others:,.0f} others"
        return Size(what, memory, seconds, pairs, "Take fewer points or others, or a lower k.")

    def compute(self, run: Run) -> Iterator[Piece]:
        from tapservice.science.compiled import CORES
        from tapservice.science.kernels.nearest import nearest
        from tapservice.science.kernels.point_tree import Leaves, build_tree, duplicates, sort_points

        own, theirs = run.table("points"), run.table("others")
        places, candidates = self.points.among(run, own).positions, self.others.among(run, theirs).positions
        self.points.check_same_time(run, self.others)
        run.expect(self.size({"points": len(own), "others": len(theirs)}))
        if not (len(own) and len(theirs)):
            self._warn_of_too_few(run, len(own), len(own), 0)
            return

        others = sort_points(candidates, self.points.side)
        points = others if np.array_equal(places, candidates) else sort_points(places, self.points.side)
        del places, candidates
        tree = build_tree(others, self.points.side)
        leaves = Leaves(tree, others)
        own, theirs = (
            rows.select(list(names)).rename_columns(list(names.values())).combine_chunks()
            for rows, names in ((own, self.own_names), (theirs, self.their_names))
        )
        # In the order of the curve, the neighbours of one piece lie close together in memory.
        theirs = theirs.take(_by_value(theirs, others.rows, *duplicates(others)))
        k = min(self.k, len(theirs))
        row_bytes = own.nbytes // len(own) + theirs.nbytes // len(theirs)
        step = max(min(_PIECE_ROWS, _PIECE_BYTES // row_bytes) // k, 1)

        def piece_from(start: int) -> tuple[Piece, int]:
            part = slice(start, start + step)
            found, distances = nearest(tree, points.positions[:, part], leaves.near(points.keys[part]), k)
            return _pairs(own, points.rows[part], theirs, found, distances), int(np.count_nonzero(found[:, -1] < 0))

        starts, lacking = range(0, len(own), step), 0
        with closing(ordered_map(piece_from, starts, CORES)) as pieces:
            for start, (piece, short) in zip(starts, pieces, strict=True):
                run.progress(start / len(own))
                lacking += short
                yield piece
        self._warn_of_too_few(run, lacking if k == self.k else len(own), len(own), len(theirs))

    @classmethod
    def warm_up(cls) -> None:
        from tapservice.science.kernels.nearest import nearest
        from tapservice.science.kernels.point_tree import Leaves, build_tree, sort_points

        points = sort_points(np.eye(3), 2.0)
        tree = build_tree(points, 2.0)
        nearest(tree, points.positions, Leaves(tree, points).near(points.keys), 1)

    def _like(self, layout: Table, columns: tuple[Column, ...]) -> Table:
        """Describe a table that means what the points do, but has no key, since each point comes k times."""
        roles = {**layout.roles, **{axis: each.name for axis, each in zip(AXES, self.points.axes, strict=True)}}
        return Table(
            "",
            "",
            columns,
            _METHOD,
            roles={role: self.own_names[name] for role, name in roles.items()},
            box_size=self.points.side,
            snapshots=tuple(self.points.snapshots),
            mass_definition=layout.mass_definition,
            no_host=layout.no_host,
            completeness=layout.completeness,
            radius=self.own_names.get(layout.radius, ""),
            scale_radius=self.own_names.get(layout.scale_radius, ""),
            mock=layout.mock,
        )

    def _warn_of_too_few(self, run: Run, lacking: int, points: int, others: int) -> None:
        if lacking:
            run.warn(
                f"Of the {points:,} points, {lacking:,} have fewer neighbours than k = {self.k:,}, and so fewer rows. "
                f"The number of others is {others:,}, and those at distance 0 do not count."
            )


def _claim(name: str, taken: set[str]) -> str:
    name = unique_name(name, taken)
    taken.add(name.lower())
    return name


def _of_neighbour(column: Column, name: str) -> Column:
    ucd = ";".join(word for word in column.ucd.split(";") if word != "meta.main")
    description = f"Of the neighbour: {column.description or column.name}"
    return replace(column.unstored, name=name, ucd=ucd, description=description, utype="", time="")


def _by_value(
    table: pa.Table, order: NDArray[np.int64], slots: NDArray[np.int64], places: NDArray[np.int64]
) -> NDArray[np.int64]:
    """Sort the rows that share a place by their values, so that it does not matter which came first."""
    if not len(slots):
        return order
    values = [each for each in table.take(order[slots]).columns if not pa.types.is_nested(each.type)]
    keys = pa.table({str(number): each for number, each in enumerate([places, *values])})
    order = order.copy()
    order[slots] = order[slots][pc.sort_indices(keys, [(name, "ascending") for name in keys.column_names])]
    return order


def _pairs(
    own: pa.Table, rows: NDArray[np.int64], theirs: pa.Table, found: NDArray[np.int64], distances: NDArray[np.float64]
) -> Piece:
    """`found` has k rows of `theirs` for each of these rows of `own`, with -1 for any that are lacking."""
    kept: Any = slice(None) if found[:, -1].min() >= 0 else found.ravel() >= 0
    ranks = np.tile(np.arange(1, found.shape[1] + 1, dtype=np.int32), len(rows))
    parts = own.take(np.repeat(rows, found.shape[1])[kept]), theirs.take(found.ravel()[kept])
    passed = {name: part[name] for part in parts for name in part.column_names}
    return {**passed, "rank": ranks[kept], "distance": distances.ravel()[kept]}
