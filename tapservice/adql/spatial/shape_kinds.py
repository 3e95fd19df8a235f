"""Lists the shapes that a query can search, and the options that mark a call as a test or a distance."""

from collections.abc import Callable
from dataclasses import dataclass

from tapservice.adql.tree import Call, Expr
from tapservice.space import shapes, sky

XYZ = ("x", "y", "z")
RA_DEC = ("ra", "dec")


@dataclass(frozen=True)
class ShapeKind:
    name: str
    roles: tuple[str, ...]  # of the columns that it tests
    make: Callable[..., shapes.Shape]  # takes the parameters as numbers
    centred: bool = False  # the first parameters are a centre, which can change places with the position tested
    has_row_cover: bool = True  # an engine can find its key ranges for parameters that are known only row by row


SPHERE = ShapeKind("sphere", XYZ, lambda x, y, z, r: shapes.Shell((x, y, z), r), centred=True)
SHELL = ShapeKind("shell", XYZ, lambda x, y, z, inner, outer: shapes.Shell((x, y, z), outer, inner), centred=True)
BOX = ShapeKind("box", XYZ, lambda *values: shapes.Box(values[:3], values[3:]))
CYLINDER = ShapeKind("cylinder", XYZ, lambda *values: shapes.Cylinder(values[:3], values[3:6], values[6]))
CONE = ShapeKind("cone", XYZ, lambda *values: shapes.Cone(values[:3], values[3:6], *values[6:]))
CIRCLE = ShapeKind("circle", RA_DEC, sky.circle, centred=True)
POLYGON = ShapeKind("polygon", RA_DEC, lambda *values: sky.polygon(values), has_row_cover=False)
SKY_BOX = ShapeKind("sky_box", RA_DEC, sky.circle_around_box)
BY_NAME = {each.name: each for each in (SPHERE, SHELL, BOX, CYLINDER, CONE, CIRCLE, POLYGON, SKY_BOX)}


@dataclass(frozen=True)
class ShapeTest:
    """The options of a condition whose arguments are a position and then the parameters of a shape."""

    shape: ShapeKind
    box_size: float | None = None


@dataclass(frozen=True)
class Separation:
    """The options of a distance between two positions, or of an offset along one axis. `within` an upper limit on
    it, they lie in that shape.
    """

    within: ShapeKind
    box_size: float | None = None
    unit: str = ""  # if the positions are scaled, the distance is `multiple` times a length in this
    multiple: float = 1.0


def separation_of(expr: Expr) -> Separation | None:
    return expr.options if isinstance(expr, Call) and isinstance(expr.options, Separation) else None
