"""Synthetic periodic boxes, and scipy's answer for their groups."""

import tempfile
from pathlib import Path

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from ingest.finders.snapshot import SnapshotInfo, batch_rows, write_snapshot

AMPLE = 2**30


def clustered_box(seed, count, box_size):
    """Return float32 positions: half at random, and half in clumps and strings that may cross faces and corners."""
    rng = np.random.default_rng(seed)
    spacing = box_size / np.cbrt(count)
    centres = rng.uniform(0, box_size, (count // 150, 3))
    centres[0], centres[1, :2], centres[2, 0], centres[3] = 0, 0, 0, box_size / 2
    weights = rng.pareto(1.5, len(centres)) + 0.3
    weights[:4] += 2
    clump = rng.choice(len(centres), count // 2, p=weights / weights.sum())
    shapes = rng.uniform(0.03, 0.25, centres.shape) * np.cbrt(weights)[:, None] * spacing
    shapes[::5, 0] *= 6
    positions = np.concatenate(
        [
            centres[clump] + rng.normal(size=(len(clump), 3)) * shapes[clump],
            rng.uniform(0, box_size, (count - len(clump), 3)),
        ]
    )
    wrapped = (positions % box_size).astype(np.float32)
    return rng.permutation(np.where(wrapped < np.float64(box_size), wrapped, 0))


def ordered(folder, positions, velocities=None, *, box_size=100.0, memory=AMPLE, aexp=1.0, particle_mass=1e10):
    """Return the particles as a snapshot on disk. Each one's id is its index."""
    info = SnapshotInfo(0, aexp, box_size, len(positions), particle_mass, 0.3, 0.7)
    columns = {
        "ids": np.arange(len(positions)),
        "positions": positions,
        "velocities": np.zeros_like(positions) if velocities is None else velocities,
    }
    rows = batch_rows(memory)
    batches = ({name: each[at : at + rows] for name, each in columns.items()} for at in range(0, len(positions), rows))
    return write_snapshot(Path(tempfile.mkdtemp(dir=folder)), info, batches, memory)


def scipy_labels(positions, box_size, length):
    pairs = cKDTree(positions, boxsize=box_size, balanced_tree=False).query_pairs(length, output_type="ndarray")
    graph = coo_array((np.ones(len(pairs), bool), pairs.T), shape=(len(positions),) * 2)
    return connected_components(graph, directed=False)[1]


def as_sets(labels, ids=None):
    """Return the groups of 20 or more as sets of ids. A label of -1 is no group."""
    labels = np.asarray(labels)
    ids = np.arange(len(labels)) if ids is None else np.asarray(ids)
    names, sizes = np.unique(labels, return_counts=True)
    return {frozenset(ids[labels == name].tolist()) for name in names[(sizes >= 20) & (names != -1)]}
