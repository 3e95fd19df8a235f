"""Defines sim_hod, which fills haloes with mock galaxies."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from tapservice.metadata import Column, Completeness, DataType, Param, Table, TableKind
from tapservice.metadata.descriptions import completeness_note, describe_no_host
from tapservice.science.functions.base import Arguments, Piece, Run, Size, TableArgument, TableFunction, register
from tapservice.science.functions.hosts import MASS, SPEED, Hosts
from tapservice.science.functions.identities import Identity
from tapservice.science.functions.points import Points
from tapservice.science.functions.values import AXES, is_number, wrapped
from tapservice.utils.names import unique_name

_FORM = (
    "sim_hod(halos TABLE, log_m_min DOUBLE, sigma DOUBLE, log_m0 DOUBLE, log_m1 DOUBLE, alpha DOUBLE, seed BIGINT{})"
)
_LOG_MASSES = ("log_m_min", "log_m0", "log_m1")
_MOST_SATELLITES = 1e7  # in one halo, on average
_NEGLIGIBLE_OCCUPATION = 0.01
_PIECE_ROWS = 2**17
_FEWER = "Raise log_m_min or log_m1, which are logarithms of masses in solMass/h, or lower alpha."


@register
class Hod(TableFunction):
    forms = (_FORM.format(""), _FORM.format(", simulation VARCHAR"))
    own_columns = ("is_central", *AXES, "vx", "vy", "vz", "galaxy_number")
    is_repeatable = True
    description = (
        "Mock galaxies from the halo occupation distribution of Zheng et al. (2007), with satellites on NFW profiles. "
        "The masses are log10 of solMass/h. The same seed gives a halo the same galaxies."
    )

    def __init__(self, call: Arguments) -> None:
        self.parameters, self.seed = _parameters(call), call.integer("seed")
        self.units = dict.fromkeys(_LOG_MASSES, f"log({MASS})")
        halos = call.table("halos")
        self.points = Points.of(call, "halos", whole=False, at_one_time=False)
        if "simulation" in call:
            self._adopt_simulation(call)
        self.hosts = Hosts(call, self.points)
        anchor = self.points.axes[0]
        identity = Identity.of(halos, anchor)
        assert identity, "points have positions"
        self.identity = identity
        self.id = halos.take_beside(anchor, "id") or halos.take("id")
        self.parent = halos.take_beside(anchor, "host") if "host" in self.hosts.table.roles else halos.take("host")
        self.copied: dict[str, str] = {}  # the argument's column for each of the result's that is the host's
        self.snapshot_name = ""
        self.result = self._describe(call, halos)

    def size(self, rows: Mapping[str, float]) -> Size:
        count = rows["halos"]
        return Size(f"about {count:,.0f} haloes", count * 120, count * 1e-7, 0, "Leave out the least massive ones.")

    def compute(self, run: Run) -> Iterator[Piece]:
        from tapservice.science.kernels.occupation import draw_counts, draw_orbits

        rows = run.table("halos")
        self._check_subhaloes(run, rows)
        masses = self.hosts.masses(run, rows)
        means = self._mean_counts(run, masses)
        keys = self.identity.keys(run, rows, self.seed)
        centrals, satellites = draw_counts(keys, *means)
        run.progress(0.2)
        snapshots = self.identity.snapshots(run, rows)
        aexp = self.hosts.scale_factors(run, rows, snapshots)
        positions, velocities = self.points.among(run, rows).positions, self.hosts.read_velocities(run, rows, aexp)
        rich = np.flatnonzero(satellites)
        profiles = self.hosts.profiles(run, rows.take(rich), masses[rich], aexp[rich])

        ends = np.cumsum(centrals + satellites)
        total = int(ends[-1]) if len(ends) else 0
        for start in range(0, total, _PIECE_ROWS):
            run.progress(0.3 + 0.7 * start / total)
            galaxies = np.arange(start, min(start + _PIECE_ROWS, total))
            host = np.searchsorted(ends, galaxies, side="right")
            numbers = galaxies - ends[host] + satellites[host] + 1
            orbiting = np.flatnonzero(numbers)
            radius, concentration, speed = (each[np.searchsorted(rich, host[orbiting])] for each in profiles)
            offsets, motions = draw_orbits(keys[host[orbiting]], numbers[orbiting], concentration)
            xyz, vxyz = positions[:, host], velocities[:, host]
            xyz[:, orbiting] = wrapped(xyz[:, orbiting] + offsets * radius, self.points.side)
            vxyz[:, orbiting] += motions * speed
            yield {
                **{name: rows[source].take(host).combine_chunks() for name, source in self.copied.items()},
                "is_central": (numbers == 0).astype(np.int16),
                **dict(zip(AXES, xyz, strict=True)),
                **{f"v{axis}": values for axis, values in zip(AXES, vxyz, strict=True)},
                **({self.snapshot_name: snapshots[host]} if self.snapshot_name else {}),
                "galaxy_number": numbers.astype(np.int32),
            }

    def _mean_counts(self, run: Run, masses: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        from tapservice.science.kernels.occupation import Occupation

        centrals, satellites = Occupation(**self.parameters).means(masses)
        if (most := satellites.max(initial=0)) > _MOST_SATELLITES:
            raise run.error(f"One halo alone would get about {most:.2g} satellites. {_FEWER}")
        expected = float(centrals.sum() + satellites.sum())
        run.expect(Size(f"about {expected:,.0f} galaxies", 0, expected * 1e-7, expected, _FEWER))
        run.state(Param("expected_galaxies", expected, ucd="meta.number", description="Their mean over all seeds"))
        if len(masses) and centrals.min() > _NEGLIGIBLE_OCCUPATION:
            run.warn(
                f"The least of the halos, with log10 M = {np.log10(masses.min()):.2f} in solMass/h, has a central with "
                f"a chance of {centrals.min():.0%}. So the mock lacks the galaxies of smaller haloes. Raise log_m_min, "
                "or give smaller haloes too."
            )
        elif len(masses) and centrals.max() < _NEGLIGIBLE_OCCUPATION:
            run.warn(
                f"The largest of the halos has {masses.max():.3g} solMass/h, which is well below log_m_min. Check "
                f"that, and the unit of {self.hosts.mass.column.name}."
            )
        return centrals, satellites

    def _check_subhaloes(self, run: Run, rows: pa.Table) -> None:
        if not (self.parent and is_number(self.parent)):
            return
        rule, parents = self.hosts.table.no_host, rows[self.parent.name]
        values = np.asarray(parents.fill_null(0))
        is_distinct = np.asarray(parents.is_null()) | (rule.negative & (values < 0)) | (rule.zero & (values == 0))
        if rule.own_id and self.id:
            is_distinct |= values == np.asarray(rows[self.id.name])
        if count := int((~is_distinct).sum()):
            run.warn(
                f"{count:,} of the {rows.num_rows:,} halos are subhaloes. They get galaxies too, although their hosts' "
                f"satellites stand for those. Keep the rows whose {self.hosts.table.roles.get('host', 'host')} is "
                f"{describe_no_host(rule)}."
            )

    def _adopt_simulation(self, call: Arguments) -> None:
        named, own = call.simulation("simulation"), self.points.simulation
        if own and own.name != named.name:
            raise call.error(f"The halos are of {own.name}, and not of {named.name}. Leave this out.", "simulation")
        self.points.simulation, self.points.hubble = named, named.hubble or self.points.hubble

    def _describe(self, call: Arguments, halos: TableArgument) -> Table:
        own = _galaxy_columns(self.points.unit)
        number = Column(
            "galaxy_number", DataType.INTEGER, "", "meta.id.part", "0 for a central; satellites count from 1"
        )
        taken = {each.name for each in (*own, number)}
        selected = {each.name for each in halos.layout.columns}

        def named(column: Column, role: str) -> Column:
            """A column that was not selected has its stored name."""
            name = column.name if column.name in selected else self.hosts.table.roles.get(role, role)
            taken.add((name := unique_name(name, taken)).lower())
            return replace(column.unstored, name=name, description=column.description or f"The host's {role}")

        first, last, roles = [], [], dict(zip(AXES, AXES, strict=True))
        for role, column in ("id", self.id), ("mass", self.hosts.mass.column):
            if column:
                ucd = "meta.id.parent" if role == "id" else column.ucd or "phys.mass"
                first.append(replace(named(column, role), ucd=ucd, description=f"The host's {role}"))
                self.copied[first[-1].name] = column.name
        only = self.identity.only_snapshot
        if snapshot := self.identity.snapshot or (self.hosts.table.role("snapshot") if only is not None else None):
            last.append(named(replace(snapshot, ucd=snapshot.ucd or "time.epoch"), "snapshot"))
            roles["snapshot"] = self.snapshot_name = last[-1].name
        table = Table(
            "",
            "",
            (*first, *own, *last, number),
            "The occupation of Zheng et al. (2007): a central by chance, at its host's position and velocity, and a "
            "Poisson number of satellites, whose mean has that chance as a factor. Satellites follow an NFW profile, "
            f"with Gaussian velocities from the isotropic Jeans equation. {self.hosts.method()}",
            roles,
            box_size=self.points.side,
            snapshots=() if only is None else (only,),
            kind=TableKind.GALAXIES,
            completeness=_completeness(call, halos.tables_behind(self.points.axes[0])),
            mock=f"These are mock galaxies, drawn from a halo occupation distribution with the seed {self.seed}.",
        )
        return self.points.described(table)


def _parameters(call: Arguments) -> dict[str, float]:
    values = {name: call.number(name) for name in (*_LOG_MASSES, "sigma", "alpha")}
    for name, value in values.items():
        if name in _LOG_MASSES and abs(value) > 100:
            raise call.error(f"{name} is {value:g}, but must be log10 of a mass in solMass/h, such as 13.", name)
        if name not in _LOG_MASSES and value < 0:
            raise call.error(f"{name} must not be below 0.", name)
    return values


def _galaxy_columns(unit: str) -> tuple[Column, ...]:
    def vector(prefix: str, unit: str, ucd: str, words: str, power: int) -> Iterator[Column]:
        for axis in AXES:
            about = (f"{ucd}pos.cartesian.{axis}", f"{words}, {axis}")
            yield Column(prefix + axis, DataType.DOUBLE, unit, *about, principal=True, a_exponent=power)

    return (
        Column("is_central", DataType.SMALLINT, "", "meta.code", "1 for a central, 0 for a satellite", principal=True),
        *vector("", unit, "", "Comoving position", 1),
        *vector("v", SPEED, "phys.veloc;", "Peculiar velocity", 0),
    )


def _completeness(call: Arguments, tables: tuple[Table, ...]) -> Completeness:
    """The galaxies of a fragment are a fragment, so that no clustering is measured from them."""
    for table in tables:
        if table.completeness.kind == "sample":
            note = completeness_note(table)
            call.warn(f"{note} So galaxies are too few, and too many of their pairs share a halo.", "halos")
    partial = [each.completeness for each in tables if not each.completeness.is_whole]
    return min(partial, key=lambda each: each.kind == "sample", default=Completeness())
