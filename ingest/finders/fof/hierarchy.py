"""Groups at falling linking lengths, each inside one of the length before: finding, saving and reading them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ingest.disk import Columns
from ingest.finders.base import Findings, Task
from ingest.finders.compiled import in_parallel
from ingest.finders.fof import columns
from ingest.finders.fof.groups import Groups, find_groups, members, membership_file
from ingest.finders.fof.properties import measure_groups
from ingest.finders.schema import SOURCE_ID, draft, key, particle_ids
from ingest.trees.numbering import NONE, number_trees
from tapservice.metadata import Column, ForeignKey, TableKind, Tree
from tapservice.store import Draft


def find_hierarchy(task: Task, lengths: Sequence[float]) -> list[Groups]:
    """Find, measure and save the groups at each of these falling lengths, given in mean particle spacings."""
    snapshot = task.snapshot
    levels: list[Groups] = []
    for length in lengths:
        path, within = _membership_path(task.folder, length), levels[-1] if levels else None
        levels.append(find_groups(snapshot, length * snapshot.conditions.mean_spacing, path, task.memory, within))
        task.advance(0.7 / len(lengths))

    def measure(level: int) -> None:
        groups = levels[level]
        hosts = levels[level - 1].membership[groups.first_rows] if level else np.full(len(groups.sizes), NONE)
        catalogue = measure_groups(snapshot, groups, task.memory) | {"host": hosts}
        np.savez(_catalogue_path(task.folder, lengths[level]), **catalogue)  # type: ignore[arg-type]
        task.advance(0.3 / len(lengths))

    in_parallel(measure, range(len(lengths)))
    return levels


def read_groups(folder: Path, length: float, names: Iterable[str] | None = None) -> Columns:
    """Return the groups' properties, and as `host` the NInFile of each one's group at the length before."""
    with np.load(_catalogue_path(folder, length)) as saved:
        return {name: saved[name] for name in names or saved.files}


def concatenate(parts: Sequence[Columns]) -> Columns:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def substructure_trees(folders: Mapping[int, Path], lengths: Sequence[float]) -> Columns:
    """Return the groups of every level, latest snapshot first, with `snapnum`, `level` and their tree ids."""
    parts = []
    start = level_start = 0
    for snapnum in reversed(list(folders)):
        for level, length in enumerate(lengths):
            groups = read_groups(folders[snapnum], length)
            count = len(groups["host"])
            host_rows = level_start + groups["host"].astype(np.int64) if level else np.full(count, NONE)
            parts.append(
                groups | {"host": host_rows, "snapnum": np.full(count, snapnum), "level": np.full(count, level)}
            )
            start, level_start = start + count, start
    nodes = concatenate(parts)
    return nodes | number_trees(np.arange(start), nodes["host"], mass=nodes["np"]).columns(columns.SUBSTRUCTURE_TREE)


def tree_keys(table: str, tree: Tree) -> list[ForeignKey]:
    links = (
        tree.descendant,
        tree.last_progenitor,
        tree.main_leaf,
        tree.root,
        tree.first_progenitor,
        tree.next_progenitor,
    )
    return [key(link, table, tree.node) for link in links]


def length_table(findings: Findings, name: str, layout: Sequence[Column], lengths: Sequence[float], of: str) -> Draft:
    rows = {layout[0].name: np.arange(len(lengths)), layout[1].name: np.array(lengths)}
    return draft(findings, name, f"The linking length of each level of {of}.", layout, [rows])


def particle_table(
    findings: Findings, name: str, snapnum: int, length: float, target: tuple[str, str], group_ids: NDArray
) -> Draft:
    """Return the table that links particles to the groups of one length, whose ids are in the column `target`."""
    snapshot = findings.particles[snapnum]
    membership = membership_file(_membership_path(findings.folders[snapnum], length))

    def parts() -> Iterator[dict]:
        for rows, numbers in members(snapshot, membership, findings.memory):
            yield {**particle_ids(findings, snapnum, snapshot.ids[rows]), "fofId": group_ids[numbers]}

    # With other snapshots, one may ask which group a particle of theirs is in here.
    followed = [(SOURCE_ID.name,)] if len(findings.particles) > 1 else []
    return draft(
        findings,
        name,
        f"The particles of the {target[0]} groups with linking length {length} in snapshot {snapnum}.",
        columns.particle_links(".".join(target)),
        parts(),
        foreign_keys=(key("particleId", "particles"), key("fofId", *target)),
        kind=TableKind.MEMBERS,
        indexes=(("fofId",), *followed),
        order=("snapnum", "fofId"),
    )


def _catalogue_path(folder: Path, length: float) -> Path:
    return folder / f"groups-{length}.npz"


def _membership_path(folder: Path, length: float) -> Path:
    return folder / f"membership-{length}"
