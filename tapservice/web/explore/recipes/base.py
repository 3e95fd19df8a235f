"""What every recipe has: a choice of tables, and curves that the browser fetches through TAP."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, ClassVar

from django import forms
from django.http import QueryDict

from tapservice.catalog.regions import counts_are_whole
from tapservice.metadata import Catalog, Table
from tapservice.metadata.catalogs import Schema
from tapservice.metadata.wording import frame_in_words
from tapservice.utils.caching import cached_on_instance
from tapservice.web.explore.caveats import caveat_on, warnings_about
from tapservice.web.explore.haloes import (
    COMOVING,
    MEGAPARSEC,
    SOLAR_MASS,
    Haloes,
    Quantity,
    halo_tables,
    is_census,
    literal,
    where,
)
from tapservice.web.explore.reading import Figure, read_rows

MOST_CURVES = 7  # as many as there are colours
MOST_LISTED_TABLES = 200
RESOLVED_PARTICLES = 100
MOST_ROWS_UNASKED = 1_000_000  # in a snapshot; a mass function of as many takes 0.2 s


@dataclass(frozen=True)
class Curve:
    """A query, and the columns of its result that are drawn."""

    name: str
    query: str
    x: str
    y: str
    error: str = ""  # drawn as bars
    band: tuple[str, ...] = ()  # the lower and the upper limit


@dataclass
class Drawing:
    x: Figure
    y: Figure
    curves: list[Curve] = field(default_factory=list)
    series: list[Figure] = field(default_factory=list)  # drawn as they are
    rules: list[Figure] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # shown above the figure
    caveat: str = ""  # stays with the figure when it is saved

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def reframed(self, haloes: Haloes, quantity: Quantity, a_exponent: float, snapnum: int | None) -> Quantity:
        """Convert to another power of the scale factor, and say if that rests on an assumption or cannot be done."""
        column = quantity.column
        subject = f"{column.name} of {haloes.table.qualified_name}"
        if column.a_exponent is None and column.unit and haloes.redshifts.get(snapnum or 0, 0) > 0.01:
            assumed = "comoving" if a_exponent else "physical"
            self.note(f"It is not stated whether {subject} is comoving or physical. It is taken to be {assumed}.")
        if converted := haloes.reframed(quantity, a_exponent, snapnum):
            return converted
        self.note(
            f"{subject} is {frame_in_words(column) or 'physical'}, and cannot be converted without a redshift. "
            "The curve is right only if its rows are at z = 0."
        )
        return quantity

    def side(self, haloes: Haloes, snapnum: int | None) -> float:
        """Return the comoving side of the box, in the unit that `side_of` gives."""
        position, side = haloes.table.role("x"), side_of(haloes)[0]
        if not position or position.a_exponent is None:
            return side
        return self.reframed(haloes, Quantity(position, side, ""), COMOVING, snapnum).scale

    def mark_resolution(self, haloes: Haloes) -> None:
        rule = {"x": resolved_mass(haloes), "label": f"{RESOLVED_PARTICLES} particles"}
        if rule["x"] and rule not in self.rules:
            self.rules.append(rule)


class Numbers(forms.CharField):
    """A few numbers, between commas or spaces."""

    def __init__(self, low: float, high: float, fewest: int = 1, **options: Any) -> None:
        super().__init__(required=False, **options)
        self.low, self.high, self.fewest = low, high, fewest

    def clean(self, value: Any) -> list[float]:
        try:
            numbers = [float(part) for part in re.findall(r"[^\s,;]+", super().clean(value))]
        except ValueError:
            numbers = [math.nan]
        if not all(self.low <= number <= self.high for number in numbers) or 0 < len(set(numbers)) < self.fewest:
            amount = "numbers" if self.fewest == 1 else f"at least {self.fewest} numbers"
            raise forms.ValidationError(f"Give {amount} from {self.low:g} to {self.high:g}, with commas between them.")
        return sorted(set(numbers))


def redshifts_field() -> Numbers:
    return Numbers(0, 1000, label="Redshifts", help_text="The nearest snapshots are taken.")


def masses_field() -> Numbers:
    return Numbers(-10, 20, 2, label="Edges of the mass bins", help_text="As log₁₀ of the mass in h⁻¹ M☉.")


def width_field(initial: float) -> forms.FloatField:
    return forms.FloatField(label="Bin width in dex", min_value=0.01, max_value=2, initial=initial)


def hosts_field() -> forms.ChoiceField:
    choices = {"distinct": "Distinct haloes only", "all": "Subhaloes too"}
    return forms.ChoiceField(label="Haloes", choices=choices, initial="distinct")


class Recipe(forms.Form):
    slug: ClassVar[str]
    title: ClassVar[str]
    summary: ClassVar[str]
    needs: ClassVar[str]
    if_incomplete: ClassVar[str] = "may not be typical of the whole box"  # follows "The curves of TABLE"

    table = forms.MultipleChoiceField(label="Tables", widget=forms.CheckboxSelectMultiple)

    def __init__(self, offered: list[Haloes], given: QueryDict) -> None:
        """Whatever `given` lacks has its default, so that every recipe opens ready to draw."""
        self.offered = {each.table.qualified_name: each for each in offered}
        preferred = [
            name for name, each in self.offered.items() if each.table.schema.lower() == given.get("sim", "").lower()
        ]
        data: dict[str, Any] = {name: given.get(name) or each.initial for name, each in self.base_fields.items()}
        data["table"] = list(dict.fromkeys(given.getlist("table"))) or (preferred or list(self.offered))[:1]
        super().__init__(data, label_suffix="")
        self.was_sent = any(name in given for name in self.base_fields if name != "table")
        # The list scrolls, so the chosen tables come first, and then the rest of their simulations.
        schemas = {name.partition(".")[0] for name in data["table"]}
        listed = sorted(
            self.offered, key=lambda name: (name not in data["table"], name.partition(".")[0] not in schemas)
        )
        self.listed = listed[: max(MOST_LISTED_TABLES, len(data["table"]))]
        self.fields["table"].choices = [(name, name) for name in self.listed]  # type: ignore[attr-defined]

    @classmethod
    def tables_for(cls, catalog: Catalog) -> list[Haloes]:
        return [Haloes(catalog, table) for schema in catalog.schemas for table in _suited(schema, cls)]

    @classmethod
    def suits(cls, haloes: Haloes) -> bool:
        return is_census(haloes)

    def draw(self) -> Drawing:
        raise NotImplementedError

    def drawing(self) -> Drawing | None:
        """Return the figure's plan, or leave in `errors` why there is none."""
        if not self.is_valid():
            return None
        drawing = self.draw()
        if len(drawing.curves) > MOST_CURVES:
            self.add_error(None, f"That makes {len(drawing.curves)} curves. Choose at most {MOST_CURVES}.")
            return None
        if len({(each.mass.unit, side_of(each)[1]) for each in self.chosen}) > 1:
            drawing.note("These tables' units cannot be converted into each other. The axes give those of the first.")
        for name in dict.fromkeys(each.simulation.name for each in self.chosen if each.simulation.synthetic):
            drawing.note(f"{name} is synthetic.")
        drawing.warnings, drawing.caveat = warnings_about(self.sources), caveat_on(self.sources)
        for haloes in self.chosen:
            if effect := self.effect_of_gaps(haloes):
                drawing.warnings.append(f"The curves of {haloes.table.qualified_name} {effect}.")
        return drawing

    def effect_of_gaps(self, haloes: Haloes) -> str:
        is_fair = counts_are_whole(haloes.simulation, haloes.table) or haloes.table.completeness.kind == "sample"
        return "" if is_fair else self.if_incomplete

    @property
    def sources(self) -> list[Haloes]:
        """All tables that the curves read."""
        return self.chosen

    @property
    def chosen(self) -> list[Haloes]:
        return [self.offered[name] for name in self.cleaned_data["table"]]

    @property
    def waits(self) -> bool:
        """Say whether the figure is too costly to draw for someone who has only opened the page."""
        return not self.was_sent and sum(each.rows_per_snapshot for each in self.chosen) > MOST_ROWS_UNASKED

    @property
    def mass_symbol(self) -> str:
        """A mass without a unit may be a number of particles."""
        mass = self.chosen[0].mass
        return "M" if mass.unit else mass.column.name

    def numbers(self, name: str, otherwise: list[float]) -> list[float]:
        """Return a field's numbers. An empty field shows those that stand in for it."""
        self.fields[name].widget.attrs["placeholder"] = ", ".join(f"{number:g}" for number in otherwise)
        return self.cleaned_data[name] or otherwise

    def epochs(self, drawing: Drawing, *usual: float) -> Iterator[tuple[Haloes, int | None]]:
        """Yield each table with each snapshot asked for. `usual` are earlier redshifts for a table on its own."""
        known = self.chosen[0].redshifts.values()
        latest = round(max(0, min(known, default=0)), 2)
        earlier = [zred for zred in usual if len(self.chosen) == 1 and latest + 0.4 < zred <= max(known, default=0)]
        wanted = self.numbers("redshifts", [latest, *earlier])
        for haloes in self.chosen:
            zreds = haloes.redshifts
            nearest = [min((abs(zred - each), number) for number, zred in zreds.items())[1] for each in wanted if zreds]
            for asked, number in zip(wanted, nearest, strict=False):
                if abs(zreds[number] - asked) > 0.1 * (1 + abs(asked)):
                    name = haloes.table.qualified_name
                    drawing.note(f"The snapshot of {name} nearest to z = {asked:g} is at {haloes.epoch(number)}.")
            if zreds and (unknown := len(haloes.table.snapshots) - len(zreds)):
                drawing.note(
                    f"{unknown} snapshot(s) of {haloes.table.qualified_name} state no redshift, and are left out."
                )
            if self.cleaned_data["redshifts"] and not zreds:
                drawing.note(f"{haloes.table.qualified_name} states no redshifts, so its latest rows are drawn.")
            snapshots: list[int | None] = [*nearest] or [haloes.last_snapshot]
            for snapnum in dict.fromkeys(snapshots):
                yield haloes, snapnum

    def mass_bins(self) -> list[tuple[float, float]]:
        """Return pairs of logarithms. By default they reach down from the largest halo to the resolved ones."""
        first = self.chosen[0]
        top = math.ceil(2 * math.log10(first.mass.span[1] * 1.0001)) / 2
        floor = math.log10(resolved_mass(first) or first.mass.span[0]) - 0.25
        edges = [top - drop for drop in (2.5, 1.5, 1, 0) if top - drop >= floor or drop <= 1]
        while len(edges) > 2 and _is_empty(first, *edges[:2]):
            del edges[0]
        edges = self.numbers("masses", edges if len(self.chosen) < 3 else edges[-2:])
        return list(pairwise(edges))

    def named(self, haloes: Haloes, *parts: str) -> str:
        several = len({each.table.schema for each in self.chosen}) > 1
        table = haloes.table.qualified_name if several else haloes.table.name
        return ", ".join(filter(None, (table, *parts)))

    def host_test(self, haloes: Haloes, drawing: Drawing, alias: str = "") -> str:
        """Return the condition on subhaloes, and say if the table cannot honour it."""
        if self.cleaned_data.get("hosts") == "all":
            return ""
        if "host" not in haloes.table.roles and not is_friends_of_friends(haloes):
            drawing.note(f"{haloes.table.qualified_name} does not mark its subhaloes, so any that it has are included.")
        return haloes.distinct(alias)


@cached_on_instance
def _suited(schema: Schema, recipe: type[Recipe]) -> list[Table]:
    if not schema.simulation:
        return []
    tables = halo_tables(Catalog([schema.simulation], schema.tables), schema.simulation)
    return [each.table for each in tables if recipe.suits(each)]


def is_friends_of_friends(haloes: Haloes) -> bool:
    return (definition := haloes.table.mass_definition) is not None and definition.kind == "fof"


def resolved_mass(haloes: Haloes) -> float | None:
    known = haloes.simulation.particle_mass if haloes.mass.unit == SOLAR_MASS else None
    return known and RESOLVED_PARTICLES * known


def side_of(haloes: Haloes) -> tuple[float, str]:
    """Return the side of the box and its unit, which is Mpc/h if that can be had. The side is 0 if unknown."""
    if column := haloes.table.role("x"):
        length = haloes.quantity(column, MEGAPARSEC)
        return (haloes.table.box_size or 0) * length.scale, length.unit
    return haloes.simulation.box_size or 0, haloes.simulation.length_unit


def within(haloes: Haloes, low: float, high: float, alias: str = "") -> str:
    return f"{haloes.mass.compared('>=', 10**low, alias)} AND {haloes.mass.compared('<', 10**high, alias)}"


def _is_empty(haloes: Haloes, low: float, high: float) -> bool:
    chosen = where(haloes.at(haloes.last_snapshot), haloes.distinct(), within(haloes, low, high))
    query = f"SELECT TOP 1 {haloes.role('mass')} FROM {haloes.name}{chosen}"
    return haloes.can_search(haloes.mass.column.name) and not read_rows(haloes.catalog, query)


def bin_name(low: float, high: float) -> str:
    return f"log M = {low:g} to {high:g}"


def sampled(haloes: Haloes, conditions: str, most: int) -> tuple[str, str]:
    """Return what must precede a query, and a WHERE clause that keeps a repeatable sample of about `most` rows."""
    if haloes.table.row_count <= most:
        return "", conditions
    share = f"(SELECT LEAST(1, {literal(most)}.0 / GREATEST(1, COUNT(*))) FROM {haloes.name}{conditions})"
    return f"SET @share = {share};\n", f"{conditions}\n    AND sim_sample({haloes.role('id')}, @share) = 1"


def spread(value: str, name: str) -> str:
    return f"MEDIAN({value}) AS {name},\n  PERCENTILE({value}, 0.16) AS p16, PERCENTILE({value}, 0.84) AS p84"
