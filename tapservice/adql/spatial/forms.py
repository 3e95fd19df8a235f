"""The kinds of region that a query can search, and how a function's call tells the passes that it is one."""

from collections.abc import Callable
from dataclasses import dataclass

from tapservice.space import shapes, sky

XYZ = ("x", "y", "z")
RA_DEC = ("ra", "dec")


@dataclass(frozen=True)
class Form:
    name: str
    roles: tuple[str, ...]  # of the columns that it tests
    shape: Callable[..., shapes.Shape]  # takes the parameters as numbers
    centred: bool = False  # the first parameters are a centre, which can change places with the position tested
    sql_cover: bool = True  # the database has cover_NAME, for parameters that are known only row by row


SPHERE = Form("sphere", XYZ, lambda x, y, z, r: shapes.Shell((x, y, z), r), centred=True)
SHELL = Form("shell", XYZ, lambda x, y, z, inner, outer: shapes.Shell((x, y, z), outer, inner), centred=True)
BOX = Form("box", XYZ, lambda *values: shapes.Box(values[:3], values[3:]))
CYLINDER = Form("cylinder", XYZ, lambda *values: shapes.Cylinder(values[:3], values[3:6], values[6]))
CONE = Form("cone", XYZ, lambda *values: shapes.Cone(values[:3], values[3:6], *values[6:]))
CIRCLE = Form("circle", RA_DEC, sky.circle, centred=True)
POLYGON = Form("polygon", RA_DEC, lambda *values: sky.polygon(values), sql_cover=False)
SKY_BOX = Form("sky_box", RA_DEC, sky.round_box)


@dataclass(frozen=True)
class Test:
    """The `detail` of a condition whose arguments are a position and then the parameters of a form."""

    form: Form
    box_size: float | None = None


@dataclass(frozen=True)
class Separation:
    """The `detail` of a distance between two positions, or of an offset along one axis. `within` an upper limit on
    it, they lie in that form.
    """

    within: Form
    box_size: float | None = None
    unit: str = ""  # if the positions are scaled, the distance is `multiple` times a length in this
    multiple: float = 1.0
