"""Checks that two snapshots are of one run, which headers cannot show if runs differ only in their random seed.

Within one run, particles move along their velocities. From one run to another they seem to move against them, because
they lose the first run's displacement, which points along their velocity.
"""

from pathlib import Path

import numpy as np

from ingest.analysis.inputs import InputSnapshot
from ingest.finders.snapshot import OrderedSnapshot, batch_rows
from ingest.spill import splitmix64
from tapservice.errors import InputError

_TRACERS = 4000
# A threshold for the mean cosine between velocity and displacement, whose noise is 0.01 with that many tracers.
_CLEAR_ALIGNMENT = 0.1
_FEWEST_TRACERS = 1000


def save_tracers(snapshot: OrderedSnapshot, path: Path, memory: int) -> None:
    """Save a sample of the particles, chosen by id so that it is the same in each snapshot."""
    count, step = snapshot.info.count, batch_rows(memory)
    stride = np.uint64(max(count // _TRACERS, 1))
    rows = np.concatenate(
        [at + np.flatnonzero(splitmix64(snapshot.ids[at : at + step]) % stride == 0) for at in range(0, count, step)]
    )
    np.savez(path, ids=snapshot.ids[rows], positions=snapshot.positions[rows], velocities=snapshot.velocities[rows])


def check_continuity(earlier: InputSnapshot, later: InputSnapshot, earlier_path: Path, later_path: Path) -> list[str]:
    """Refuse snapshots whose tracers show different runs, and return a note if they leave it in doubt."""
    box_size = earlier.info.box_size
    with np.load(earlier_path) as before, np.load(later_path) as after:
        _, rows, later_rows = np.intersect1d(before["ids"], after["ids"], return_indices=True)
        tracers, velocities = len(before["ids"]), before["velocities"][rows].astype(float)
        steps = (after["positions"][later_rows] - before["positions"][rows] + box_size / 2) % box_size - box_size / 2
    pair = f"{earlier.name} and {later.name}"
    remedy = "Analyse them as separate simulations."
    if len(rows) < tracers / 2:
        raise InputError(f"{pair} are from different runs: most of their particle ids differ. {remedy}")
    lengths = np.linalg.norm(steps, axis=1) * np.linalg.norm(velocities, axis=1)
    cosines = (steps * velocities).sum(axis=1)[lengths > 0] / lengths[lengths > 0]
    if len(cosines) < _FEWEST_TRACERS or cosines.mean() > _CLEAR_ALIGNMENT:
        return []
    if cosines.mean() < -_CLEAR_ALIGNMENT:
        raise InputError(
            f"{pair} are from different runs, such as two seeds of one set-up: between them the particles move "
            f"against their velocities. {remedy}"
        )
    return [
        f"Between {pair} the particles do not follow their velocities. If these are from different runs, or the ids "
        "change between them, the merger trees mean nothing."
    ]
