"""The catalogue in the words of the standards. TAP_SCHEMA and VOSI both show this, so they always agree."""

from collections.abc import Iterator
from dataclasses import dataclass

from tapservice.adql.names import as_listed
from tapservice.formats.markup import votable_type
from tapservice.metadata import TAP_SCHEMA, USER_SCHEMA, Catalog, Column, ForeignKey, Simulation, Table

_SERVICE_SCHEMAS = {TAP_SCHEMA: "The description of this service's tables.", USER_SCHEMA: "Your own tables."}


@dataclass(frozen=True)
class ListedSchema:
    name: str
    title: str
    description: str
    tables: tuple[Table, ...]


@dataclass(frozen=True)
class ListedColumn:
    name: str
    datatype: str
    arraysize: str
    column: Column


@dataclass(frozen=True)
class ListedKey:
    id: str
    from_table: str
    target_table: str
    columns: tuple[tuple[str, str], ...]
    description: str


def listed_name(table: Table) -> str:
    return f"{as_listed(table.schema)}.{as_listed(table.name)}"


def listed_schemas(catalog: Catalog) -> Iterator[ListedSchema]:
    for name in dict.fromkeys(table.schema for table in catalog.tables):
        simulation = catalog.simulation(name) or Simulation(name, description=_SERVICE_SCHEMAS.get(name, ""))
        description = simulation.description or simulation.title
        if simulation.synthetic and "synthetic" not in description.lower():
            description = f"Synthetic data. {description}".strip()
        yield ListedSchema(as_listed(name), simulation.title, description, catalog.tables_of(name))


def listed_columns(table: Table) -> Iterator[ListedColumn]:
    for column in table.columns:
        datatype, arraysize = votable_type(column)
        yield ListedColumn(as_listed(column.name), datatype, arraysize, column)


def listed_keys(catalog: Catalog, table: Table) -> Iterator[ListedKey]:
    """Yield the foreign keys whose target the caller can see."""
    visible = [(key, target) for key in table.foreign_keys if (target := key_target(catalog, table, key))]
    for number, (key, target) in enumerate(visible, start=1):
        pairs = tuple(zip(map(as_listed, key.columns), map(as_listed, key.target_columns), strict=True))
        key_id = f"{table.qualified_name}.{number}"
        yield ListedKey(key_id, listed_name(table), listed_name(target), pairs, key.description)


def key_target(catalog: Catalog, table: Table, key: ForeignKey) -> Table | None:
    target = catalog.table(table.schema, key.target_table)
    return target if target and set(key.target_columns) <= {column.name for column in target.columns} else None
