"""Searches simulations, tables and columns for the home page."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

from tapservice.catalog.listing import ColumnList, listed_schema
from tapservice.metadata import TAP_SCHEMA, Catalog, Column, Schema, Simulation, Table
from tapservice.utils.caching import cached_on_instance
from tapservice.web.simulations import shown_tables

_ColumnKey = tuple[str, str, str]


@dataclass(slots=True)
class SearchHit:
    """A simulation, a table, or a column with every table of one schema that has it."""

    rank: int
    tables: list[Table]
    column: Column | None = None
    simulation: Simulation | None = None


def search(catalog: Catalog, text: str) -> list[SearchHit]:
    """Find all that contains every word, ranking matches of names first. A word may also match the table's name."""
    if not (words := text.casefold().split()):
        return []

    # A release would repeat each of its simulation's tables and columns.
    repeated = {*catalog.simulation_names()}.difference(catalog.main_simulation_names())

    @cache
    def rank(name: str, details: str, needed: tuple[str, ...]) -> int | None:
        name, own = name.casefold(), f"{name} {details}".casefold()
        if not (any(word in own for word in words) and all(word in own for word in needed)):
            return None
        return 0 if name in words else 1 if any(word in name for word in words) else 2

    @cache  # the runs of a suite have the same columns
    def matching_columns(columns: ColumnList, needed: tuple[str, ...]) -> list[tuple[_ColumnKey, int, Column]]:
        return [
            ((each.name, each.unit, each.description), found, each)
            for each in (listed.column for listed in columns.columns)
            if (found := rank(each.name, f"{each.description} {each.ucd}", needed)) is not None
        ]

    def matches_in(schema: Schema) -> Iterator[SearchHit]:
        if (simulation := schema.simulation) and (
            found := rank(simulation.name, f"{simulation.title} {simulation.description}", tuple(words))
        ) is not None:
            yield SearchHit(found, [], simulation=simulation)
        if schema.name in repeated:
            return
        by_column: dict[_ColumnKey, SearchHit] = {}
        for table, full_name, columns in _searchable_tables(schema):
            needed = tuple([word for word in words if word not in full_name])
            if (found := rank(table.name, table.description, needed)) is not None:
                yield SearchHit(found, [table])
            for key, found, column in matching_columns(columns, needed):
                if key in by_column:
                    by_column[key].tables.append(table)
                else:
                    yield by_column.setdefault(key, SearchHit(found, [table], column))

    schemas = filter(None, (catalog.schema(name) for name in catalog.schema_names() if name != TAP_SCHEMA))
    return sorted((match for schema in schemas for match in matches_in(schema)), key=lambda match: match.rank)


@cached_on_instance
def _searchable_tables(schema: Schema) -> list[tuple[Table, str, ColumnList]]:
    columns = {each.table.name: each.column_list for each in listed_schema(schema).tables}
    shown = shown_tables(Catalog(tables=schema.tables), schema.name)
    return [(table, table.qualified_name.casefold(), columns[table.name]) for table in shown]
