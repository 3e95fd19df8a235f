"""Defines sim_power, which gives the power spectrum of points and its multipoles."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from tapservice.metadata import Column, DataType, Param, Table
from tapservice.science.functions.base import Arguments, Piece, Run, Size, TableFunction, register
from tapservice.science.functions.gridding import accept_totals, checked_cells
from tapservice.science.functions.points import Points
from tapservice.units import format_powers, powers_of

_MULTIPOLES = {
    "power": "Power spectrum, with its shot noise",
    "power2": "Quadrupole of the power spectrum about z",
    "power4": "Hexadecapole of the power spectrum about z",
}


@register
class Power(TableFunction):
    forms = ("sim_power(points TABLE, cells INTEGER)",)
    own_columns = ("k", "modes", *_MULTIPOLES, "shot_noise")
    is_repeatable = True
    key = ("k",)
    description = (
        "The power spectrum of the points and its multipoles about z, up to the Nyquist frequency of a grid with so "
        "many cells along a side. Window and aliasing are corrected; the shot noise is given, and not subtracted."
    )

    def __init__(self, call: Arguments) -> None:
        self.points = Points.of(call, "points", weighted=True)
        self.cells = checked_cells(call, least=3)
        columns = (
            self._column("k", -1, "stat.param;stat.Fourier", "Mean wave number of the shell's modes"),
            Column("modes", DataType.BIGINT, "", "meta.number", "Wave vectors in the shell; k and -k count as two"),
            *(self._column(name, 3, "stat.Fourier;phys.density", meaning) for name, meaning in _MULTIPOLES.items()),
            self._column("shot_noise", 3, "stat.Fourier;instr.det.noise", "Power that unclustered points would have"),
        )
        method = (
            f"The power spectrum of the {'weighted ' if self.points.weight else ''}points, from triangular clouds on "
            f"two interlaced grids of {self.cells}^3 cells, divided by their window and its remaining aliases. Shell "
            "n holds the modes from n - 0.5 to n + 0.5 times 2 pi / L, and multipole l is 2 l + 1 times their mean "
            "of P(k) L_l(k_z / k). The shot noise, L^3 sum(w^2) / sum(w)^2, is not subtracted."
        )
        self.result = self.points.described(Table("", "", columns, method, snapshots=tuple(self.points.snapshots)))

    def size(self, rows: Mapping[str, float]) -> Size:
        count, points = self.cells**3, rows.get("points", 0)
        what = f"two grids of {self.cells:,}³ cells" + (f" for about {points:,.0f} points" if points else "")
        remedy = "Take fewer cells, or fewer points with sim_sample."
        return Size(what, 16 * count, 2e-8 * (count + points), (self.cells - 1) // 2, remedy)

    def compute(self, run: Run) -> Iterator[Piece]:
        from tapservice.science.kernels.assignment import interlaced_triangles
        from tapservice.science.kernels.spectrum import measure_shells

        run.expect(self.size({}))
        side = self.points.side
        grids, totals = interlaced_triangles(self.points.batches(run), side, self.cells)
        accept_totals(run, totals)
        nyquist = math.pi * self.cells / side
        run.state(
            Param("k_nyquist", nyquist, self._unit(-1), "stat.param;stat.Fourier", "Nyquist frequency of the grid")
        )
        run.progress(0.5)
        shells = measure_shells(grids)
        yield {
            "k": shells.length * (2 * math.pi / side),
            "modes": shells.modes,
            **dict(zip(_MULTIPOLES, shells.multipoles / totals.weight**2 * side**3, strict=True)),
            "shot_noise": np.full(len(shells.modes), totals.squared_weight / totals.weight**2 * side**3),
        }

    @classmethod
    def warm_up(cls) -> None:
        from tapservice.science.kernels.assignment import interlaced_triangles
        from tapservice.science.kernels.spectrum import measure_shells

        grids, _ = interlaced_triangles([(np.zeros((3, 1)), None)], 1.0, 4)
        measure_shells(grids)

    def _column(self, name: str, exponent: int, ucd: str, description: str) -> Column:
        """Describe a value that goes as this power of a length."""
        given = self.points.axes[0].a_exponent
        a_exponent = None if given is None else given * exponent
        return Column(name, DataType.DOUBLE, self._unit(exponent), ucd, description, a_exponent=a_exponent)

    def _unit(self, exponent: int) -> str:
        powers = powers_of(self.points.unit) or {}
        return format_powers({base: power * exponent for base, power in powers.items()}) or ""
