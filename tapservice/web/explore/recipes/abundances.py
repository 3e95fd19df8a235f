"""Defines the recipes for the halo mass function and the velocity function."""

import math

import numpy as np
from django import forms

from tapservice.adql.writers.regions import in_region, region_volume, volume_adql
from tapservice.metadata import Catalog, Simulation
from tapservice.web.explore.recipes import fields
from tapservice.web.explore.recipes.base import Recipe
from tapservice.web.explore.recipes.counts import complete_from
from tapservice.web.explore.recipes.mass_function_models import MassFunctionModel, model_for
from tapservice.web.explore.recipes.plots import MODEL_LINE, Curve, Plot
from tapservice.web.explore.tables import MEGAPARSEC, PHYSICAL, Quantity, ScienceTable, literal
from tapservice.web.units import labelled

_PEAK_VELOCITY = "phys.veloc.rotat;stat.max"


class Abundance(Recipe):
    if_incomplete = "are too low, as the rows that it has are divided by the full volume"

    redshifts = fields.REDSHIFTS
    width = fields.bin_width(0.2)
    hosts = fields.HOSTS

    @classmethod
    def supports(cls, haloes: ScienceTable) -> bool:
        return super().supports(haloes) and haloes.box_side > 0

    @classmethod
    def obstacle(cls, catalog: Catalog, simulation: Simulation) -> str:
        tables = cls.candidates(catalog, simulation)
        if tables and not any(each.box_side for each in tables):
            return f"No box is known for {', '.join(each.name for each in tables)}, so there is no volume to divide by."
        return super().obstacle(catalog, simulation)

    def empty_plot(self, symbol: str, unit: str) -> Plot:
        length = self.tables[0].box_unit
        per_volume = "h³ Mpc⁻³" if length == MEGAPARSEC else f"({length})⁻³" if length else ""
        y = labelled(f"dn / d log₁₀ {symbol}", per_volume)
        plot = Plot({"label": labelled(symbol, unit), "log": True}, {"label": y, "log": True})
        plot.note("Error bars are Poisson's, without cosmic variance.")
        if any(each.table.completeness.is_whole for each in self.tables):
            plot.note("A table that is not known to be incomplete is taken to hold all haloes of its volume.")
        return plot

    def incompleteness_effect(self, haloes: ScienceTable) -> str:
        if haloes.sampled_fraction < 1:
            return "are scaled up to make up for the sampling"
        is_sample = haloes.table.completeness.kind == "sample"
        return self.if_incomplete if is_sample else super().incompleteness_effect(haloes)

    def curve(
        self, plot: Plot, haloes: ScienceTable, snapnum: int | None, value: Quantity, name: str, least: float
    ) -> Curve:
        """Count from the first edge above `least`, since a bin cut by the catalogue's limit would be too low."""
        width, side = self.cleaned_data["width"], plot.comoving_side(haloes, snapnum)
        first_edge = 10 ** (width * math.ceil(math.log10(least) / width - 1e-9))
        volume, inside = _volume(haloes, side), in_region(haloes.simulation, haloes.table)
        clause = self.where_clause(plot, haloes, snapnum, *inside, value.compared(">=", first_edge))
        query = (
            f"SELECT POWER(10, bin) AS {name},\n"
            f"  COUNT(*) / {width} / {volume} AS phi,\n"
            f"  SQRT(COUNT(*)) / {width} / {volume} AS phi_error,\n"
            f"  COUNT(*) AS n\n"
            f"FROM (SELECT sim_bin(LOG10({value.adql()}), {width}) AS bin FROM {haloes.name}\n"
            f" {clause}) AS haloes\n"
            f"GROUP BY bin ORDER BY bin"
        )
        return Curve(self.curve_name(haloes, snapnum), query, name, "phi", error="phi_error")


def _volume(haloes: ScienceTable, side: float) -> str:
    """Return the effective volume in ADQL, given the comoving side of the box."""
    simulation, fraction = haloes.simulation, haloes.sampled_fraction
    box = simulation.box_size
    if box and math.isclose(side, box) and fraction == 1:
        return volume_adql(simulation)
    volume = literal(region_volume(simulation) * (side / box) ** 3) if box and simulation.region else ""
    return (volume or f"POWER({literal(side)}, 3)") + (f" / {literal(fraction)}" if fraction < 1 else "")


class MassFunction(Abundance):
    slug = "mass-function"
    title = "Mass function"
    summary = "How many haloes there are of each mass, beside a published fit."
    needs = "masses and the size of its box"

    fit = forms.ChoiceField(label="Published fit", choices={"show": "Show", "hide": "Hide"}, initial="show")

    def build_plot(self) -> Plot:
        plot, legend = self.empty_plot(self.mass_symbol, self.tables[0].mass.unit), {}
        for colour, (haloes, snapnum) in enumerate(self.snapshots(plot, 1, 2)):
            least = complete_from(haloes)
            plot.curves.append(self.curve(plot, haloes, snapnum, haloes.mass, "mass", least))
            plot.mark_resolution(haloes)
            if model := self._model(haloes, snapnum, plot):
                masses = np.geomspace(least / 2, 3 * haloes.mass.extent[1], 60)
                counts = model.per_dex(masses, haloes.redshifts[snapnum or 0])
                plot.series.append(MODEL_LINE | {"x": masses.tolist(), "y": counts.tolist(), "colour": colour})
                legend[model.name] = MODEL_LINE | {"x": [], "y": [], "colour": "ink", "name": model.name}
        plot.series += legend.values()
        plot.note("Catalogues miss many haloes of fewer than about 100 particles, so the low end may fall short.")
        return plot

    def _model(self, haloes: ScienceTable, snapnum: int | None, plot: Plot) -> MassFunctionModel | None:
        if self.cleaned_data["fit"] == "hide":
            return None
        model, notes = model_for(haloes)
        if model and snapnum not in haloes.redshifts:
            return None
        if model and self.cleaned_data["hosts"] == "all":
            notes.append("The fit counts distinct haloes only.")
        if model and model.definition.kind != "fof" and haloes.redshifts[snapnum or 0] > 2.5:
            notes.append(f"{model.name} is extrapolated beyond z = 2.5.")
        for text in notes:
            plot.note(text)
        return model


class VelocityFunction(Abundance):
    slug = "velocity-function"
    title = "Velocity function"
    summary = "How many haloes there are of each peak circular velocity."
    needs = "peak circular velocities and the size of its box"

    width = fields.bin_width(0.1)

    @classmethod
    def supports(cls, haloes: ScienceTable) -> bool:
        return super().supports(haloes) and haloes.column_with(_PEAK_VELOCITY) is not None

    def build_plot(self) -> Plot:
        velocities = {h.name: h.quantity(c, "km/s") for h in self.tables if (c := h.column_with(_PEAK_VELOCITY))}
        plot = self.empty_plot("Vₘₐₓ", velocities[self.tables[0].name].unit)
        for haloes, snapnum in self.snapshots(plot, 1):
            value = plot.to_frame(haloes, velocities[haloes.name], PHYSICAL, snapnum)
            plot.curves.append(self.curve(plot, haloes, snapnum, value, "velocity", value.extent[0]))
        plot.note("The turn at low velocities comes from the catalogue's lowest mass, and is not physical.")
        return plot
