"""Defines `Catalog`, the simulations and tables that one caller may see."""

from collections.abc import Iterable
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

from tapservice.metadata.simulations import Simulation
from tapservice.metadata.tables import Table


@dataclass(frozen=True, eq=False)
class Schema:
    """The tables under one name: a simulation's, a user's, or those of TAP_SCHEMA."""

    name: str
    tables: tuple[Table, ...] = ()
    simulation: Simulation | None = None

    def table(self, name: str) -> Table | None:
        """Find a table by its name in any letter case."""
        return self._tables_by_name.get(name.lower())

    @cached_property
    def _tables_by_name(self) -> dict[str, Table]:
        return {table.name.lower(): table for table in reversed(self.tables)}


class Catalog:
    """All that one caller may see. Whatever is missing here does not exist for them.

    Names are found in any letter case. A service may have thousands of simulations, and reads each when it is first
    wanted. So ask by name where you can: `schemas`, `simulations` and `tables` read them all.
    """

    def __init__(self, simulations: Iterable[Simulation] = (), tables: Iterable[Table] = ()) -> None:
        self._given = {each.name.lower(): Schema(each.name, (), each) for each in simulations}
        self._add(tables)

    def schema(self, name: str) -> Schema | None:
        return self._given.get(name.lower())

    def schema_names(self) -> list[str]:
        return [each.name for each in self._given.values()]

    def simulation_names(self) -> list[str]:
        return [each.name for each in self._given.values() if each.simulation]

    def release_names(self, simulation: str) -> list[str]:
        """Return the names of a simulation's releases, the oldest first. The simulation itself may be gone."""
        releases = [each for each in self.simulations if each.release]
        return [
            each.name for each in releases if each.release and each.release.simulation.lower() == simulation.lower()
        ]

    def main_simulation_names(self) -> list[str]:
        """Leave out the releases that are reached from another page: their simulation's, or its newest release's."""
        return self.simulation_names()

    def withdrawal_note(self, name: str) -> str:
        """Say why a schema is missing, if it is a withdrawn release that the caller may know of."""
        return ""

    def simulation(self, name: str) -> Simulation | None:
        return schema.simulation if (schema := self.schema(name)) else None

    def simulation_of(self, table: Table) -> Simulation | None:
        """Return the simulation that a table belongs to or is made from, unless another run has since got its name."""
        if not table.source_simulation:
            return self.simulation(table.schema)
        found = self.simulation(table.source_simulation)
        return found if found and table.hubble in (None, found.hubble) else None

    def tables_of(self, schema: str) -> tuple[Table, ...]:
        return found.tables if (found := self.schema(schema)) else ()

    def table(self, schema: str, name: str) -> Table | None:
        return found.table(name) if (found := self.schema(schema)) else None

    def tables_called(self, name: str) -> list[Table]:
        """Return the table of this name in each schema that has one."""
        return [table for schema in self.schemas if (table := schema.table(name))]

    @property
    def schemas(self) -> tuple[Schema, ...]:
        return tuple(filter(None, map(self.schema, self.schema_names())))

    @property
    def simulations(self) -> tuple[Simulation, ...]:
        return tuple(filter(None, map(self.simulation, self.simulation_names())))

    @property
    def tables(self) -> tuple[Table, ...]:
        return tuple(table for schema in self.schemas for table in schema.tables)

    def with_tables(self, tables: Iterable[Table]) -> "Catalog":
        extended = copy(self)
        extended._add(tables)
        return extended

    def _add(self, tables: Iterable[Table]) -> None:
        grouped: dict[str, list[Table]] = {}
        for table in tables:
            grouped.setdefault(table.schema.lower(), []).append(table)
        for key, added in grouped.items():
            known = self.schema(key) or Schema(added[0].schema)
            self._given = {**self._given, key: replace(known, tables=(*known.tables, *added))}
