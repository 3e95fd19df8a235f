"""Applies a row filter to the single rows of a batch."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa

from tapservice.metadata.row_filters import AllOf, InRanges, RowFilter, merged


def row_test(row_filter: RowFilter) -> Callable[[pa.RecordBatch], Any]:
    """Return a function that marks the rows of a batch that may pass a filter."""
    if not isinstance(row_filter, InRanges):
        tests, needs_all = [row_test(each) for each in row_filter.filters], isinstance(row_filter, AllOf)
        combine = np.logical_and if needs_all else np.logical_or
        return lambda batch: combine.reduce([np.full(len(batch), needs_all), *(test(batch) for test in tests)])
    lows, highs = merged(row_filter)

    def test(batch: pa.RecordBatch) -> Any:
        if row_filter.column not in batch.schema.names:
            return np.ones(len(batch), bool)
        column = batch.column(row_filter.column)
        values, is_null = column.fill_null(0).to_numpy(), column.is_null().to_numpy(zero_copy_only=False)
        is_inside = np.zeros(len(values), bool)
        if lows.size:
            is_inside = (values >= lows[0]) & (values <= highs[np.searchsorted(lows, values, "right") - 1])
        return np.where(is_null, row_filter.or_null, is_inside)

    return test
