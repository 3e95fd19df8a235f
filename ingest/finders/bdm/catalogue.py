"""One snapshot's haloes and profiles at one overdensity: making them, and keeping them in a folder."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ingest.disk import Columns
from ingest.finders.base import Task
from ingest.finders.bdm.cloud import BYTES_PER_PARTICLE, Cloud, by_region
from ingest.finders.bdm.distinct import Host, find_hosts
from ingest.finders.bdm.epoch import Epoch
from ingest.finders.bdm.haloes import family_of
from ingest.finders.bdm.maxima import Maxima
from ingest.finders.bdm.profiles import PROFILES_EXCEED, REACH, SHELLS, profile_columns, shells_of
from ingest.finders.bdm.properties import SUMS, properties, sums_of
from ingest.finders.compiled import in_parallel
from ingest.finders.snapshot import OrderedSnapshot


@dataclass(frozen=True)
class Catalogue:
    folder: Path
    name: str

    def haloes(self) -> Columns:
        """Return the columns from `NInCat` on, in that order. `host` is the host's NInCat, or 0."""
        return dict(np.load(self.folder / f"{self.name}.npz"))

    def profiles(self) -> Columns:
        """Return `NInCat`, the `shell` numbers and the columns from `R_Rvir` on, in order of the first two."""
        return dict(np.load(self.folder / f"{self.name}prof.npz"))

    def save(self, haloes: Columns, profiles: Columns) -> None:
        for suffix, columns in ("", haloes), ("prof", profiles):
            np.savez(self.folder / f"{self.name}{suffix}.npz", **columns)  # type: ignore[arg-type]


def make_catalogue(task: Task, name: str, maxima: Maxima, epoch: Epoch, share: float) -> None:
    """Save the catalogue in the task's folder. This is `share` of the task's work."""
    density = epoch.overdensities[name]
    hosts = find_hosts(task, maxima.denser_than(density), density)
    task.advance(share / 2 if hosts else share)

    def measure(part: NDArray) -> tuple[NDArray, ...]:
        measured = _measure(task.snapshot, [hosts[index] for index in part], epoch)
        task.advance(share / 2 * len(part) / len(hosts))
        return measured

    parts = by_region(task.snapshot.regions(task.memory, BYTES_PER_PARTICLE), np.array([host.row for host in hosts]))
    measured = in_parallel(measure, parts) or [_measure(task.snapshot, [], epoch)]
    sums, distinct, shell_counts, shells = map(np.concatenate, zip(*measured, strict=True))

    # Subhalos follow their host, so that among equal masses too the order owes nothing to the regions.
    order = np.argsort(-sums["count"], kind="stable")
    ranks = order.argsort() + 1
    host_ranks = np.where(distinct, 0, ranks[distinct][distinct.cumsum() - 1])
    haloes = properties(sums[order], epoch, task.snapshot.conditions.box_size)
    owners = np.repeat(ranks, shell_counts)
    shells = shells[owners.argsort(kind="stable")]
    Catalogue(task.folder, name).save(
        {"NInCat": ranks[order], "host": host_ranks[order], **haloes},
        {"NInCat": np.sort(owners), "shell": shells["number"], **profile_columns(shells, epoch)},
    )


def _measure(snapshot: OrderedSnapshot, hosts: list[Host], epoch: Epoch) -> tuple[NDArray, ...]:
    """Return, for the hosts and their subhalos: the sums, which are distinct, how many shells each has, the shells."""
    sums, shells = [np.empty(0, SUMS)], [np.empty(0, SHELLS)]
    distinct, shell_counts = [], []
    if hosts:
        centres, radii = np.array([host.centre for host in hosts]), np.array([host.radius for host in hosts])
        cloud = Cloud(snapshot, centres, REACH * radii)
    for host in hosts:
        for index, halo in enumerate(family_of(host, cloud, epoch)):
            sums.append(sums_of(halo, epoch))
            distinct.append(index == 0)
            if profiled := halo.bound.sum() > PROFILES_EXCEED:
                shells.append(shells_of(halo, cloud.sphere(halo.centre, REACH * halo.radius), epoch))
            shell_counts.append(len(shells[-1]) if profiled else 0)
    return (
        np.concatenate(sums, dtype=SUMS),
        np.array(distinct, bool),
        np.array(shell_counts, int),
        np.concatenate(shells, dtype=SHELLS),
    )
