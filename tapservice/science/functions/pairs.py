"""Holds what sim_xi, sim_wp and sim_multipoles share: their arguments, their checks and their first columns."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from tapservice.metadata import Column, DataType, Param, Table
from tapservice.science.functions.base import Arguments, Piece, Run, Size, TableFunction
from tapservice.science.functions.points import Points, PointSet
from tapservice.units import to_vounit

MOST_BINS = 200
_FEWEST_FOR_ERRORS = 128  # two points for each sub-box
_BYTES_PER_POINT = 64
_REMEDY = "Take a smaller r_max, or fewer points, for example with sim_sample."


def forms_of(name: str, more: str = "") -> tuple[str, ...]:
    return tuple(
        f"{name}(points TABLE, {others}r_min DOUBLE, r_max DOUBLE, bins INTEGER{more})"
        for others in ("", "others TABLE, ")
    )


def with_error(name: str, description: str, unit: str = "", a_exponent: float | None = None) -> tuple[Column, Column]:
    """Return the columns of an estimate and of its error."""
    error = f"Standard error of {name}, by the jackknife"
    return (
        Column(name, DataType.DOUBLE, unit, "stat.correlation", description, a_exponent=a_exponent),
        Column(f"{name}_error", DataType.DOUBLE, unit, "stat.error", error, a_exponent=a_exponent),
    )


class PairStatistic(TableFunction):
    """A correlation function of one set of points, or between two, in logarithmic bins of their separation."""

    method: ClassVar[str]  # the first sentence of the result's description
    separation: ClassVar[str] = "separation"
    has_angles: ClassVar[bool] = False
    is_repeatable = True
    key = ("r_low",)

    @abstractmethod
    def estimate_columns(self, unit: str, a_exponent: float | None) -> tuple[Column, ...]:
        """Describe the estimates and then their errors, given what holds for a length."""

    def __init__(self, call: Arguments) -> None:
        self.sets = [Points.of(call, name, weighted=True) for name in ("points", "others") if name in call]
        points, others = self.sets[0], self.sets[-1]
        points.check_same_box(call, others)
        self.edges = _edges(call, points)
        self.pi_max = points.check_radius(call, "pi_max") if "pi_max" in call else 0.0
        _check_scales(call, points)

        unit, a_exponent = points.unit or others.unit, points.axes[0].a_exponent
        self.units = {name: unit for name in ("r_min", "r_max", "pi_max") if name in call}
        low, high = f"Least {self.separation} in the bin", f"The {self.separation} at which the next bin begins"
        columns = [
            Column("r_low", DataType.DOUBLE, unit, "pos.distance;stat.min", low, a_exponent=a_exponent),
            Column("r_high", DataType.DOUBLE, unit, "pos.distance;stat.max", high, a_exponent=a_exponent),
            Column("pairs", DataType.BIGINT, "", "meta.number", "Number of pairs in the bin, each counted once"),
            *self.estimate_columns(unit, a_exponent),
        ]
        all_pairs = "N1 N2" if "others" in call else "N(N-1)/2"
        if points.weight or others.weight:
            summed = "Sum over those pairs of the product of their two weights"
            columns.append(Column("weighted_pairs", DataType.DOUBLE, self._weight_unit(), "stat.weight", summed))
            all_pairs = "the weight of all pairs (that of a pair is the product of its two)"
        description = (
            f"{self.method} DD is counted exactly in the periodic box, and RR is {all_pairs} times the bin's share of "
            "the volume. Errors are from a jackknife over 64 sub-boxes."
        )
        self.result = points.described(Table("", "", tuple(columns), description, mock=others.mock))

    def _weight_unit(self) -> str:
        factors = [each.weight.unit for each in (self.sets[0], self.sets[-1]) if each.weight and each.weight.unit]
        return (factors and to_vounit("*".join(f"({each})" for each in factors))) or ""

    def size(self, rows: Mapping[str, float]) -> Size:
        reach = self.edges[-1] / (side := self.sets[0].side)
        share = 2 * math.pi * reach**2 * self.pi_max / side if self.pi_max else 4 / 3 * math.pi * reach**3
        pairs = share * rows["points"] * rows.get("others", rows["points"] / 2)
        return _size(pairs, sum(rows.values()), 1e-9 * pairs)

    def compute(self, run: Run) -> Iterator[Piece]:
        from tapservice.science.kernels.correlations import correlate, weight_of_all_pairs
        from tapservice.science.kernels.pair_counts import PairCounter

        sets = [self._read(run, each) for each in self.sets]
        self.sets[0].check_same_time(run, self.sets[-1])
        with np.errstate(all="ignore"):
            if not 1e-200 < weight_of_all_pairs(sets) < 1e200:
                raise run.error(
                    "The weights of all pairs must add up to a number between 1e-200 and 1e200. Give at least two "
                    "points a positive weight, or scale the weights."
                )
        numbers = {each.parameter: found.positions.shape[1] for each, found in zip(self.sets, sets, strict=True)}
        run.expect(self.size(numbers))
        counter = PairCounter(sets, self.sets[0].side, self.edges, self.pi_max, self.has_angles)
        run.expect(_size(counter.tested, sum(numbers.values()), counter.cpu_seconds))

        pairs, weighted_pairs, xi, errors = correlate(counter, run.progress)
        if not self._allow_errors(run, sets, pairs):
            errors[:] = np.nan
        scale = 2 * self.pi_max or 1
        values = (self.edges[:-1], self.edges[1:], pairs, *(scale * xi), *(scale * errors), weighted_pairs)
        yield {column.name: each for column, each in zip(self.result.columns, values, strict=False)}

    def _read(self, run: Run, points: Points) -> PointSet:
        found, name = points.read(run), points.parameter
        if (number := found.positions.shape[1]) < (least := 2 if len(self.sets) == 1 else 1):
            raise run.error(
                f"The query of the {name} gives {'only one row' if number else 'no rows'}, but a pair needs "
                f"{'two' if least == 2 else 'one from each query'}. Loosen its conditions."
            )
        if found.weights is not None and not found.weights.sum() > 0:
            raise run.error(f"The weights of the {name} add up to {found.weights.sum():g}. Make their sum positive.")
        run.state(Param(name, number, ucd="meta.number", description=f"Number of {name}"))
        return found

    def _allow_errors(self, run: Run, sets: list[PointSet], pairs: NDArray[np.int64]) -> bool:
        """Whether there are points enough for errors. Warn of any that will be NULL."""
        for points, (positions, weights) in zip(self.sets, sets, strict=True):
            number = effective = positions.shape[1]
            if weights is not None:
                scaled = weights / abs(weights).max()
                effective = round(abs(scaled).sum() ** 2 / np.square(scaled).sum())
            if effective < _FEWEST_FOR_ERRORS:
                uneven = f", with weights so uneven that they count as {effective}" * (number >= _FEWEST_FOR_ERRORS)
                run.warn(
                    f"The errors are NULL, since a jackknife over 64 sub-boxes needs at least {_FEWEST_FOR_ERRORS} "
                    f"{points.parameter}, and there are only {number:,}{uneven}."
                )
                return False
        if empty := np.count_nonzero(pairs == 0):
            run.warn(
                f"No pair lies in {empty} of the {pairs.size} bins, so the errors are NULL there. Take wider bins, a "
                "larger r_min or more points."
            )
        return True

    @classmethod
    def warm_up(cls) -> None:
        from tapservice.science.kernels.correlations import correlate
        from tapservice.science.kernels.pair_counts import PairCounter

        points = PointSet(np.linspace(0, 0.9, 30).reshape(3, -1), None)
        correlate(PairCounter([points], 1.0, np.array([0.01, 0.2]), 0.0, cls.has_angles), lambda _: None)


def _edges(call: Arguments, points: Points) -> NDArray[np.float64]:
    r_min, r_max, bins = call.number("r_min"), points.check_radius(call, "r_max"), call.integer("bins")
    if r_min <= 0:
        raise call.error("r_min must be above 0, since the bins are logarithmic.", "r_min")
    if r_min >= r_max:
        raise call.error(f"r_min is {r_min:g}, but must be below r_max, which is {r_max:g}.", "r_min")
    if not 1 <= bins <= MOST_BINS:
        raise call.error(f"bins is {bins}, but must be between 1 and {MOST_BINS}.", "bins")
    edges = np.geomspace(r_min, r_max, bins + 1)
    # An edge that should be 4 must not be 4.000000000000001, or the pairs of a lattice would fall short of it.
    rounded = np.array([float(f"{each:.12g}") for each in edges[1:-1]])
    edges[1:-1] = np.where(np.isclose(rounded, edges[1:-1], rtol=4e-15, atol=0), rounded, edges[1:-1])
    if edges[1] < r_min * (1 + 1e-9):
        raise call.error("The bins are too narrow. Take fewer, or move r_min and r_max apart.", "bins")
    return edges


def _check_scales(call: Arguments, points: Points) -> None:
    if not 1e-50 < points.side < 1e50:  # powers of lengths must stay within the range of a double
        raise call.error(f"The box has a side of {points.side:g}. Scale it to between 1e-50 and 1e50.", "points")
    for name in ("r_min", "pi_max"):
        if name in call and call.number(name) < (least := points.side * 1e-15):
            raise call.error(f"{name} must be at least {points.length(least)}: positions are no finer than that.", name)
    for name in ("r_max", "pi_max"):
        if name in call and call.number(name) > points.side / 4:
            call.warn(
                f"{name} is above {points.length(points.side / 4)}, the side of the jackknife's sub-boxes. They are "
                "not independent on such scales, so the errors of the bins that reach further are only a rough guide.",
                name,
            )


def _size(pairs: float, points: float, cpu_seconds: float) -> Size:
    what = f"about {float(f'{pairs:.2g}'):,.0f} pairs among {points:,.0f} points"
    return Size(what, _BYTES_PER_POINT * points, cpu_seconds, remedy=_REMEDY)
