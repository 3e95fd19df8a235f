"""Spells the blocks of ids on which ranges and points are hashed, and the two ways to read a table by them."""

from collections.abc import Sequence
from dataclasses import dataclass

from tapservice.adql.analysis.id_ranges import BLOCK_SIZES
from tapservice.adql.tree import AccessPath, Expr

BLOCK = "id_block"


@dataclass
class InBlocks(AccessPath):
    """Gives each row once for each block that a range round its point may belong to, with that in the column BLOCK."""

    point: Expr

    @property
    def inputs(self) -> Sequence[Expr]:
        return [self.point]


@dataclass
class RoundPoint(InBlocks):
    """Gives the rows whose range has one of the blocks round a point of the tables before it."""

    block: Expr

    @property
    def inputs(self) -> Sequence[Expr]:
        return [self.point, self.block]


def block_of(low: str, high: str) -> str:
    fitting = (
        f"WHEN ({high} >> {bits}) - ({low} >> {bits}) <= 1 THEN ({low} >> {bits}) * 8 + {n}" for n, bits in BLOCK_SIZES
    )
    return f"(CASE {' '.join(fitting)} WHEN {low} <= {high} THEN 0 END)"


def by_blocks(rows: str, alias: str, point: str, block: str | None = None) -> str:
    """Write a relation with the access path InBlocks, or with RoundPoint if that has a block."""
    blocks = ", ".join(f"(({point} >> {bits}) - {back}) * 8 + {n}" for n, bits in BLOCK_SIZES for back in (0, 1))
    listed = f"unnest([0::BIGINT, {blocks}]) AS {BLOCK}"
    if block is None:
        return f"(SELECT *, {listed} FROM {rows} AS {alias})"
    return f"LATERAL (SELECT {alias}.* FROM (SELECT {listed}) AS listed JOIN {rows} AS {alias} ON {block} = {BLOCK})"
