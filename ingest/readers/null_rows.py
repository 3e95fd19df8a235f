"""Marks whole rows of an array as having no value."""

import numpy as np


def without_rows(values: np.ndarray, hidden: np.ndarray) -> np.ndarray:
    """Return a view in which the rows that `hidden` marks become NULL, in every component."""
    return np.ma.masked_array(values, np.broadcast_to(hidden.reshape(-1, *[1] * (values.ndim - 1)), values.shape))
