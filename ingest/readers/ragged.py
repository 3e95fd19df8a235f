"""Helps to read lists of different lengths, such as the particles of each halo, that lie end to end."""

import numpy as np


def repeated_between(values: np.ndarray, ends: np.ndarray, start: int, stop: int) -> np.ndarray:
    """Return, for the items from `start` to `stop`, the value of the list that each is in. Lists stop at `ends`."""
    first, last = np.searchsorted(ends, [start, stop - 1], side="right")
    return np.repeat(values[first : last + 1], np.diff(np.minimum(ends[first : last + 1], stop), prepend=start))
