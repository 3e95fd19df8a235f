"""Defines the form that every recipe extends, which chooses tables, snapshots and mass bins."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, ClassVar

from django import forms
from django.http import QueryDict

from tapservice.adql.writers.regions import is_volume_complete
from tapservice.metadata import Catalog, Schema, Simulation, Table, TableKind
from tapservice.metadata.descriptions import assumed_units_note
from tapservice.utils.caching import cached_on_instance
from tapservice.web.explore.data_warnings import footnote_for, warnings_about
from tapservice.web.explore.queries import MOST_SCANNED_ROWS, rows_if_quick
from tapservice.web.explore.recipes.plots import Plot
from tapservice.web.explore.tables import ScienceTable, halo_tables, where

MAX_CURVES = 7  # as many as there are colours
MAX_LISTED_TABLES = 200
MAX_UNCONFIRMED_ROWS = 1_000_000  # in a snapshot; a mass function of this many rows takes 0.2 s


class Recipe(forms.Form):
    slug: ClassVar[str]
    title: ClassVar[str]
    summary: ClassVar[str]
    needs: ClassVar[str]
    if_incomplete: ClassVar[str] = "may not be typical of the whole box"  # follows "The curves of TABLE"
    do_not_call_in_templates = True  # templates read the attributes above from the class itself

    table = forms.MultipleChoiceField(label="Tables", widget=forms.CheckboxSelectMultiple)

    def __init__(self, offered: list[ScienceTable], given: QueryDict) -> None:
        """Fill in defaults for the fields that `given` lacks, so that every recipe opens ready to draw."""
        self.offered = {each.table.qualified_name: each for each in offered}
        preferred = [
            name for name, each in self.offered.items() if each.table.schema.lower() == given.get("sim", "").lower()
        ]
        data: dict[str, Any] = {name: given.get(name) or each.initial for name, each in self.base_fields.items()}
        data["table"] = list(dict.fromkeys(given.getlist("table"))) or (preferred or list(self.offered))[:1]
        super().__init__(data, label_suffix="")
        self.more_rows = 0.0  # what `build_plot` expects its queries to cost, in rows beyond a snapshot of each table
        self.was_submitted = any(name in given for name in self.base_fields if name != "table")
        # The list scrolls, so the chosen tables come first, and then the rest of their simulations.
        schemas = {name.partition(".")[0] for name in data["table"]}
        listed = sorted(
            self.offered, key=lambda name: (name not in data["table"], name.partition(".")[0] not in schemas)
        )
        self.listed = listed[: max(MAX_LISTED_TABLES, len(data["table"]))]
        self.fields["table"].choices = [(name, name) for name in self.listed]  # type: ignore[attr-defined]

    @classmethod
    def tables_for(cls, catalog: Catalog) -> list[ScienceTable]:
        return [ScienceTable(catalog, table) for schema in catalog.schemas for table in _supported_tables(schema, cls)]

    @classmethod
    def candidates(cls, catalog: Catalog, simulation: Simulation) -> list[ScienceTable]:
        """Return the tables to choose from, the best first."""
        return halo_tables(catalog, simulation)

    @classmethod
    def supports(cls, haloes: ScienceTable) -> bool:
        return haloes.lists_each_halo_once

    @classmethod
    def obstacle(cls, catalog: Catalog, simulation: Simulation) -> str:
        """Say which of its needs a simulation without a suitable table fails to meet, if that is plain."""
        return "" if cls.candidates(catalog, simulation) else "It has no table of haloes or galaxies with masses."

    def build_plot(self) -> Plot:
        raise NotImplementedError

    def plot(self) -> Plot | None:
        """Return the plot with its notes and warnings, or None with the reason in `errors`."""
        if not self.is_valid():
            return None
        plot = self.build_plot()
        if (count := sum(1 + len(each.companions) for each in plot.curves)) > MAX_CURVES:
            self.refuse(f"That makes {count} curves. Choose at most {MAX_CURVES}.")
        if self.errors:
            return None
        mass_units = {each.mass.unit for each in self.tables if "mass" in each.table.roles}
        if len(mass_units) > 1 or len({each.box_unit for each in self.tables}) > 1:
            plot.note("These tables' units cannot be converted into each other. The axes give those of the first.")
        for name in dict.fromkeys(each.simulation.name for each in self.tables if each.simulation.synthetic):
            plot.note(f"{name} is synthetic.")
        for note in filter(None, (assumed_units_note(each.table) for each in self.sources)):
            plot.note(note)
        for mock in (mocks := [each.table.mock for each in self.sources if each.table.mock]):
            plot.note(mock)
        footnotes = footnote_for(self.sources), plot.footnote or ("Mock galaxies." if mocks else "")
        plot.warnings, plot.footnote = warnings_about(self.sources), " ".join(filter(None, footnotes))
        for haloes in self.tables:
            if effect := self.incompleteness_effect(haloes):
                plot.warnings.append(f"The curves of {haloes.table.qualified_name} {effect}.")
        return plot

    def incompleteness_effect(self, haloes: ScienceTable) -> str:
        is_fair = is_volume_complete(haloes.simulation, haloes.table) or haloes.table.completeness.kind == "sample"
        return "" if is_fair else self.if_incomplete

    @property
    def sources(self) -> list[ScienceTable]:
        """All tables that the curves read."""
        return self.tables

    @property
    def tables(self) -> list[ScienceTable]:
        return [self.offered[name] for name in self.cleaned_data["table"]]

    @property
    def needs_confirmation(self) -> bool:
        """True if the figure is too costly to draw for someone who has only opened the page."""
        # A tree's snapshots are mixed in its files, so finding one of them there takes a scan of all.
        mixed = sum(each.table.row_count for each in self.tables if each.table.tree and not each.table.in_postgres)
        rows = sum(each.rows_per_snapshot for each in self.tables) + self.more_rows
        return not self.was_submitted and (rows > MAX_UNCONFIRMED_ROWS or mixed > MOST_SCANNED_ROWS)

    @property
    def mass_symbol(self) -> str:
        """M, or the column's name if it has no unit, since it may then count particles."""
        mass = self.tables[0].mass
        return "M" if mass.unit else mass.column.name

    def numbers(self, name: str, defaults: list[float]) -> list[float]:
        """Return a field's numbers. If it is empty, use the defaults and show them as its placeholder."""
        self.fields[name].widget.attrs["placeholder"] = ", ".join(f"{number:g}" for number in defaults)
        return self.cleaned_data[name] or defaults

    def number(self, name: str, default: float) -> float:
        """The same, for a field of one number."""
        self.fields[name].widget.attrs["placeholder"] = f"{default:g}"
        return default if self.cleaned_data[name] is None else self.cleaned_data[name]

    def snapshots(self, plot: Plot, *extra: float) -> Iterator[tuple[ScienceTable, int | None]]:
        """Yield each table with each requested snapshot. A lone table also gets the `extra` redshifts by default."""
        known = self.tables[0].redshifts.values()
        latest = round(max(0, min(known, default=0)), 2)
        earlier = [zred for zred in extra if len(self.tables) == 1 and latest + 0.4 < zred <= max(known, default=0)]
        wanted = self.numbers("redshifts", [latest, *earlier])
        for haloes in self.tables:
            name, zreds = haloes.table.qualified_name, haloes.redshifts
            nearest = [min((abs(zred - each), number) for number, zred in zreds.items())[1] for each in wanted if zreds]
            for asked, number in zip(wanted, nearest, strict=False):
                if abs(zreds[number] - asked) > 0.1 * (1 + abs(asked)):
                    plot.note(f"The snapshot of {name} nearest to z = {asked:g} is at {haloes.epoch_label(number)}.")
            if zreds and (unknown := len(haloes.table.snapshots) - len(zreds)):
                plot.note(f"{unknown} snapshot(s) of {name} state no redshift, and are left out.")
            if self.cleaned_data["redshifts"] and not zreds:
                plot.note(f"{name} states no redshifts, so its latest rows are drawn.")
            snapshots: list[int | None] = [*nearest] or [haloes.last_snapshot]
            for snapnum in dict.fromkeys(snapshots):
                yield haloes, snapnum

    def mass_bins(self, defaults: list[float] | None = None) -> list[tuple[float, float, str]]:
        """Return each bin's log edges and label. By default they span from the resolved haloes to the largest."""
        edges = defaults or self._resolved_edges()
        while len(edges) > 2 and _is_empty(self.tables[0], *edges[:2]):
            del edges[0]
        edges = self.numbers("masses", edges if len(self.tables) < 3 else edges[-2:])
        return [(low, high, f"log M = {low:g} to {high:g}") for low, high in pairwise(edges)]

    def _resolved_edges(self) -> list[float]:
        first = self.tables[0]
        top = math.ceil(2 * math.log10(first.mass.extent[1] * 1.0001)) / 2
        floor = math.log10(first.resolved_mass or first.mass.extent[0]) - 0.25
        return [top - drop for drop in (2.5, 1.5, 1, 0) if top - drop >= floor or drop <= 1]

    def refuse(self, reason: str) -> None:
        """Draw nothing, and say why."""
        if reason not in self.non_field_errors():
            self.add_error(None, reason)

    def check_length(self, name: str, side: float, length: float) -> None:
        if length > side / 2:
            self.refuse(f"{self.fields[name].label}: give at most {side / 2:g}, which is half the box.")

    def only_table(self) -> ScienceTable:
        """For a figure that cannot show several."""
        if len(self.tables) > 1:
            self.refuse("This figure shows one table. Tick only one.")
        return self.tables[0]

    def curve_name(self, haloes: ScienceTable, snapnum: int | None, detail: str = "") -> str:
        several = len({each.table.schema for each in self.tables}) > 1
        table = haloes.table.qualified_name if several else haloes.table.name
        return ", ".join(filter(None, (table, haloes.epoch_label(snapnum), detail)))

    def where_clause(self, plot: Plot, haloes: ScienceTable, snapnum: int | None, *conditions: str) -> str:
        """Select a snapshot's haloes. Subhaloes are left out unless asked for, with a note if they are not marked."""
        if self.cleaned_data.get("hosts") == "all":
            return where(haloes.at_snapshot(snapnum), *conditions)
        definition = haloes.table.mass_definition
        may_have_subhaloes = haloes.table.kind is TableKind.HALOES and not (definition and definition.kind == "fof")
        if may_have_subhaloes and "host" not in haloes.table.roles:
            plot.note(f"{haloes.table.qualified_name} does not mark its subhaloes, so any that it has are included.")
        return where(haloes.at_snapshot(snapnum), haloes.distinct_condition(), *conditions)


@cached_on_instance
def _supported_tables(schema: Schema, recipe: type[Recipe]) -> list[Table]:
    if not schema.simulation:
        return []
    tables = recipe.candidates(Catalog([schema.simulation], schema.tables), schema.simulation)
    return [each.table for each in tables if recipe.supports(each)]


def _is_empty(haloes: ScienceTable, low: float, high: float) -> bool:
    conditions = haloes.at_snapshot(haloes.last_snapshot), haloes.distinct_condition(), haloes.mass_between(low, high)
    query = f"SELECT TOP 1 {haloes.role('mass')} FROM {haloes.name}{where(*conditions)}"
    return haloes.can_search(haloes.mass.column.name) and rows_if_quick(haloes.catalog, query) == []
