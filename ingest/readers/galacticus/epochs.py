"""Finds the snapshots of a Galacticus tree file, which gives only a time for each node."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow.compute as pc

from ingest.readers.runs import snapshot_at
from tapservice.errors import InputError
from tapservice.metadata import Snapshot, Table

TIMES = "expansionFactor", "scaleFactor", "redshift", "time"
_MOST_SNAPSHOTS = 4096
_TOLERANCE = 1e-6  # Galacticus converts times to and fro, and shifts the clones of nodes a little
# A tree that was built by Monte Carlo has at most two nodes at each time, apart from its root.
_LEAST_NODES_PER_SNAPSHOT = 3


@dataclass(frozen=True)
class Epochs:
    dataset: str
    starts: np.ndarray  # the lowest value of `rising` in each snapshot
    values: np.ndarray  # of each snapshot, as the file has them
    numbers: np.ndarray

    def snapnums(self, values: np.ndarray) -> np.ndarray:
        return self.numbers[np.searchsorted(self.starts, rising(self.dataset, values), side="right") - 1]

    @property
    def snapshots(self) -> tuple[Snapshot, ...]:
        pairs = zip(self.numbers.tolist(), self.values.tolist(), strict=True)
        if self.dataset == "time":
            return tuple(Snapshot(number) for number, _ in pairs)
        if self.dataset == "redshift":
            return tuple(snapshot_at(number, zred=value) for number, value in pairs)
        return tuple(snapshot_at(number, value) for number, value in pairs)


def rising(dataset: str, values: np.ndarray) -> np.ndarray:
    """Return the scale factor, or the cosmic time if that is what the file has."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return 1 / (1 + values.astype(float)) if dataset == "redshift" else values.astype(float)


def distinct_times(slices: Iterable[np.ndarray]) -> np.ndarray | None:
    """Return the distinct values, or None as soon as they are far too many for snapshots."""
    found = np.empty(0)
    for values in slices:
        found = np.union1d(found, pc.unique(values.astype(float)).to_numpy())
        if len(found) > 16 * _MOST_SNAPSHOTS:
            return None
    return found


def find_epochs(dataset: str, values: np.ndarray, progenitors: int | None) -> Epochs | None:
    """Number the times from 0, unless the nodes share none. `progenitors` is None for the trees of a simulation."""
    values = values[np.argsort(rising(dataset, values))]
    times = rising(dataset, values)
    first = np.flatnonzero(np.diff(times, prepend=0) > _TOLERANCE * times)
    if len(first) > _MOST_SNAPSHOTS or (progenitors and progenitors < _LEAST_NODES_PER_SNAPSHOT * (len(first) - 1)):
        return None
    last = np.append(first[1:], len(values)) - 1
    return Epochs(dataset, times[first], values[last], np.arange(len(first), dtype=np.int16))


def as_published(epochs: Epochs, table: Table, path: Path) -> Epochs:
    """Take the numbers that the same times have in the table that the nodes are added to."""
    from tapservice.catalog.access import OPERATOR
    from tapservice.catalog.visible import catalog_for

    simulation = catalog_for(OPERATOR).simulation(table.schema)
    known = [each for each in simulation.snapshots if each.aexp] if simulation and epochs.dataset != "time" else []
    aexps, numbers = np.array([each.aexp for each in known], float), []
    for time in epochs.starts:
        if not len(same := np.flatnonzero(np.isclose(aexps, time, rtol=10 * _TOLERANCE, atol=0))):
            raise InputError(
                f"{path} has nodes at a time ({time:g}) that matches no snapshot of {table.qualified_name}, and "
                "snapshots are numbered from the times of all files. Load all the files together, with --replace."
            )
        numbers.append(known[same[0]].snapnum)
    return replace(epochs, numbers=np.array(numbers, np.int16))
