"""Decides which tables' rows are haloes that an id picks out, and finds the columns of a result that hold such ids."""

from collections.abc import Sequence
from dataclasses import dataclass

from tapservice.adql import CompiledQuery
from tapservice.adql.table_calls import TableCall
from tapservice.adql.tree import Origin
from tapservice.metadata import Catalog, Schema, Table, TableKind
from tapservice.metadata.origin import HaloLink
from tapservice.metadata.unsigned import digits_column
from tapservice.utils.caching import cached_on_instance


@dataclass(frozen=True)
class HaloKey:
    """The columns that pick out one halo: /sim/SIM/TABLE/ID, with ?snapnum= where ids restart in each snapshot."""

    id: str
    snapshot: str | None = None


def halo_key(table: Table) -> HaloKey | None:
    if table.kind in (TableKind.PARTICLES, TableKind.PROFILES, TableKind.MEMBERS):
        return None
    if table.tree:
        return HaloKey(table.tree.node)
    name, snapshot = table.roles.get("id"), table.roles.get("snapshot")
    if not name or "mass" not in table.roles or not table.column(name).type.is_integer:
        return None
    if table.primary_key == (name,):
        return HaloKey(name)
    if set(table.primary_key) == {name, snapshot}:
        return HaloKey(name, snapshot if len(table.snapshots) > 1 else None)
    return None


def halo_links(compiled: CompiledQuery, catalog: Catalog, calls: Sequence[TableCall] = ()) -> list[HaloLink]:
    """Link each column of halo ids to its haloes' table. The rows' own ids come first, and then those that they name.

    A user's table has no links: since it was saved, its rows or the haloes' numbers may have changed.
    """
    ranked = []
    for column, copied in zip(compiled.columns, compiled.origins, strict=True):
        origin = copied and _before_functions(copied, calls)
        schema = origin and catalog.schema(origin.table.schema)
        if not (origin and schema and schema.simulation):
            continue
        if not (found := _id_columns(schema, origin.table.name).get(origin.column.name)):
            continue
        target, key, is_own = found
        # Only the roles say that an id and a snapshot come from the same row, and not from two sides of a join.
        is_paired = column.name in (compiled.roles.get("id"), compiled.roles.get("host"))
        snapshot = compiled.roles.get("snapshot") if key.snapshot and is_paired else None
        if snapshot or not key.snapshot:
            rank = not is_own, (column.name,) not in compiled.layout.indexes  # it indexes the ids of its main table
            ranked.append((rank, HaloLink(column.name, target.schema, target.name, snapshot)))
    return [link for _, link in sorted(ranked, key=lambda each: each[0])]


def _before_functions(origin: Origin, calls: Sequence[TableCall]) -> Origin | None:
    """Follow a column through the table functions that pass the columns of their first argument on."""
    table, column = origin
    if table.schema:
        return origin
    call = next((each for each in calls if each.table.name == table.name), None)
    if not (call and call.queries) or column.name in call.function.own_columns:
        return None
    for output in next(iter(call.queries.values())).outputs:
        if output.origin and (output.name, output.meta.description) == (column.name, column.description):
            return _before_functions(output.origin, calls)
    return None


@cached_on_instance
def _id_columns(schema: Schema, name: str) -> dict[str, tuple[Table, HaloKey, bool]]:
    """Give for each column of ids in a table the haloes' table, its key, and whether they are the rows' own ids."""
    found: dict[str, tuple[Table, HaloKey, bool]] = {}
    if not (table := schema.table(name)):
        return found
    if key := halo_key(table):
        found[key.id] = table, key, True
        if "host" in table.roles and key.id == table.roles.get("id"):
            found.setdefault(table.roles["host"], (table, key, False))
    for foreign_key in (each for each in table.foreign_keys if len(each.columns) == 1):
        target = schema.table(foreign_key.target_table)
        if target and halo_key(target) == (named := HaloKey(foreign_key.target_columns[0])):
            found.setdefault(foreign_key.columns[0], (target, named, False))
    for column in (each for each in table.columns if each.name in found):
        if digits := digits_column(table.columns, column):
            found[digits.name] = found[column.name]
    return found
