"""What haloes are like inside: stacked profiles, and concentrations."""

from collections.abc import Iterator

from tapservice.adql.names import as_listed
from tapservice.metadata.wording import frame_in_words
from tapservice.web.explore.haloes import (
    COMOVING,
    MEGAPARSEC,
    PHYSICAL,
    SOLAR_MASS,
    Haloes,
    Profiles,
    Quantity,
    column_with,
    labelled,
    literal,
    where,
)
from tapservice.web.explore.recipes import base
from tapservice.web.explore.recipes.base import Curve, Drawing, Recipe

MOST_HALOES = 5000
GRAVITY = 4.301e-9  # Mpc (km/s)^2 / solMass
FEWEST_IN_BIN = 5
_CONCENTRATION = "src.morph.param"


class Stack(Recipe):
    redshifts = base.redshifts_field()
    masses = base.masses_field()
    width = base.width_field(0.1)

    @classmethod
    def suits(cls, haloes: Haloes) -> bool:
        profiles, radius = haloes.profiles, haloes.radius
        if not (profiles and radius and "id" in haloes.table.roles):
            return False
        return profiles.is_scaled or haloes.quantity(profiles.radius, radius.unit).unit == radius.unit

    @property
    def sources(self) -> list[Haloes]:
        return [*self.chosen, *(each.profiles.shells for each in self.chosen if each.profiles)]

    def stacks(self, drawing: Drawing) -> Iterator[tuple[Haloes, Profiles, int | None, str, str]]:
        """Yield each curve's tables, snapshot, name and choice of haloes."""
        bins = self.mass_bins()
        for haloes, snapnum in self.epochs(drawing):
            assert haloes.profiles
            for low, high in bins:
                chosen = where(haloes.at(snapnum), self.host_test(haloes, drawing), base.within(haloes, low, high))
                name = self.named(haloes, haloes.epoch(snapnum), base.bin_name(low, high))
                yield haloes, haloes.profiles, snapnum, name, chosen
        drawing.note(
            "A radius is drawn only where 80% of the stacked haloes have a shell, since empty shells are not stored. "
            f"A bin of more than {MOST_HALOES:,} haloes is replaced by a repeatable sample of about that many."
        )

    def query(
        self, drawing: Drawing, haloes: Haloes, snapnum: int | None, chosen: str, value: str, summary: str
    ) -> str:
        profiles = haloes.profiles
        assert profiles
        assert haloes.radius
        preamble, chosen = base.sampled(haloes, chosen, MOST_HALOES)
        radius = f"p.{as_listed(profiles.radius.name)}"
        if not profiles.is_scaled:
            shell = haloes.quantity(profiles.radius, haloes.radius.unit)
            radius = " / ".join(_alike(drawing, haloes, snapnum, [(shell, "p."), (haloes.radius, "h.")]))
        pairs = zip(profiles.key.columns, profiles.key.target_columns, strict=True)
        joined = " AND ".join(f"p.{as_listed(ours)} = h.{as_listed(theirs)}" for ours, theirs in pairs)
        return (
            f"{preamble}WITH h AS (\n  SELECT * FROM {haloes.name}\n {chosen}),\n"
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


class DensityProfiles(Stack):
    slug = "density-profiles"
    title = "Density profiles"
    summary = "The median density of haloes by radius, stacked in bins of mass."
    needs = "a table of profiles"

    def draw(self) -> Drawing:
        first = self.chosen[0].profiles
        unit = first.density.unit if first else ""
        a_exponent, frame = (first.density.a_exponent, frame_in_words(first.density)) if first else (None, "")
        label = ", ".join(filter(None, (labelled("Density", unit), frame)))
        drawing = Drawing({"label": "r / Rᵥᵢᵣ", "log": True}, {"label": label, "log": True})
        drawing.note("Lines are medians, and bands hold 16 to 84% of the haloes. Rᵥᵢᵣ is each table's own radius.")
        for haloes, profiles, snapnum, name, chosen in self.stacks(drawing):
            density = haloes.quantity(profiles.density, unit)
            if density.unit != unit:
                drawing.note(f"The densities of {haloes.table.qualified_name} are in another unit than the axis.")
            if a_exponent is not None:
                density = drawing.reframed(haloes, density, a_exponent, snapnum)
            query = self.query(drawing, haloes, snapnum, chosen, density.sql("p."), base.spread("v", "density"))
            drawing.curves.append(Curve(name, query, "radius", "density", band=("p16", "p84")))
        return drawing


class VelocityProfiles(Stack):
    slug = "velocity-profiles"
    title = "Radial velocity profiles"
    summary = "The mean flow into and out of haloes by radius, stacked in bins of mass."
    needs = "a table of profiles with radial velocities"

    @classmethod
    def suits(cls, haloes: Haloes) -> bool:
        velocity = haloes.profiles and haloes.profiles.radial_velocity
        has_units = haloes.mass.unit == SOLAR_MASS and base.side_of(haloes)[1] == MEGAPARSEC
        return bool(super().suits(haloes) and velocity and velocity.unit == "km/s" and has_units and haloes.redshifts)

    def draw(self) -> Drawing:
        drawing = Drawing({"label": "r / Rᵥᵢᵣ", "log": True}, {"label": "Radial velocity / Vᵥᵢᵣ"})
        drawing.note(
            "Points are means, with their standard errors; infall is negative. "
            "Vᵥᵢᵣ is √(GM / R), with the physical radius."
        )
        for haloes, profiles, snapnum, name, chosen in self.stacks(drawing):
            assert haloes.radius
            assert profiles.radial_velocity
            comoving = drawing.reframed(haloes, haloes.quantity(haloes.radius.column, MEGAPARSEC), COMOVING, snapnum)
            flow = drawing.reframed(haloes, haloes.quantity(profiles.radial_velocity, "km/s"), PHYSICAL, snapnum)
            zred = haloes.redshifts[snapnum or 0]
            stretch = f" * {literal(1 + zred)}" if zred else ""
            virial = f"SQRT({GRAVITY} * {haloes.mass.sql('h.')} / {comoving.sql('h.')}{stretch})"
            value = f"{flow.sql('p.')} / {virial}"
            summary = "AVG(v) AS velocity, STDDEV(v) / SQRT(COUNT(*)) AS velocity_error"
            query = self.query(drawing, haloes, snapnum, chosen, value, summary)
            drawing.curves.append(Curve(name, query, "radius", "velocity", error="velocity_error"))
        drawing.series.append({"mark": "line", "x": [1e-4, 1e3], "y": [0, 0], "colour": "faint", "backdrop": True})
        return drawing


class Concentrations(Recipe):
    slug = "concentrations"
    title = "Concentration against mass"
    summary = "The median concentration of haloes by mass, with a 16 to 84% band."
    needs = "concentrations, or virial and scale radii"

    redshifts = base.redshifts_field()
    width = base.width_field(0.25)
    hosts = base.hosts_field()

    @classmethod
    def suits(cls, haloes: Haloes) -> bool:
        return super().suits(haloes) and bool(column_with(haloes.table, _CONCENTRATION) or _radii(haloes))

    def draw(self) -> Drawing:
        x = {"label": labelled(self.mass_symbol, self.chosen[0].mass.unit), "log": True}
        drawing = Drawing(x, {"label": "Concentration", "log": True})
        drawing.note(
            f"Lines are medians, and bands hold 16 to 84% of the haloes, relaxed or not, in bins of {FEWEST_IN_BIN} "
            "or more. Concentrations are reliable only for haloes of some thousands of particles."
        )
        for haloes, snapnum in self.epochs(drawing, 1):
            value, mass = _concentration(drawing, haloes, snapnum), haloes.mass
            drawing.note(f"In {haloes.table.qualified_name} the concentration is {value}.")
            chosen = where(haloes.at(snapnum), self.host_test(haloes, drawing), mass.compared(">", 0))
            query = (
                f"SELECT MEDIAN(m) AS mass, {base.spread('c', 'concentration')}, COUNT(*) AS n\n"
                f"FROM (SELECT {mass.sql()} AS m, {value} AS c FROM {haloes.name}\n {chosen}) AS haloes\n"
                f"WHERE c > 0 GROUP BY sim_bin(LOG10(m), {self.cleaned_data['width']})\n"
                f"HAVING COUNT(*) >= {FEWEST_IN_BIN} ORDER BY mass"
            )
            name = self.named(haloes, haloes.epoch(snapnum))
            drawing.curves.append(Curve(name, query, "mass", "concentration", band=("p16", "p84")))
            drawing.mark_resolution(haloes)
        return drawing


def _radii(haloes: Haloes) -> list[Quantity]:
    """Return the radius and the scale radius in one unit, if the table has both."""
    table = haloes.table
    if not (table.radius and table.scale_radius):
        return []
    unit = table.column(table.radius).unit
    radii = [haloes.quantity(table.column(name), unit) for name in (table.radius, table.scale_radius)]
    return radii if radii[1].unit == unit else []


def _concentration(drawing: Drawing, haloes: Haloes, snapnum: int | None) -> str:
    if column := column_with(haloes.table, _CONCENTRATION):
        return as_listed(column.name)
    outer, inner = _alike(drawing, haloes, snapnum, [(each, "") for each in _radii(haloes)])
    return f"{outer} / NULLIF({inner}, 0)"


def _alike(drawing: Drawing, haloes: Haloes, snapnum: int | None, lengths: list[tuple[Quantity, str]]) -> list[str]:
    """Spell lengths, each with its alias, for a ratio: all comoving, unless they agree already."""
    if len({each.column.a_exponent for each, _ in lengths}) == 1:
        return [each.sql(alias) for each, alias in lengths]
    # A number in place of aexp would hide the conversion from the reader, and from the compiler, which would warn.
    aexp = f"(SELECT aexp FROM {as_listed(haloes.table.schema)}.redshifts WHERE snapnum = {snapnum})"
    return [
        f"({each.sql(alias)} / {aexp})"
        if each.column.a_exponent == PHYSICAL and snapnum in haloes.redshifts
        else drawing.reframed(haloes, each, COMOVING, snapnum).sql(alias)
        for each, alias in lengths
    ]
