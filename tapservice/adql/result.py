"""Describes a compiled query and the columns of its result."""

from dataclasses import dataclass, field

from tapservice.adql.binder.script import Variable
from tapservice.adql.context import QueryWarning
from tapservice.adql.scans import ReadingPlan, Scan
from tapservice.adql.tree import Origin
from tapservice.metadata import Column, Table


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
    simulations: tuple[str, ...] = ()  # the names of those that it consults, through a table or a function
