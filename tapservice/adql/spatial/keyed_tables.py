"""Finds the stored table whose spatial keys a search can use, perhaps through several subqueries."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from tapservice.adql.analysis.chains import Chain, allows_pushdown, conditions_within, expose, trace
from tapservice.adql.analysis.dependencies import sources_of
from tapservice.adql.tree import ColumnRef, Expr, TableRef, is_call, unconverted
from tapservice.metadata import KEY_BITS, KEY_COLUMN, Column, DataType, Table
from tapservice.space import sky

_COMPARISONS = ("=", "<", "<=", ">", ">=", "between", "in")
_SKY_KEY = Column("sky key", DataType.BIGINT)


class Grid(NamedTuple):
    box_size: float
    curve: str
    bits: int


class Snapshots(NamedTuple):
    column: Expr
    values: tuple[int | None, ...]


@dataclass(frozen=True)
class KeyedTable:
    chain: Chain
    on_sky: bool
    table: Table = field(compare=False)

    @property
    def source(self) -> TableRef:
        return self.chain[0]

    @property
    def grid(self) -> Grid:
        if self.on_sky:
            return Grid(sky.SKY_BOX, sky.SKY_CURVE, sky.SKY_BITS)
        assert self.table.box_size
        assert self.table.curve
        return Grid(float(self.table.box_size), self.table.curve, KEY_BITS)

    @property
    def snapshot(self) -> Column | None:
        """The column that comes before the key in its index."""
        return None if self.on_sky else self.table.role("snapshot")

    @property
    def density(self) -> float:
        """The rows of one snapshot in the box; or those that the sky would hold, were it all as full as the survey."""
        if not self.on_sky:
            return self.table.row_count / max(len(self.table.snapshots), 1)
        rows = float(self.table.row_count)
        for role, whole in (("ra", 360), ("dec", 180)):
            spread = self.table.column(self.table.roles[role]).distribution
            if spread and not spread.logarithmic:
                filled = (spread.high - spread.low) * sum(map(bool, spread.counts)) / len(spread.counts)
                rows /= min(max(filled / whole, 1e-4), 1)
        return rows

    @property
    def inner_conditions(self) -> list[Expr]:
        return conditions_within(self.chain)

    def key(self) -> Expr:
        if self.on_sky:
            return expose(self.chain, ColumnRef(_SKY_KEY, self.chain[-1], self.table.sky_key))
        return expose(self.chain, self.chain[-1].column(KEY_COLUMN))

    def all_snapshots(self) -> Snapshots | None:
        """Return every value of the snapshot, with which to search an index that begins with it."""
        if not self.snapshot:
            return None
        has_nulls = self.snapshot.distribution is None or self.snapshot.distribution.nulls > 0
        column = expose(self.chain, self.chain[-1].column(self.snapshot.name))
        return Snapshots(column, (*self.table.snapshots, *[None] * has_nulls))

    def on_snapshot(self, condition: Expr) -> bool:
        """Say whether a condition compares the snapshot itself with something, and so fails if that is NULL."""
        if not (self.snapshot and is_call(condition, *_COMPARISONS)):
            return False
        subjects = condition.args[:1] if condition.name in ("in", "between") else condition.args
        return any(self.column_of(each) == self.snapshot for each in subjects)

    def names_snapshots(self, condition: Expr, joined: bool = True) -> bool:
        """Say whether a condition gives the index its first column; `joined` admits values from other tables."""
        if not (self.on_snapshot(condition) and is_call(condition, "=", "in")):
            return False
        return joined or len(sources_of(condition)) == 1

    def column_of(self, expr: Expr) -> Column | None:
        """Return the column of the table that a value merely copies, at any depth of the chain."""
        chain, column = trace(expr)
        return column if chain and chain == self.chain[-len(chain) :] else None


def keyed_table_of(position: Sequence[Expr], roles: Sequence[str]) -> KeyedTable | None:
    """Return the table, if these values are its columns with these roles and it has keys for them."""
    origin = unconverted(position[0]).origin
    if not (origin and origin.has_role(roles[0])):
        return None
    traces = [trace(expr) for expr in position]
    chain = traces[0][0]
    if not chain or (table := chain[-1].table) is None:
        return None
    if any(each != chain or column != table.role(role) for (each, column), role in zip(traces, roles, strict=True)):
        return None
    target = KeyedTable(chain, "ra" in roles, table)
    has_keys = table.sky_key if target.on_sky else table.curve and table.box_size
    return target if has_keys and all(allows_pushdown(source) for source in chain[:-1]) else None
