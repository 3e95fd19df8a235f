"""Holds what every stage of one compilation shares: the text, the catalogue, and the warnings so far."""

from dataclasses import dataclass, field

from tapservice.errors import QueryError
from tapservice.metadata import Catalog

Span = tuple[int, int]  # start and end offsets in the query's text
NOWHERE: Span = (0, 0)


@dataclass(frozen=True)
class QueryWarning:
    """A sign that a query may not mean what its author thinks."""

    message: str
    line: int
    column: int
    length: int

    def __str__(self) -> str:
        return f"Line {self.line}, column {self.column}: {self.message}"


@dataclass
class Context:
    text: str
    catalog: Catalog = field(default_factory=Catalog)
    language: str = "ADQL"
    warnings: list[QueryWarning] = field(default_factory=list)
    aliases: int = 0
    # Where sim_volume names each simulation. Its result is a constant, which cannot say so itself.
    volumes: dict[str, Span] = field(default_factory=dict)
    # Where a function is given each simulation's name, which leaves no trace in the tree either.
    named_simulations: list[tuple[str, Span]] = field(default_factory=list)

    def position(self, span: Span) -> tuple[int, int, int]:
        """Return the line, column and length of a span."""
        start, end = span
        return self.text.count("\n", 0, start) + 1, start - self.text.rfind("\n", 0, start), max(1, end - start)

    def quote(self, span: Span) -> str:
        """Return the user's own words, on one short line."""
        words = " ".join(self.text[span[0] : min(span[1], span[0] + 1000)].split())
        return words if len(words) <= 80 else words[:77] + "..."

    def located(self, message: str, span: Span) -> str:
        line, column, _ = self.position(span)
        return f"Line {line}, column {column}: {message}"

    def error(self, message: str, span: Span) -> QueryError:
        return QueryError(self.located(message, span), *self.position(span))

    def warn(self, message: str, span: Span) -> None:
        if len(self.warnings) < 20 and all(message != each.message for each in self.warnings):
            self.warnings.append(QueryWarning(message, *self.position(span)))

    def new_alias(self) -> str:
        """Return a table alias for the SQL that is unique in this query."""
        self.aliases += 1
        return f"t{self.aliases}"
