"""Defines the recipe for the two-point correlation function of haloes."""

import math

from django import forms

from tapservice.web.explore.recipes import fields
from tapservice.web.explore.recipes.adql import sampled
from tapservice.web.explore.recipes.base import Recipe
from tapservice.web.explore.recipes.plots import Curve, Plot
from tapservice.web.explore.tables import MEGAPARSEC, ScienceTable, literal
from tapservice.web.units import labelled

_MAX_SEPARATION = 30  # in Mpc/h
_FEW_HALOES = 3000  # the work grows with the square of their number, and the cube of the largest separation
_DECADES = 2


class Correlation(Recipe):
    slug = "correlation-function"
    title = "Correlation function"
    summary = "How much more often than by chance two haloes lie a given distance apart."
    needs = "positions that fill a periodic box"
    if_incomplete = "are wrong where it leaves parts of the box empty, as RR takes it to fill the box"

    redshifts = fields.REDSHIFTS
    least = fields.NumberListField(
        -10, 20, label="Lowest masses", help_text="As log₁₀ of the mass in h⁻¹ M☉; a curve for each."
    )
    width = fields.bin_width(0.15)
    hosts = fields.HOSTS
    sample = forms.IntegerField(
        label="Most haloes",
        min_value=100,
        max_value=1_000_000,
        initial=20_000,
        help_text="Of more, a repeatable sample is taken.",
    )

    @classmethod
    def supports(cls, haloes: ScienceTable) -> bool:
        table = haloes.table
        return super().supports(haloes) and bool(table.curve) and "id" in table.roles and not haloes.simulation.region

    def build_plot(self) -> Plot:
        x = {"label": labelled("r", self.tables[0].box_unit), "log": True}
        plot = Plot(x, {"label": "ξ(r)", "log": True})
        plot.note(
            "ξ is DD / RR − 1 in comoving real space. Distances are periodic, so RR follows from each shell's volume, "
            "if the table fills its box. Error bars are Poisson's for the pairs, and understate the error at large r."
        )
        self.fields["least"].widget.attrs["placeholder"] = "all masses"
        for haloes, snapnum in self.snapshots(plot):
            side = plot.comoving_side(haloes, snapnum)
            for least in self.cleaned_data["least"] or [None]:
                heavy = haloes.mass.compared(">=", 0 if least is None else 10**least)
                clause = self.where_clause(plot, haloes, snapnum, heavy)
                name = self.curve_name(haloes, snapnum, "" if least is None else f"log M ≥ {least:g}")
                plot.curves.append(Curve(name, self._query(haloes, clause, side), "r", "xi", error="xi_error"))
        return plot

    def _query(self, haloes: ScienceTable, clause: str, side: float) -> str:
        unit = haloes.box_unit
        scale, width = side / (haloes.table.box_size or side), self.cleaned_data["width"]
        # Shells end at edges of the bins, and well within half the box, beyond which they are no longer whole.
        reach = side / (5 if haloes.rows_per_snapshot < _FEW_HALOES else 10)
        reach = min(reach, _MAX_SEPARATION) if unit == MEGAPARSEC else reach
        last_edge = width * (math.log10(reach) // width)
        first_edge = last_edge - width * max(1, round(_DECADES / width))
        preamble, clause = sampled(haloes, clause, self.cleaned_data["sample"])
        id, distance = haloes.role("id"), f"sim_distance({haloes.position('a.')}, {haloes.position('b.')})"
        converted = distance if scale == 1 else f"{distance} * {literal(scale)}"
        shell = f"4 * PI() / 3 * (POWER(10, 3 * (bin + {width / 2})) - POWER(10, 3 * (bin - {width / 2})))"
        return (
            f"{preamble}WITH h AS (\n  SELECT {id}, {haloes.position()} FROM {haloes.name}\n {clause}),\n"
            f"pairs AS (\n"
            f"  SELECT sim_bin(LOG10({converted}), {width}) AS bin, COUNT(*) AS dd\n"
            f"  FROM h AS a JOIN h AS b ON {distance} < {literal(10**last_edge / scale)}\n"
            f"  WHERE a.{id} < b.{id} GROUP BY bin),\n"
            f"shells AS (\n"
            f"  SELECT bin, dd, n * (n - 1) / 2.0 / POWER({literal(side)}, 3)\n    * {shell} AS rr\n"
            f"  FROM pairs CROSS JOIN (SELECT COUNT(*) AS n FROM h) AS total\n"
            f"  WHERE bin BETWEEN {literal(first_edge)} AND {literal(last_edge)})\n"
            f"SELECT POWER(10, bin) AS r, dd / rr - 1 AS xi, SQRT(dd) / rr AS xi_error, dd, rr\n"
            f"FROM shells ORDER BY r"
        )
