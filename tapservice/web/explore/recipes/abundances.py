"""How many haloes there are, by mass and by circular velocity."""

import math

import numpy as np
from django import forms

from tapservice.catalog.regions import in_region, region_volume, volume_sql
from tapservice.web.explore.haloes import MEGAPARSEC, PHYSICAL, Haloes, Quantity, column_with, labelled, literal, where
from tapservice.web.explore.recipes import base
from tapservice.web.explore.recipes.base import Curve, Drawing, Recipe
from tapservice.web.explore.recipes.fits import Fit, fit_for

_FEWEST_PARTICLES = 20
_PEAK_VELOCITY = "phys.veloc.rotat;stat.max"


class Abundance(Recipe):
    if_incomplete = "are too low, as the rows that it has are divided by the full volume"

    redshifts = base.redshifts_field()
    width = base.width_field(0.2)
    hosts = base.hosts_field()

    @classmethod
    def suits(cls, haloes: Haloes) -> bool:
        return super().suits(haloes) and base.side_of(haloes)[0] > 0

    def start(self, symbol: str, unit: str) -> Drawing:
        length = base.side_of(self.chosen[0])[1]
        per_volume = "h³ Mpc⁻³" if length == MEGAPARSEC else f"({length})⁻³" if length else ""
        y = labelled(f"dn / d log₁₀ {symbol}", per_volume)
        drawing = Drawing({"label": labelled(symbol, unit), "log": True}, {"label": y, "log": True})
        drawing.note("Error bars are Poisson's, without cosmic variance.")
        if any(each.table.completeness.is_whole for each in self.chosen):
            drawing.note("A table that is not known to be incomplete is taken to hold all haloes of its volume.")
        return drawing

    def effect_of_gaps(self, haloes: Haloes) -> str:
        if haloes.sampled_share < 1:
            return "are scaled up to make up for the sampling"
        return self.if_incomplete if haloes.table.completeness.kind == "sample" else super().effect_of_gaps(haloes)

    def curve(
        self, drawing: Drawing, haloes: Haloes, snapnum: int | None, value: Quantity, name: str, least: float
    ) -> Curve:
        """Count from the first edge above `least`, as a bin that the catalogue's limit cuts would be too low."""
        width, side = self.cleaned_data["width"], drawing.side(haloes, snapnum)
        first_edge = 10 ** (width * math.ceil(math.log10(least) / width - 1e-9))
        volume, hosts = _volume(haloes, side), self.host_test(haloes, drawing)
        inside = in_region(haloes.simulation, haloes.table)
        query = (
            f"SELECT POWER(10, bin) AS {name},\n"
            f"  COUNT(*) / {width} / {volume} AS phi,\n"
            f"  SQRT(COUNT(*)) / {width} / {volume} AS phi_error,\n"
            f"  COUNT(*) AS n\n"
            f"FROM (SELECT sim_bin(LOG10({value.sql()}), {width}) AS bin FROM {haloes.name}\n"
            f" {where(haloes.at(snapnum), hosts, *inside, value.compared('>=', first_edge))}) AS haloes\n"
            f"GROUP BY bin ORDER BY bin"
        )
        return Curve(self.named(haloes, haloes.epoch(snapnum)), query, name, "phi", error="phi_error")


def _volume(haloes: Haloes, side: float) -> str:
    """Return what counts are divided by, given the comoving side of the box."""
    simulation, share = haloes.simulation, haloes.sampled_share
    box = simulation.box_size
    if box and math.isclose(side, box) and share == 1:
        return volume_sql(simulation)
    volume = literal(region_volume(simulation) * (side / box) ** 3) if box and simulation.region else ""
    return (volume or f"POWER({literal(side)}, 3)") + (f" / {literal(share)}" if share < 1 else "")


class MassFunction(Abundance):
    slug = "mass-function"
    title = "Mass function"
    summary = "How many haloes there are of each mass, beside a published fit."
    needs = "masses and the size of its box"

    fit = forms.ChoiceField(label="Published fit", choices={"show": "Show", "hide": "Hide"}, initial="show")

    def draw(self) -> Drawing:
        drawing, fit_names = self.start(self.mass_symbol, self.chosen[0].mass.unit), {}
        for colour, (haloes, snapnum) in enumerate(self.epochs(drawing, 1, 2)):
            resolved = base.resolved_mass(haloes) or 0
            least = max(haloes.mass.span[0], resolved * _FEWEST_PARTICLES / base.RESOLVED_PARTICLES)
            drawing.curves.append(self.curve(drawing, haloes, snapnum, haloes.mass, "mass", least))
            drawing.mark_resolution(haloes)
            if fit := self._fit(haloes, snapnum, drawing):
                masses = np.geomspace(least / 2, 3 * haloes.mass.span[1], 60)
                counts = fit.per_dex(masses, haloes.redshifts[snapnum or 0])
                drawing.series.append(_fit_line(x=masses.tolist(), y=counts.tolist(), colour=colour))
                fit_names[fit.name] = _fit_line(x=[], y=[], colour="ink", name=fit.name)
        drawing.series += fit_names.values()
        drawing.note("Catalogues miss many haloes of fewer than about 100 particles, so the low end may fall short.")
        return drawing

    def _fit(self, haloes: Haloes, snapnum: int | None, drawing: Drawing) -> Fit | None:
        if self.cleaned_data["fit"] == "hide":
            return None
        fit, notes = fit_for(haloes)
        if fit and snapnum not in haloes.redshifts:
            return None
        if fit and self.cleaned_data["hosts"] == "all":
            notes.append("The fit counts distinct haloes only.")
        if fit and fit.definition.kind != "fof" and haloes.redshifts[snapnum or 0] > 2.5:
            notes.append(f"{fit.name} is extrapolated beyond z = 2.5.")
        for text in notes:
            drawing.note(text)
        return fit


def _fit_line(**parts: object) -> dict[str, object]:
    return {"mark": "line", "dashed": True, "backdrop": True, **parts}


class VelocityFunction(Abundance):
    slug = "velocity-function"
    title = "Velocity function"
    summary = "How many haloes there are of each peak circular velocity."
    needs = "peak circular velocities and the size of its box"

    width = base.width_field(0.1)

    @classmethod
    def suits(cls, haloes: Haloes) -> bool:
        return super().suits(haloes) and column_with(haloes.table, _PEAK_VELOCITY) is not None

    def draw(self) -> Drawing:
        velocities = {h.name: h.quantity(c, "km/s") for h in self.chosen if (c := column_with(h.table, _PEAK_VELOCITY))}
        drawing = self.start("Vₘₐₓ", velocities[self.chosen[0].name].unit)
        for haloes, snapnum in self.epochs(drawing, 1):
            value = drawing.reframed(haloes, velocities[haloes.name], PHYSICAL, snapnum)
            drawing.curves.append(self.curve(drawing, haloes, snapnum, value, "velocity", value.span[0]))
        drawing.note("The turn at low velocities comes from the catalogue's lowest mass, and is not physical.")
        return drawing
