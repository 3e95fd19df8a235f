"""Defines sim_lightcone, which puts the objects of a periodic box on the sky of an observer at its origin."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from tapservice.metadata import Column, DataType, Param, Simulation
from tapservice.science.expansion import LIGHT_SPEED, Expansion
from tapservice.science.functions.added_columns import AddedColumns
from tapservice.science.functions.base import Arguments, Piece, Run, Size, TableFunction, register
from tapservice.science.functions.points import Points
from tapservice.science.functions.shells import RedshiftTable, Shell, shells_of
from tapservice.science.functions.values import AXES, finite_values, is_number
from tapservice.science.functions.velocities import velocity_along
from tapservice.units import as_typed

_MPC = "Mpc/'littleh'"
_MAX_REDSHIFT = 1000
_MAX_BOXES = 1e6  # along the line of sight; positions lose their digits beyond that
_STRETCH = 1.15  # in 1 + z, from a snapshot's own, beyond which the user is warned
_SECONDS_PER_ROW = 1e-7
_SECONDS_PER_TEST = 1e-8
_COLUMNS = (
    Column("ra", DataType.DOUBLE, "deg", "pos.eq.ra;meta.main", "Right ascension, from the x axis towards y"),
    Column("dec", DataType.DOUBLE, "deg", "pos.eq.dec;meta.main", "Declination, towards the z axis"),
    Column("distance", DataType.DOUBLE, _MPC, "pos.distance", "Comoving distance from the observer", a_exponent=1),
    Column("z_cos", DataType.DOUBLE, "", "src.redshift", "Cosmological redshift at that distance", a_exponent=0),
    Column("z_obs", DataType.DOUBLE, "", "src.redshift", "Redshift with the radial peculiar velocity", a_exponent=0),
)
_CONE = "objects TABLE, ra DOUBLE, dec DOUBLE, radius DOUBLE, z_max DOUBLE"


@register
class LightCone(TableFunction):
    forms = (f"sim_lightcone({_CONE})", f"sim_lightcone({_CONE}, simulation VARCHAR)")
    own_columns = ("ra", "dec", "distance", "z_cos", "z_obs")
    is_repeatable = True
    description = (
        "A mock sky: the objects' periodic replicas within radius degrees of (ra, dec) and out to z_max, as seen from "
        "the origin. For an upload, simulation names the run whose cosmology and snapshots it has."
    )
    units = {"ra": "deg", "dec": "deg", "radius": "deg"}

    def __init__(self, call: Arguments) -> None:
        self.axis, self.radius, self.z_max = _cone(call)
        self.points = Points.of(call, "objects", at_one_time=False)
        self.points.simulation = simulation = _simulation(call, self.points)
        self.points.hubble = simulation.hubble or self.points.hubble
        self.redshifts = {each.snapnum: each.zred for each in simulation.snapshots if each.zred is not None}
        if not (expansion := Expansion.of(simulation)):
            raise call.error(f"The cosmology of {simulation.name} is not known, so distances have no redshifts.")
        with np.errstate(invalid="ignore"):
            self.expansion, self.depth = expansion, float(expansion.distance(self.z_max))
        if not math.isfinite(self.depth):
            raise call.error(f"The universe of {simulation.name} never had this redshift. Lower z_max.", "z_max")
        self.side = _side_in_mpc(call, self.points, simulation)
        self.velocities = _velocities(call, self.points)
        if not self.points.snapshot and len(self.points.selection.snapshots) > 1:
            raise call.error(
                "The objects may be of several snapshots, but do not say of which, so they have no place in the cone. "
                "Keep their snapshot in every query that they come from, or take just one.",
                "objects",
            )
        self.points.selection = replace(self.points.selection, is_light_cone=True)
        rows = call.table("objects")
        self.stored = {number for table in rows.tables_behind(self.points.axes[0]) for number in table.snapshots}
        self.takes_all_stored = rows.may_mix_snapshots()
        self._check_extent(call)

        self.rows = AddedColumns(call, "objects", _COLUMNS)
        passed = self.rows.table
        roles = {role: name for role, name in passed.roles.items() if role in ("mass", "snapshot", "host")}
        mock = "It is a mock light cone, made of periodic replicas of a simulation's box."
        self.result = self.points.described(
            replace(
                passed,
                columns=(*map(_off_the_sky, passed.columns[: -len(_COLUMNS)]), *_COLUMNS),
                description="A light cone of periodic replicas, neither turned nor shifted, seen from the origin. Each "
                "distance is filled from the snapshot nearest to it, and 1 + z_obs = (1 + z_cos) (1 + v_r / c).",
                roles=roles | {"ra": "ra", "dec": "dec"},
                box_size=None,
                curve=None,
                ids_differ_by_snapshot=False,
                mock=f"{mock} {self.points.mock}".strip(),
            )
        )

    def size(self, rows: Mapping[str, float]) -> Size:
        volume = 4 * math.pi / 3 * math.sin(self.radius / 2) ** 2 * (self.depth / self.side) ** 3
        # With several snapshots, the cone may well lie in the one that has the fewest objects.
        return self._size(rows["objects"], 0 if self.points.snapshot else rows["objects"] * volume)

    def compute(self, run: Run) -> Iterator[Piece]:
        from tapservice.science.kernels.cones import Cone, images_in, tests_needed

        rows = run.table("objects").combine_chunks()
        if not rows.num_rows:
            return
        snapshots = finite_values(run, "objects", rows, self.points.snapshot) if self.points.snapshot else None
        positions = self.points.among(run, rows).positions
        positions *= self.side / self.points.side
        redshift_at, shells = RedshiftTable(self.expansion, self.z_max), self._shells(run)
        self._describe(run, shells, redshift_at)
        cones = [Cone(self.axis, self.radius, each.near, each.far) for each in shells]
        members = [
            np.arange(rows.num_rows) if snapshots is None else np.flatnonzero(snapshots == each.snapshot)
            for each in shells
        ]
        expected = sum(len(own) * cone.volume / self.side**3 for own, cone in zip(members, cones, strict=True))
        tests = sum(tests_needed(len(own), self.side, cone) for own, cone in zip(members, cones, strict=True))
        run.expect(self._size(rows.num_rows, expected, tests))

        done = 0
        for shell, cone, own in zip(shells, cones, members, strict=True):
            for images in images_in(positions[:, own], self._peculiar(run, rows, own, shell), self.side, cone):
                z_cos = redshift_at(images.distance)
                z_obs = z_cos + (1 + z_cos) * images.radial_velocity / LIGHT_SPEED
                sky = {"ra": images.ra, "dec": images.dec, "distance": images.distance, "z_cos": z_cos, "z_obs": z_obs}
                yield self.rows.passed(rows.take(own[images.rows])) | sky
                done += len(z_cos)
                run.progress(done / max(expected, done))

    @classmethod
    def warm_up(cls) -> None:
        from tapservice.science.kernels.cones import Cone, images_in

        list(images_in(np.ones((3, 1)), np.ones((3, 1)), 2.0, Cone((1.0, 0.0, 0.0), 1.0, 0.0, 2.0)))

    def _size(self, objects: float, images: float, tests: float = 0) -> Size:
        return Size(
            f"a light cone of about {images:,.0f} rows from {objects:,.0f} objects",
            objects * (60 + 4 * len(self.rows.names)),
            images * _SECONDS_PER_ROW + tests * _SECONDS_PER_TEST,
            images,
            "Take a smaller radius or z_max, or fewer objects.",
        )

    def _check_extent(self, call: Arguments) -> None:
        if self.depth > _MAX_BOXES * self.side:
            raise call.error(f"The cone is {self.depth / self.side:.2g} boxes deep. Lower z_max.", "z_max")
        if (extent := self.depth * max(1, 2 * math.sin(min(self.radius, math.pi / 2)))) > self.side:
            call.warn(
                f"The cone spans {extent:,.5g} Mpc/h, but the box only {self.side:,.5g}, so structures may repeat, "
                "most of all along the axes of the box."
            )

    def _shells(self, run: Run) -> list[Shell]:
        given = self.points.snapshots
        if given and given <= self.redshifts.keys():
            return shells_of({number: self.redshifts[number] for number in given}, self.expansion, self.depth)
        if len(given) > 1:
            raise run.error(
                f"The redshift of snapshot {min(given - self.redshifts.keys())} is not known, so its objects have no "
                "place in the cone. Leave them out."
            )
        cause = f"The redshift of snapshot {min(given)} is not known" if given else "The objects have no snapnum"
        run.warn(f"{cause}, so they are all taken to be of one time, and fill the whole cone.")
        return [Shell(min(given, default=None), None, 0.0, self.depth)]

    def _describe(self, run: Run, shells: list[Shell], redshift_at: RedshiftTable) -> None:
        """State the shells, and warn of those that stand for other times than their own."""
        stretched = []
        for number, redshift, near, far in shells:
            if number is None or redshift is None:
                continue
            low, high = redshift_at([near, far])
            for edge, distance, z in (("near", near, low), ("far", far, high)):
                words = f"The {edge} edge, at z = {z:.4g}, of the shell of snapshot {number} (z = {redshift:.4g})"
                run.state(Param(f"shell_{number}_{edge}", distance, _MPC, "pos.distance", words))
            if (stretch := max((1 + high) / (1 + redshift), (1 + redshift) / (1 + low))) > _STRETCH:
                words = f"Snapshot {number} is at z = {redshift:.3g}, but fills the cone from {low:.3g} to {high:.3g}"
                stretched.append((stretch, words))
        if stretched:
            run.warn(f"{max(stretched)[1]}, where its objects do not evolve. Give more snapshots, or lower z_max.")
        stored = {number: z for number, z in self.redshifts.items() if number in self.stored}
        wanted = shells_of(stored, self.expansion, self.depth) if stored and self.takes_all_stored else []
        if empty := [str(each.snapshot) for each in wanted if each.snapshot not in self.points.snapshots]:
            run.warn(f"No objects are of snapshot {', '.join(empty)}, so those of other times fill those distances.")

    def _peculiar(self, run: Run, rows: pa.Table, own: NDArray, shell: Shell) -> NDArray[np.float64]:
        """Return the physical velocities of some rows in km/s, with NaN where they are not known."""
        found = np.full((3, len(own)), np.nan)
        for values, (column, factor) in zip(found, self.velocities, strict=False):
            if column.a_exponent and shell.redshift is None:
                raise run.error(
                    f"{column.name} depends on the scale factor, but that of the objects is not known. Select their "
                    "snapnum, or leave the velocities out."
                )
            values[:] = np.asarray(rows[column.name].take(own))
            values *= factor / (1 + (shell.redshift or 0)) ** (column.a_exponent or 0)
        return found


def _cone(call: Arguments) -> tuple[tuple[float, float, float], float, float]:
    """Return the axis, the radius in radians, and z_max."""
    ra, dec, radius, z_max = (call.number(name) for name in ("ra", "dec", "radius", "z_max"))
    if abs(dec) > 90:
        raise call.error(f"dec is {dec:g}, but must be from -90 to 90 degrees.", "dec")
    if not 0 < radius <= 180:
        raise call.error(f"radius is {radius:g}, but must be above 0 and at most 180 degrees, the whole sky.", "radius")
    if not 0 < z_max <= _MAX_REDSHIFT:
        raise call.error(f"z_max is {z_max:g}, but must be above 0 and at most {_MAX_REDSHIFT}.", "z_max")
    ra, dec = math.radians(ra % 360), math.radians(dec)
    return (math.cos(dec) * math.cos(ra), math.cos(dec) * math.sin(ra), math.sin(dec)), math.radians(radius), z_max


def _simulation(call: Arguments, points: Points) -> Simulation:
    if "simulation" not in call:
        if not points.simulation:
            raise call.error("The cosmology of the objects is not known. Name their run in a last argument 'SIM'.")
        return points.simulation
    named, own = call.simulation("simulation"), _own_simulation(call, points)
    if own and own.name != named.name:
        raise call.error(f"The objects are of {own.name}, not {named.name}. Leave this out.", "simulation")
    return named


def _own_simulation(call: Arguments, points: Points) -> Simulation | None:
    tables = call.table("objects").tables_behind(points.axes[0])
    return next(filter(None, map(call.catalog.simulation_of, tables)), None)


def _side_in_mpc(call: Arguments, points: Points, simulation: Simulation) -> float:
    """Return the side of the box in Mpc/h. A run's own objects have its box, however a query has scaled them."""
    box = simulation.box_size or 0
    has_its_box = _own_simulation(call, points) or (not points.unit and math.isclose(points.side, box, rel_tol=1e-9))
    is_known = has_its_box and box and simulation.length_unit
    side, unit = (box, simulation.length_unit) if is_known else (points.side, points.unit)
    if not (unit and (factor := call.factor(unit, _MPC, points.hubble))):
        known = f"are in {as_typed(unit)}, which cannot be turned into Mpc/h" if unit else "have no known unit"
        raise call.error(
            f"The positions of the objects {known}. They need a unit of length, and one without h needs h.", "objects"
        )
    return side * factor


def _velocities(call: Arguments, points: Points) -> list[tuple[Column, float]]:
    """Return the three components, each with what turns it into km/s, or else none."""
    found = []
    for axis in AXES:
        if not (column := velocity_along(call, points, axis)):
            call.warn("z_obs is NULL, since the objects lack vx, vy or vz. Select all three.", "objects")
            return []
        if not (is_number(column) and (factor := call.factor(column.unit or "km/s", "km/s", None))):
            raise call.error(f"The {column.name} of the objects must be a velocity, such as one in km/s.", "objects")
        found.append((column, factor))
    if bare := [column.name for column, _ in found if not column.unit]:
        call.warn(f"No unit is known for {', '.join(bare)}, so km/s is assumed.", "objects")
    return found


def _off_the_sky(column: Column) -> Column:
    """Clients find the position on the sky by meta.main, so no other may claim to be it."""
    return replace(column, ucd=column.ucd.replace(";meta.main", "")) if column.ucd.startswith("pos.eq.") else column
