"""The simulations and tables that one caller may see."""

from dataclasses import dataclass
from functools import cached_property

from tapservice.metadata.simulations import Simulation
from tapservice.metadata.tables import Table


@dataclass(frozen=True, eq=False)
class Catalog:
    """All that one caller may see. Whatever is missing here does not exist for them."""

    simulations: tuple[Simulation, ...] = ()
    tables: tuple[Table, ...] = ()

    def simulation(self, name: str) -> Simulation | None:
        """Find a simulation by its name in any letter case."""
        return next((each for each in self.simulations if each.name.lower() == name.lower()), None)

    def tables_of(self, schema: str) -> tuple[Table, ...]:
        return self._tables_by_schema.get(schema.lower(), ())

    def table(self, schema: str, name: str) -> Table | None:
        """Find a table by its names in any letter case."""
        return next((each for each in self.tables_of(schema) if each.name.lower() == name.lower()), None)

    def with_tables(self, tables: tuple[Table, ...]) -> "Catalog":
        return Catalog(self.simulations, self.tables + tables) if tables else self

    @cached_property
    def _tables_by_schema(self) -> dict[str, tuple[Table, ...]]:
        grouped: dict[str, list[Table]] = {}
        for table in self.tables:
            grouped.setdefault(table.schema.lower(), []).append(table)
        return {schema: tuple(tables) for schema, tables in grouped.items()}
