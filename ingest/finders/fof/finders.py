"""The two uses of friends-of-friends: haloes with their substructure and mergers, and superclusters."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ingest.disk import Columns
from ingest.finders.base import Finder, Findings, Task
from ingest.finders.fof import columns
from ingest.finders.fof.groups import MIN_MEMBERS, members
from ingest.finders.fof.hierarchy import (
    find_hierarchy,
    length_table,
    particle_table,
    read_groups,
    substructure_trees,
    tree_keys,
)
from ingest.finders.fof.mergers import ROOTS_EXCEED, merger_trees
from ingest.finders.schema import draft, id_step, key
from ingest.trees.matching import MIN_SHARED, Members
from tapservice.metadata import MassDefinition, TableKind
from tapservice.store import Draft

# In mean particle spacings.
COMMON_LENGTH = 0.2
LENGTHS = (0.17, 0.085, 0.0425, 0.02125, 0.010625)
SUPERCLUSTER_LENGTHS = (0.35, 0.32, 0.29, 0.26, 0.23, 0.2, 0.17)


def _groups_of(length: float | None) -> dict[str, Any]:
    """Return what a table of groups means. One that mixes levels has no one linking length."""
    return {"kind": TableKind.HALOES, "mass_definition": MassDefinition("fof", length), "radius": "size"}


class FofFinder(Finder):
    name = "fof"
    summary = "friends-of-friends groups and their trees"
    table_names = "FOF(Particles)?[1-4]?|FOFc|FOFMtree|FOFSub|linkLength"

    def find(self, task: Task) -> None:
        levels = find_hierarchy(task, (COMMON_LENGTH, *LENGTHS))
        grouped = members(task.snapshot, levels[1].membership, task.memory)
        batches = ({"ids": task.snapshot.ids[rows], "groups": numbers} for rows, numbers in grouped)
        Members(task.folder).write(batches, task.memory)
        if not task.is_last:
            for groups in levels:
                groups.membership.path.unlink()

    def tables(self, findings: Findings) -> Iterator[Draft]:
        counts = [
            len(read_groups(folder, length, ["np"])["np"])
            for folder in findings.folders.values()
            for length in (COMMON_LENGTH, *LENGTHS)
        ]
        tables = _FofTables(findings, id_step(10**8, max(counts)))
        for level, length in enumerate(LENGTHS):
            yield tables.groups(f"FOF{level or ''}", length, level)
        yield tables.groups("FOFc", COMMON_LENGTH, 0)
        yield tables.mergers()
        yield tables.substructure()
        yield length_table(findings, "linkLength", columns.LINK_LENGTHS, LENGTHS, "FOF, FOF1 to FOF4 and FOFSub")
        if tables.last in findings.particles:
            yield from map(tables.particles, range(len(LENGTHS)))


@dataclass(frozen=True)
class _FofTables:
    findings: Findings
    step: int

    @property
    def last(self) -> int:
        return max(self.findings.folders)

    def with_ids(self, groups: Columns, **constants: int) -> dict:
        values: dict = groups | constants
        return values | {"fofId": (values["snapnum"] * 10 + values["level"]) * self.step + values["NInFile"]}

    def groups(self, name: str, length: float, level: int) -> Draft:
        return draft(
            self.findings,
            name,
            f"Friends-of-friends groups of {MIN_MEMBERS} particles or more, "
            f"with a linking length of {length} mean particle spacings.",
            columns.GROUPS if length in LENGTHS else columns.COMMON_GROUPS,
            (
                self.with_ids(read_groups(folder, length), snapnum=snapnum, level=level)
                for snapnum, folder in self.findings.folders.items()
            ),
            roles={"mass": "mass"},
            foreign_keys=[key("level", "linkLength")] if length in LENGTHS else [],
            indexes=(("snapnum", "mass"), ("snapnum", "np")),
            **_groups_of(length),
        )

    def mergers(self) -> Draft:
        return draft(
            self.findings,
            "FOFMtree",
            f"Merger trees of the FOF groups with more than {ROOTS_EXCEED} particles in snapshot {self.last}. "
            f"A group descends to the one that has most of its particles, and at least {MIN_SHARED}.",
            columns.MERGERS,
            [self.with_ids(merger_trees(self.findings, LENGTHS[0]), level=0)],
            roles={"mass": "mass", "descendant": "descendantId"},
            foreign_keys=[key("fofId", "FOF"), *tree_keys("FOFMtree", columns.MERGER_TREE)],
            indexes=(("fofId",), ("descendantId",), ("snapnum", "mass"), ("treeSnapnum",)),
            tree=columns.MERGER_TREE,
            **_groups_of(LENGTHS[0]),
        )

    def substructure(self) -> Draft:
        return draft(
            self.findings,
            "FOFSub",
            f"Substructure trees in snapshot {self.last}: each FOF group, and inside it those of FOF1 to FOF4.",
            columns.SUBSTRUCTURE,
            [self.with_ids(substructure_trees({self.last: self.findings.folders[self.last]}, LENGTHS))],
            roles={"mass": "mass", "host": "hostId"},
            foreign_keys=[key("level", "linkLength"), *tree_keys("FOFSub", columns.SUBSTRUCTURE_TREE)],
            indexes=(("hostId",), ("level", "mass"), ("fofId",)),
            tree=columns.SUBSTRUCTURE_TREE,
            **_groups_of(None),
        )

    def particles(self, level: int) -> Draft:
        groups = read_groups(self.findings.folders[self.last], LENGTHS[level], ["NInFile"])
        ids = self.with_ids(groups, snapnum=self.last, level=level)["fofId"]
        target = f"FOF{level or ''}", "fofId"
        return particle_table(self.findings, f"FOFParticles{level or ''}", self.last, LENGTHS[level], target, ids)


class SuperclusterFinder(Finder):
    name = "superclusters"
    summary = "friends-of-friends superclusters"
    table_names = "FOFScl|FOFSclParticles_[0-9]+_l[0-6]|linkLengthScl"
    default = "last"

    def find(self, task: Task) -> None:
        find_hierarchy(task, SUPERCLUSTER_LENGTHS)

    def tables(self, findings: Findings) -> Iterator[Draft]:
        nodes = substructure_trees(findings.folders, SUPERCLUSTER_LENGTHS)
        yield draft(
            findings,
            "FOFScl",
            f"Superclusters: friends-of-friends groups with linking lengths from {SUPERCLUSTER_LENGTHS[0]} down to "
            f"{SUPERCLUSTER_LENGTHS[-1]} mean particle spacings, as substructure trees.",
            columns.SUPERCLUSTERS,
            [nodes | {"sclevel": nodes["level"]}],
            roles={"mass": "mass", "host": "hostId"},
            foreign_keys=[key("sclevel", "linkLengthScl"), *tree_keys("FOFScl", columns.SUBSTRUCTURE_TREE)],
            indexes=(("hostId",), ("sclevel", "mass")),
            tree=columns.SUBSTRUCTURE_TREE,
            **_groups_of(None),
        )
        yield length_table(findings, "linkLengthScl", columns.SUPERCLUSTER_LINK_LENGTHS, SUPERCLUSTER_LENGTHS, "FOFScl")
        for snapnum in sorted(findings.folders.keys() & findings.particles.keys()):
            for level, length in enumerate(SUPERCLUSTER_LENGTHS):
                ids = nodes["fofSubId"][(nodes["snapnum"] == snapnum) & (nodes["level"] == level)]
                name = f"FOFSclParticles_{snapnum}_l{level}"
                yield particle_table(findings, name, snapnum, length, ("FOFScl", "fofSubId"), ids)
