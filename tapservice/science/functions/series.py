"""Defines sim_series, which counts."""

from collections.abc import Iterator, Mapping

import numpy as np

from tapservice.metadata import Column, DataType, Table
from tapservice.science.functions.base import Arguments, Piece, Run, Size, TableFunction, register

_PIECE_ROWS = 2**18


@register
class Series(TableFunction):
    forms = ("sim_series(first BIGINT, last BIGINT)",)
    description = "The integers from first to last, in the column n."
    own_columns = ("n",)
    is_repeatable = True
    key = ("n",)

    def __init__(self, call: Arguments) -> None:
        self.first = call.integer("first")
        self.count = max(call.integer("last") - self.first + 1, 0)
        column = Column("n", DataType.BIGINT, ucd="meta.number", description="Each integer in turn")
        self.result = Table("", "", (column,), "The integers from first to last, both included.")

    def size(self, rows: Mapping[str, float]) -> Size:
        return Size(f"{self.count:,} rows", 0, self.count * 2e-9, self.count, "Take a shorter range.")

    def compute(self, run: Run) -> Iterator[Piece]:
        for start in range(0, self.count, _PIECE_ROWS):
            run.progress(start / self.count)
            yield {"n": np.arange(min(_PIECE_ROWS, self.count - start)) + (self.first + start)}
