"""Defines sim_voids, which finds the largest empty spheres."""

from collections.abc import Iterator, Mapping

import numpy as np

from tapservice.metadata import Column, DataType, Param, Table
from tapservice.science.functions.base import Arguments, Piece, Run, Size, TableFunction, register
from tapservice.science.functions.points import Points
from tapservice.science.functions.values import AXES

_METHOD = (
    "Empty spheres in the periodic box. Each is centred on a local maximum of the distance to the nearest point, which "
    "is a Voronoi vertex, and has that distance as its radius. From the largest down to r_min, a sphere is kept if it "
    "overlaps none that was kept before."
)


@register
class Voids(TableFunction):
    forms = ("sim_voids(points TABLE, r_min DOUBLE)",)
    own_columns = (*AXES, "radius", "void_id")
    is_repeatable = True
    key = ("void_id",)
    description = "The largest spheres that hold none of the points and do not overlap, down to the radius r_min."

    def __init__(self, call: Arguments) -> None:
        self.points = Points.of(call, "points")
        self.least = self.points.check_radius(call, "r_min")
        self.units = {"r_min": self.points.unit}
        columns = (
            *(self._length(axis, f"pos.cartesian.{axis}", f"Centre of the void along {axis}") for axis in AXES),
            self._length("radius", "phys.size.radius", "Distance from the centre to the nearest points"),
            Column("void_id", DataType.BIGINT, "", "meta.id;meta.main", "1 for the largest void, 2 for the next"),
        )
        table = Table(
            "",
            "",
            columns,
            _METHOD,
            roles={"id": "void_id", **{axis: axis for axis in AXES}},
            box_size=self.points.side,
            snapshots=tuple(self.points.snapshots),
            radius="radius",
        )
        self.result = self.points.described(table)

    def size(self, rows: Mapping[str, float]) -> Size:
        count = rows.get("points", 0)
        remedy = "Take fewer points, such as those above some mass, or a sample with sim_sample."
        return Size(f"the Voronoi cells of {count:,.0f} points", 80 * count, 6e-6 * count, 0, remedy)

    def compute(self, run: Run) -> Iterator[Piece]:
        from tapservice.science.kernels.empty_spheres import empty_spheres
        from tapservice.science.kernels.voronoi import HalfBoxEmptyError

        positions = self.points.read(run).positions
        count = positions.shape[1]
        if not count:
            raise run.error("The query of the points gives no rows, so the whole box is empty. Check its conditions.")
        run.expect(self.size({"points": count}))
        run.state(Param("points", count, "", "meta.number", "Number of points"))
        try:
            centres, radii = empty_spheres(positions, self.points.side, self.least, run.progress)
        except HalfBoxEmptyError:
            raise run.error(
                f"The points, {count:,} in all, leave a sphere empty whose radius is at least "
                f"{self.points.length(self.points.side / 2)}. That is half the box, so it would overlap itself "
                "through the faces. Take more points, from all over the box."
            ) from None
        if not len(radii):
            run.warn(f"No empty sphere has a radius of {self.points.length(self.least)} or more. Take a lower r_min.")
        yield {**dict(zip(AXES, centres, strict=True)), "radius": radii, "void_id": np.arange(1, len(radii) + 1)}

    @classmethod
    def warm_up(cls) -> None:
        from tapservice.science.kernels.empty_spheres import empty_spheres

        empty_spheres(np.indices((3, 3, 3), float).reshape(3, -1), 3.0, 0.5, lambda fraction: None)

    def _length(self, name: str, ucd: str, description: str) -> Column:
        exponent = self.points.axes[0].a_exponent
        return Column(name, DataType.DOUBLE, self.points.unit, ucd, description, a_exponent=exponent)
