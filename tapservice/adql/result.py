"""Describes a compiled query and the columns of its result."""

from dataclasses import dataclass, field, replace

from tapservice.adql.binder.script import Variable
from tapservice.adql.context import QueryWarning
from tapservice.adql.scans import ReadingPlan, Scan
from tapservice.adql.tree import Origin, Output
from tapservice.metadata import Column, Table
from tapservice.utils.names import unique_name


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
    layout: Table  # the roles, box, keys and meaning that the result would have as a table
    scans: tuple[Scan, ...] = ()
    reading: ReadingPlan = field(default_factory=ReadingPlan)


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
            names[index] = unique_name(output.name, folded)
            folded.add(names[index].lower())
    described = [(names[index], output.meta.unstored) for index, output in enumerate(outputs)]
    return tuple([each if each.name == name else replace(each, name=name) for name, each in described])
