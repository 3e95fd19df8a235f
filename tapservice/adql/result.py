"""What a compiled query tells its caller about the result."""

from dataclasses import dataclass, replace

from tapservice.adql.binder.script import Variable
from tapservice.adql.context import QueryWarning
from tapservice.adql.tree import ColumnRef, Expr, Origin, Output, Source
from tapservice.metadata import CELL_COLUMNS, KEY_COLUMN, Column, Table


@dataclass(frozen=True)
class CompiledQuery:
    sql: str  # one SELECT, whose outputs have exactly the types of `columns`
    columns: tuple[Column, ...]
    origins: tuple[Origin | None, ...]  # for each column, the stored one that it merely copies
    tables: tuple[Table, ...]  # those that it reads
    warnings: tuple[QueryWarning, ...]
    into: str | None  # the name after `INTO mydb.`
    roles: dict[str, str]  # those that survive into the result; after a join, ids may repeat
    box_size: float | None
    variables: tuple[Variable, ...]

    @property
    def layout(self) -> Table:
        """The roles, box and keys that the result would have as a table."""
        curve = None
        copied = {column.name: origin for column, origin in zip(self.columns, self.origins, strict=True) if origin}
        if self.box_size and (position := copied.get(self.roles.get("x", ""))):
            source = position[0]
            has_keys = all(copied.get(name, (None,))[0] is source for name in (*CELL_COLUMNS, KEY_COLUMN))
            curve = source.curve if has_keys else None
        indexes = ((self.roles["id"],),) if "id" in self.roles else ()
        return Table("", "", (), roles=dict(self.roles), indexes=indexes, box_size=self.box_size, curve=curve)


def result_columns(outputs: list[Output]) -> tuple[Column, ...]:
    """Describe the outputs, under names that are unique. Names that the user chose or saw have first claim."""
    names: dict[int, str] = {}
    exact: set[str] = set()
    for index, output in enumerate(outputs):
        if output.named and output.name not in exact:
            names[index] = output.name
            exact.add(output.name)
    folded = {name.lower() for name in exact}
    for index, output in enumerate(outputs):
        if index not in names:
            name, number = output.name, 1
            while name.lower() in folded:
                number += 1
                name = f"{output.name}_{number}"
            names[index] = name
            folded.add(name.lower())
    described = [(names[index], output.meta.unstored) for index, output in enumerate(outputs)]
    return tuple([each if each.name == name else replace(each, name=name) for name, each in described])


def _lineage(expr: Expr | None) -> tuple[Source, ...]:
    """Tell apart two uses of one table, as in a self-join."""
    sources = []
    while isinstance(expr, ColumnRef):
        sources.append(expr.source)
        expr = expr.definition
    return tuple(sources)


def surviving_roles(outputs: list[Output], columns: tuple[Column, ...]) -> tuple[dict[str, str], float | None]:
    """Return the roles and box size of the table that brings the most roles; those of different rows never mix."""
    candidates: dict[tuple[object, ...], tuple[Table, dict[str, str]]] = {}
    for output, column in zip(outputs, columns, strict=True):
        if output.origin and output.origin.column.name in output.origin.table.roles.values():
            table, stored = output.origin
            for role in [role for role, name in table.roles.items() if name == stored.name]:
                _, roles = candidates.setdefault((id(table), *_lineage(output.expr)), (table, {}))
                roles.setdefault(role, column.name)
    if not candidates:
        return {}, None
    table, roles = max(candidates.values(), key=lambda candidate: len(candidate[1]))
    for group in ({"x", "y", "z"}, {"ra", "dec"}):
        if not group <= roles.keys():
            roles = {role: name for role, name in roles.items() if role not in group}
    return roles, table.box_size if "x" in roles else None
