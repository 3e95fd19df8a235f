"""Describes a recipe's plot. The browser runs each curve's query through TAP."""

from dataclasses import dataclass, field

from tapservice.metadata.descriptions import describe_frame
from tapservice.web.explore.queries import Figure
from tapservice.web.explore.tables import COMOVING, RESOLVED_PARTICLES, Quantity, ScienceTable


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
class Plot:
    x: Figure
    y: Figure
    curves: list[Curve] = field(default_factory=list)
    series: list[Figure] = field(default_factory=list)  # computed here, and not by a query
    rules: list[Figure] = field(default_factory=list)  # vertical lines
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # shown above the figure
    footnote: str = ""  # printed under the figure when it is saved

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def to_frame(self, haloes: ScienceTable, quantity: Quantity, a_exponent: float, snapnum: int | None) -> Quantity:
        """Convert to another power of the scale factor, with a note if that needs an assumption or is impossible."""
        column = quantity.column
        subject = f"{column.name} of {haloes.table.qualified_name}"
        if column.a_exponent is None and column.unit and haloes.redshifts.get(snapnum or 0, 0) > 0.01:
            assumed = "comoving" if a_exponent else "physical"
            self.note(f"It is not stated whether {subject} is comoving or physical. It is taken to be {assumed}.")
        if converted := haloes.to_frame(quantity, a_exponent, snapnum):
            return converted
        problem = f"{subject} is {describe_frame(column) or 'physical'}, and cannot be converted without a redshift."
        self.note(f"{problem} The curve is right only if its rows are at z = 0.")
        return quantity

    def comoving_side(self, haloes: ScienceTable, snapnum: int | None) -> float:
        """Return the comoving side of the box, in the table's `box_unit`."""
        position, side = haloes.table.role("x"), haloes.box_side
        if not position or position.a_exponent is None:
            return side
        return self.to_frame(haloes, Quantity(position, side, ""), COMOVING, snapnum).scale

    def mark_resolution(self, haloes: ScienceTable) -> None:
        rule = {"x": haloes.resolved_mass, "label": f"{RESOLVED_PARTICLES} particles"}
        if rule["x"] and rule not in self.rules:
            self.rules.append(rule)
