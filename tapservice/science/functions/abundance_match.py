"""Defines sim_abundance_match, which gives haloes the values of a stellar-mass or luminosity function."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from tapservice.metadata import Column, DataType, Param, TableKind
from tapservice.science.functions.added_columns import AddedColumns
from tapservice.science.functions.base import Arguments, Piece, Run, Size, TableFunction, register
from tapservice.science.functions.halo_volume import HaloVolume
from tapservice.science.functions.identities import NO_SNAPSHOT, Identity
from tapservice.science.functions.points import warn_of_several_times
from tapservice.science.functions.values import finite_values, is_number
from tapservice.units import as_typed, format_powers, powers_of

if TYPE_CHECKING:
    from tapservice.science.kernels.abundance_matching import AbundanceFunction, Matching

_SCALES = {"linear": "plain quantities", "log": "logarithms", "mag": "magnitudes"}
_LARGEST_SCATTER = 3
_PIECE_ROWS = 2**18
_FORM = "sim_abundance_match(halos TABLE, column VARCHAR, function TABLE, scatter DOUBLE, seed BIGINT{})"


@register
class AbundanceMatch(TableFunction):
    forms = (_FORM.format(""), _FORM.format(", scale VARCHAR"))
    own_columns = ("matched",)
    is_repeatable = True
    extends = "halos"
    description = (
        "Mock galaxies: the haloes, ranked by a column, get in `matched` the value that has the same cumulative number "
        "density in `function`, a query of value and density. The scatter is in dex, and keeps that function."
    )

    def __init__(self, call: Arguments) -> None:
        self.scatter, self.seed = call.number("scatter"), call.integer("seed")
        if not 0 <= self.scatter <= _LARGEST_SCATTER:
            raise call.error(f"scatter is in dex, and must be from 0 to {_LARGEST_SCATTER}, such as 0.2.", "scatter")
        halos = call.table("halos")
        self.passed = halos.take_all()
        self.proxy = _proxy(call, self.passed)
        self.volume = HaloVolume(call, halos, self.proxy)
        if not (identity := Identity.of(halos, self.volume.anchor)):
            raise call.error("The halos need an id, so that a seed always gives the same mock. Select one.", "halos")
        self.identity = identity
        if not identity.snapshot and identity.only_snapshot is None:
            warn_of_several_times(call, halos, self.volume.anchor)

        simulation = call.catalog.simulation_of(self.volume.tables[0])
        hubble = (simulation and simulation.hubble) or halos.layout.hubble
        self.value, self.density = _function_columns(call)
        self.density_factor = _density_factor(call, self.density, self.volume.length_unit, hubble)
        self.scale = _stated_scale(call, self.value)

        words = f"Mock {self.value.name}, matched to {self.proxy.name}; NULL beyond the function's range"
        ucd = self.value.ucd or "meta.modelled"
        matched = Column("matched", DataType.DOUBLE, self.value.unit, ucd, words, principal=True)
        self.rows = AddedColumns(call, "halos", (replace(matched, a_exponent=self.value.a_exponent),))
        self.result = replace(
            self.rows.table,
            description=(
                f"Abundance matching: the halo of rank n by falling {self.proxy.name} gets the value whose cumulative "
                "density is (n - 1/2) over the volume. The scatter is log-normal at a fixed rank, about a mean from "
                "the deconvolved function, and a second ranking keeps the function itself."
            ),
            kind=TableKind.GALAXIES,
            mock=f"These are mock galaxies, from abundance matching on {self.proxy.name} with the seed {self.seed}.",
            snapshots=() if identity.only_snapshot is None else (identity.only_snapshot,),
            source_simulation=simulation.name if simulation else "",
            hubble=hubble,
        )

    def size(self, rows: Mapping[str, float]) -> Size:
        count = rows["halos"]
        memory = count * (80 + 4 * len(self.passed))
        return Size(f"about {count:,.0f} haloes", memory, count * 3e-7, count, "Leave out the least massive ones.")

    def compute(self, run: Run) -> Iterator[Piece]:
        from tapservice.science.kernels.abundance_matching import match

        function = self._read_function(run)
        rows = run.table("halos")
        run.expect(self.size({"halos": rows.num_rows}))
        if len(snapshots := np.unique(self.identity.snapshots(run, rows))) > 1:
            raise run.error(
                f"The halos are of several snapshots, such as {snapshots[0]} and {snapshots[-1]}. Add a condition "
                f"such as WHERE snapnum = {snapshots[-1]}."
            )
        run.note_snapshots(each for each in snapshots.tolist() if each != NO_SNAPSHOT)
        proxy = finite_values(run, "halos", rows, self.proxy)
        keys = self.identity.keys(run, rows, self.seed)
        self.volume.check_filled(run, rows)
        run.progress(0.2)
        matching = match(proxy, keys, self.volume.size, function, self.scatter)
        self._report(run, function, matching)
        for start in range(0, rows.num_rows, _PIECE_ROWS):
            run.progress(0.8 + 0.2 * start / rows.num_rows)
            yield {
                **self.rows.passed(rows.slice(start, _PIECE_ROWS)),
                "matched": matching.values[start : start + _PIECE_ROWS],
            }

    def _read_function(self, run: Run) -> "AbundanceFunction":
        from tapservice.science.kernels.abundance_matching import AbundanceFunction

        rows = run.table("function")
        values, densities = (finite_values(run, "function's rows", rows, each) for each in (self.value, self.density))
        try:
            function = AbundanceFunction(values, densities.astype(np.float64) * self.density_factor, self.scale)
        except ValueError as error:
            raise run.error(str(error)) from error
        hint = {"linear": "", "log": "log|lg", "mag": "mag"}[function.scale]
        if self.scatter and not self.scale and not re.search(hint, self.value.name, re.IGNORECASE):
            run.warn(
                f"For the scatter, the function's values are taken to be {_SCALES[function.scale]}. To say what they "
                "are, add 'linear', 'log' or 'mag' as a last argument."
            )
        if not self.scale:
            run.state(Param("scale", function.scale, description=f"The values are {_SCALES[function.scale]}"))
        return function

    def _report(self, run: Run, function: "AbundanceFunction", matching: "Matching") -> None:
        from tapservice.science.kernels.abundance_matching import INCOMPLETENESS, SCATTER_TOLERANCE

        total, unit = len(matching.values), _raised(self.volume.length_unit, 3)
        run.state(
            Param("volume", self.volume.size, unit, "phys.volume", "The box's, times any fraction that was sampled")
        )
        per_volume = f" per ({as_typed(self.volume.length_unit)})^3" if self.volume.length_unit else ""
        for count, end, words in (matching.too_rare, 0, "rarer"), (matching.too_common, -1, "more common"):
            if count:
                run.warn(
                    f"{count:,} of the {total:,} halos have NULL as matched, since they are {words} than the "
                    f"function's end at {function.value(function.levels[end]):.4g}, with a density of "
                    f"{10 ** function.log_densities[end]:.3g}{per_volume}. Extend the function to match them too."
                )
        if matching.complete_to is not None:
            words = f"Beyond this, the mock lacks over {INCOMPLETENESS:.0%} of the galaxies"
            run.state(Param("complete_to", matching.complete_to, self.value.unit, "stat.min", words))
            run.warn(
                f"The mock is complete only as far as matched = {matching.complete_to:.4g}. With scatter, some "
                "of the more common galaxies would lie in haloes below the least that were given."
            )
        if matching.off_scatter:
            run.warn(
                f"For {matching.off_scatter:,} of the {total:,} halos, the scatter is over {SCATTER_TOLERANCE:.0%} off "
                f"{self.scatter:g} dex, since the function is too steep or too rough there to allow it. The function "
                "is kept. Take a smaller scatter or a smoother function."
            )


def _proxy(call: Arguments, columns: tuple[Column, ...]) -> Column:
    name = call.text("column")
    found = [each for each in columns if each.name == name] or [
        each for each in columns if each.name.lower() == name.lower()
    ]
    if len(found) != 1 or not is_number(found[0]):
        numeric = ", ".join([each.name for each in columns if is_number(each)][:12]) or "none"
        raise call.error(f"'{name}' must name one numeric column of the halos. They have {numeric}.", "column")
    return found[0]


def _function_columns(call: Arguments) -> tuple[Column, ...]:
    columns = call.table("function").take_all()
    if len(columns) != 2 or not all(map(is_number, columns)):
        raise call.error(
            "The function must select two numeric columns, a value and its cumulative number density, but it selects "
            f"{', '.join(each.name for each in columns[:12])}.",
            "function",
        )
    return columns


def _density_factor(call: Arguments, density: Column, length_unit: str, hubble: float | None) -> float:
    if not density.unit:
        return 1
    wanted = _raised(length_unit, -3)
    if not wanted:
        call.warn(f"The box has no unit, so it is taken to match the density's {as_typed(density.unit)}.", "function")
        return 1
    if factor := call.factor(density.unit, wanted, hubble):
        return factor
    lacks_h = call.factor(density.unit, wanted, 1)
    raise call.error(
        f"The function's {density.name} is in {as_typed(density.unit)}, which cannot be converted to "
        f"{as_typed(wanted)}{' without h' if lacks_h else ''}. Select the value first, and then its cumulative "
        "density in that unit or in none.",
        "function",
    )


def _stated_scale(call: Arguments, value: Column) -> str | None:
    if "scale" in call:
        if (scale := call.text("scale").lower()) not in _SCALES:
            raise call.error("scale must be 'linear', 'log' or 'mag'.", "scale")
        return scale
    if value.unit == "mag" or value.ucd.startswith(("phot.mag", "phys.magAbs")):
        return "mag"
    return "log" if value.unit.startswith(("log(", "dex")) else None


def _raised(unit: str, power: int) -> str:
    powers = powers_of(unit) if unit else None
    return format_powers({base: each * power for base, each in powers.items()}) or "" if powers else ""
