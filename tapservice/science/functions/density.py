"""Defines sim_density, which gives the density contrast on a grid, and the cosmic web."""

from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import NDArray

from tapservice.metadata import Column, DataType, Table
from tapservice.science.functions.base import Arguments, Piece, Run, Size, TableFunction, register
from tapservice.science.functions.gridding import accept_totals, checked_cells
from tapservice.science.functions.points import Points
from tapservice.science.functions.values import AXES

_INDICES = ("i", "j", "k")
_EIGENVALUES = {"lambda1": "Largest", "lambda2": "Middle", "lambda3": "Smallest"}
_PIECE_ROWS = 2**18


@register
class Density(TableFunction):
    forms = (
        "sim_density(points TABLE, cells INTEGER)",
        "sim_density(points TABLE, cells INTEGER, smoothing DOUBLE)",
        "sim_density(points TABLE, cells INTEGER, smoothing DOUBLE, threshold DOUBLE)",
    )
    own_columns = ("i", "j", "k", "x", "y", "z", "delta", "lambda1", "lambda2", "lambda3", "web")
    is_repeatable = True
    key = ("i", "j", "k")
    description = (
        "The density contrast of the points in every cell of a grid, by cloud in cell. With a Gaussian smoothing "
        "length, also the eigenvalues of the tidal tensor and the class of the cosmic web."
    )

    def __init__(self, call: Arguments) -> None:
        self.points = Points.of(call, "points", weighted=True)
        self.cells = checked_cells(call, least=1)
        self.spacing = self.points.side / self.cells
        self.smoothing = self._checked_smoothing(call) if "smoothing" in call else None
        self.threshold = call.number("threshold") if "threshold" in call else 0.0
        self.units = {"smoothing": self.points.unit}
        table = Table(
            "",
            "",
            self._columns(),
            self._method(),
            roles={axis: axis for axis in AXES},
            box_size=self.points.side,
            snapshots=tuple(self.points.snapshots),
        )
        self.result = self.points.described(table)

    def size(self, rows: Mapping[str, float]) -> Size:
        count = self.cells**3
        memory, seconds = (8 * count, 5e-9 * count) if self.smoothing is None else (24 * count, 5e-8 * count)
        seconds += 5e-9 * rows.get("points", 0)
        return Size(f"a grid of {self.cells:,}³ cells", memory, seconds, count, "Take fewer cells.")

    def compute(self, run: Run) -> Iterator[Piece]:
        from tapservice.science.kernels.tides import TidalField, fourier_modes

        run.expect(self.size({}))
        if self.smoothing is None:
            delta = self._contrast(run)
            for start, stop in self._slabs(run):
                yield {**self._places(start, stop), "delta": delta[start:stop].ravel()}
            return
        field = TidalField(fourier_modes(self._contrast(run)), self.smoothing / self.spacing)
        for start, stop in self._slabs(run):
            values = field.planes(start, stop)
            web = np.sum(values[1:] > self.threshold, axis=0, dtype=np.int16)
            yield {**self._places(start, stop), **dict(zip(("delta", *_EIGENVALUES), values, strict=True)), "web": web}

    @classmethod
    def warm_up(cls) -> None:
        from tapservice.science.kernels.assignment import cloud_in_cell
        from tapservice.science.kernels.tides import TidalField, fourier_modes

        grid, _ = cloud_in_cell([(np.zeros((3, 1)), None)], 1.0, 4)
        TidalField(fourier_modes(grid), 1.0).planes(0, 4)

    def _contrast(self, run: Run) -> NDArray[np.float64]:
        from tapservice.science.kernels.assignment import cloud_in_cell

        grid, totals = cloud_in_cell(self.points.batches(run), self.points.side, self.cells)
        accept_totals(run, totals)
        grid /= totals.weight / grid.size
        grid -= 1
        return grid

    def _slabs(self, run: Run) -> Iterator[tuple[int, int]]:
        """Yield the range of i of each piece."""
        step = max(_PIECE_ROWS // self.cells**2, 1)
        for start in range(0, self.cells, step):
            run.progress(start / self.cells)
            yield start, min(start + step, self.cells)

    def _places(self, start: int, stop: int) -> Piece:
        indices = np.indices((stop - start, self.cells, self.cells), np.int32).reshape(3, -1)
        indices[0] += start
        return dict(zip((*_INDICES, *AXES), (*indices, *(indices + 0.5) * self.spacing), strict=True))

    def _checked_smoothing(self, call: Arguments) -> float:
        smoothing, length = call.number("smoothing"), self.points.length
        if not 0 <= smoothing <= self.points.side / 2:
            raise call.error(
                f"smoothing is {smoothing:g}, but must be from 0 to {length(self.points.side / 2)}, which is half "
                "the box.",
                "smoothing",
            )
        if smoothing < self.spacing * (1 - 1e-9):
            call.warn(
                f"The smoothing of {length(smoothing)} is less than a cell, which is {length(self.spacing)} wide, so "
                "the grid shapes the result too. Take more cells or a longer smoothing.",
                "smoothing",
            )
        return smoothing

    def _columns(self) -> tuple[Column, ...]:
        indices = [
            Column(index, DataType.INTEGER, "", "meta.id.part", f"Number of the cell along {axis}, from 0")
            for index, axis in zip(_INDICES, AXES, strict=True)
        ]
        centres = [
            Column(
                axis,
                DataType.DOUBLE,
                self.points.unit,
                f"pos.cartesian.{axis}",
                f"Centre of the cell along {axis}",
                a_exponent=given.a_exponent,
            )
            for axis, given in zip(AXES, self.points.axes, strict=True)
        ]
        meaning = f"{'Density' if self.smoothing is None else 'Smoothed density'} over its mean, less 1"
        columns = (*indices, *centres, Column("delta", DataType.DOUBLE, "", "phys.density;arith.ratio", meaning))
        if self.smoothing is None:
            return columns
        eigenvalues = [
            Column(name, DataType.DOUBLE, "", "arith.grad;phys.gravity", f"{rank} eigenvalue of the tidal tensor")
            for name, rank in _EIGENVALUES.items()
        ]
        classes = f"Number of eigenvalues above {self.threshold:g}: 0 void, 1 sheet, 2 filament, 3 knot"
        return (*columns, *eigenvalues, Column("web", DataType.SMALLINT, "", "meta.code.class", classes))

    def _method(self) -> str:
        method = (
            f"The density contrast of the {'weighted ' if self.points.weight else ''}points, assigned by cloud in "
            f"cell to {self.cells}^3 periodic cells of side {self.points.length(self.spacing)}."
        )
        if self.smoothing is None:
            return method
        return (
            f"{method} It is smoothed by exp(-k^2 R^2 / 2) with R = {self.points.length(self.smoothing)}, and the "
            "cloud's own window is not removed. The tidal tensor is the transform of k_i k_j delta(k) / k^2, so its "
            "eigenvalues sum to delta."
        )
