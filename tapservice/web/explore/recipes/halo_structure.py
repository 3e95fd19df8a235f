"""Defines the recipes for stacked density and velocity profiles, and for concentrations."""

from collections.abc import Iterator

from tapservice.adql.names import as_listed
from tapservice.metadata.descriptions import describe_frame
from tapservice.science.cosmology import GRAVITY
from tapservice.web.explore.recipes import fields
from tapservice.web.explore.recipes.adql import percentiles, sampled
from tapservice.web.explore.recipes.base import Recipe
from tapservice.web.explore.recipes.plots import Curve, Plot
from tapservice.web.explore.tables import COMOVING, MEGAPARSEC, PHYSICAL, ProfileTable, Quantity, ScienceTable, literal
from tapservice.web.units import labelled

MAX_HALOES = 5000
MIN_IN_BIN = 5
_CONCENTRATION = "src.morph.param"


class StackedProfiles(Recipe):
    redshifts = fields.REDSHIFTS
    masses = fields.MASSES
    width = fields.bin_width(0.1)

    @classmethod
    def supports(cls, haloes: ScienceTable) -> bool:
        profiles, radius = haloes.profiles, haloes.radius
        if not (profiles and radius and "id" in haloes.table.roles):
            return False
        return profiles.is_scaled or haloes.quantity(profiles.radius, radius.unit).unit == radius.unit

    @property
    def sources(self) -> list[ScienceTable]:
        return [*self.tables, *(each.profiles.shells for each in self.tables if each.profiles)]

    def stacks(self, plot: Plot) -> Iterator[tuple[ScienceTable, ProfileTable, int | None, str, str]]:
        """Yield each curve's tables, snapshot, name and WHERE clause."""
        bins = self.mass_bins()
        for haloes, snapnum in self.snapshots(plot):
            assert haloes.profiles
            for low, high, label in bins:
                clause = self.where_clause(plot, haloes, snapnum, haloes.mass_between(low, high))
                name = self.curve_name(haloes, snapnum, label)
                yield haloes, haloes.profiles, snapnum, name, clause
        plot.note(
            "A radius is drawn only where 80% of the stacked haloes have a shell, since empty shells are not stored. "
            f"A bin of more than {MAX_HALOES:,} haloes is replaced by a repeatable sample of about that many."
        )

    def query(
        self, plot: Plot, haloes: ScienceTable, snapnum: int | None, clause: str, value: str, summary: str
    ) -> str:
        profiles = haloes.profiles
        assert profiles
        assert haloes.radius
        preamble, clause = sampled(haloes, clause, MAX_HALOES)
        radius = f"p.{as_listed(profiles.radius.name)}"
        if not profiles.is_scaled:
            shell = haloes.quantity(profiles.radius, haloes.radius.unit)
            radius = " / ".join(_ratio_terms(plot, haloes, snapnum, [(shell, "p."), (haloes.radius, "h.")]))
        pairs = zip(profiles.key.columns, profiles.key.target_columns, strict=True)
        joined = " AND ".join(f"p.{as_listed(ours)} = h.{as_listed(theirs)}" for ours, theirs in pairs)
        return (
            f"{preamble}WITH h AS (\n  SELECT * FROM {haloes.name}\n {clause}),\n"
            f"shells AS (\n"
            f"  SELECT {haloes.role('id', 'h.')} AS halo,"
            f" sim_bin(LOG10({radius}), {self.cleaned_data['width']}) AS bin,\n"
            f"    AVG({radius}) AS r, AVG({value}) AS v\n"
            f"  FROM h JOIN {profiles.shells.name} AS p ON {joined}\n"
            f"  WHERE {radius} > 0 AND {haloes.radius.compared('>', 0, 'h.')} GROUP BY 1, 2)\n"
            f"SELECT MEDIAN(r) AS radius, {summary}, COUNT(*) AS n\n"
            f"FROM shells GROUP BY bin\n"
            f"HAVING COUNT(*) >= 0.8 * (SELECT COUNT(DISTINCT halo) FROM shells) ORDER BY bin"
        )


class DensityProfiles(StackedProfiles):
    slug = "density-profiles"
    title = "Density profiles"
    summary = "The median density of haloes by radius, stacked in bins of mass."
    needs = "a table of profiles"

    def build_plot(self) -> Plot:
        first = self.tables[0].profiles
        unit = first.density.unit if first else ""
        a_exponent, frame = (first.density.a_exponent, describe_frame(first.density)) if first else (None, "")
        label = ", ".join(filter(None, (labelled("Density", unit), frame)))
        plot = Plot({"label": "r / Rᵥᵢᵣ", "log": True}, {"label": label, "log": True})
        plot.note("Lines are medians, and bands hold 16 to 84% of the haloes. Rᵥᵢᵣ is each table's own radius.")
        for haloes, profiles, snapnum, name, clause in self.stacks(plot):
            density = haloes.quantity(profiles.density, unit)
            if density.unit != unit:
                plot.note(f"The densities of {haloes.table.qualified_name} are in another unit than the axis.")
            if a_exponent is not None:
                density = plot.to_frame(haloes, density, a_exponent, snapnum)
            query = self.query(plot, haloes, snapnum, clause, density.adql("p."), percentiles("v", "density"))
            plot.curves.append(Curve(name, query, "radius", "density", band=("p16", "p84")))
        return plot


class VelocityProfiles(StackedProfiles):
    slug = "velocity-profiles"
    title = "Radial velocity profiles"
    summary = "The mean flow into and out of haloes by radius, stacked in bins of mass."
    needs = "a table of profiles with radial velocities"

    @classmethod
    def supports(cls, haloes: ScienceTable) -> bool:
        velocity = haloes.profiles.radial_velocity if haloes.profiles else None
        has_velocities = velocity is not None and velocity.unit == "km/s"
        return super().supports(haloes) and has_velocities and haloes.has_standard_units and bool(haloes.redshifts)

    def build_plot(self) -> Plot:
        plot = Plot({"label": "r / Rᵥᵢᵣ", "log": True}, {"label": "Radial velocity / Vᵥᵢᵣ"})
        plot.note(
            "Points are means, with their standard errors; infall is negative. "
            "Vᵥᵢᵣ is √(GM / R), with the physical radius."
        )
        for haloes, profiles, snapnum, name, clause in self.stacks(plot):
            assert haloes.radius
            assert profiles.radial_velocity
            comoving = plot.to_frame(haloes, haloes.quantity(haloes.radius.column, MEGAPARSEC), COMOVING, snapnum)
            flow = plot.to_frame(haloes, haloes.quantity(profiles.radial_velocity, "km/s"), PHYSICAL, snapnum)
            zred = haloes.redshifts[snapnum or 0]
            stretch = f" * {literal(1 + zred)}" if zred else ""
            virial = f"SQRT({GRAVITY} * {haloes.mass.adql('h.')} / {comoving.adql('h.')}{stretch})"
            value = f"{flow.adql('p.')} / {virial}"
            summary = "AVG(v) AS velocity, STDDEV(v) / SQRT(COUNT(*)) AS velocity_error"
            query = self.query(plot, haloes, snapnum, clause, value, summary)
            plot.curves.append(Curve(name, query, "radius", "velocity", error="velocity_error"))
        plot.series.append({"mark": "line", "x": [1e-4, 1e3], "y": [0, 0], "colour": "faint", "backdrop": True})
        return plot


class Concentrations(Recipe):
    slug = "concentrations"
    title = "Concentration against mass"
    summary = "The median concentration of haloes by mass, with a 16 to 84% band."
    needs = "concentrations, or virial and scale radii"

    redshifts = fields.REDSHIFTS
    width = fields.bin_width(0.25)
    hosts = fields.HOSTS

    @classmethod
    def supports(cls, haloes: ScienceTable) -> bool:
        return super().supports(haloes) and bool(haloes.column_with(_CONCENTRATION) or _radii(haloes))

    def build_plot(self) -> Plot:
        x = {"label": labelled(self.mass_symbol, self.tables[0].mass.unit), "log": True}
        plot = Plot(x, {"label": "Concentration", "log": True})
        plot.note(
            f"Lines are medians, and bands hold 16 to 84% of the haloes, relaxed or not, in bins of {MIN_IN_BIN} "
            "or more. Concentrations are reliable only for haloes of some thousands of particles."
        )
        for haloes, snapnum in self.snapshots(plot, 1):
            value, mass = _concentration(plot, haloes, snapnum), haloes.mass
            plot.note(f"In {haloes.table.qualified_name} the concentration is {value}.")
            clause = self.where_clause(plot, haloes, snapnum, mass.compared(">", 0))
            query = (
                f"SELECT MEDIAN(m) AS mass, {percentiles('c', 'concentration')}, COUNT(*) AS n\n"
                f"FROM (SELECT {mass.adql()} AS m, {value} AS c FROM {haloes.name}\n {clause}) AS haloes\n"
                f"WHERE c > 0 GROUP BY sim_bin(LOG10(m), {self.cleaned_data['width']})\n"
                f"HAVING COUNT(*) >= {MIN_IN_BIN} ORDER BY mass"
            )
            name = self.curve_name(haloes, snapnum)
            plot.curves.append(Curve(name, query, "mass", "concentration", band=("p16", "p84")))
            plot.mark_resolution(haloes)
        return plot


def _radii(haloes: ScienceTable) -> list[Quantity]:
    """Return the radius and the scale radius in one unit, if the table has both."""
    table = haloes.table
    if not (table.radius and table.scale_radius):
        return []
    unit = table.column(table.radius).unit
    radii = [haloes.quantity(table.column(name), unit) for name in (table.radius, table.scale_radius)]
    return radii if radii[1].unit == unit else []


def _concentration(plot: Plot, haloes: ScienceTable, snapnum: int | None) -> str:
    if column := haloes.column_with(_CONCENTRATION):
        return as_listed(column.name)
    outer, inner = _ratio_terms(plot, haloes, snapnum, [(each, "") for each in _radii(haloes)])
    return f"{outer} / NULLIF({inner}, 0)"


def _ratio_terms(plot: Plot, haloes: ScienceTable, snapnum: int | None, terms: list[tuple[Quantity, str]]) -> list[str]:
    """Write lengths in ADQL, each with its table's alias. They are made comoving, unless they share a frame."""
    if len({each.column.a_exponent for each, _ in terms}) == 1:
        return [each.adql(alias) for each, alias in terms]
    # A number instead of aexp would hide the conversion from the reader, and from the compiler, which would warn.
    aexp = f"(SELECT aexp FROM {as_listed(haloes.table.schema)}.redshifts WHERE snapnum = {snapnum})"
    return [
        f"({each.adql(alias)} / {aexp})"
        if each.column.a_exponent == PHYSICAL and snapnum in haloes.redshifts
        else plot.to_frame(haloes, each, COMOVING, snapnum).adql(alias)
        for each, alias in terms
    ]
