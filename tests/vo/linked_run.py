"""A small synthetic run with groups, a merger tree, profiles and particles, kept as plain lists for tests to search."""

import numpy as np

from tapservice.metadata import ForeignKey, Simulation, TableKind, Tree
from tests.publishing import publish

BOX = 50.0
FIRST = 2**53 + 1  # no double holds it
COUNT = 130
_rng = np.random.default_rng(11)

# The first group lies across a corner of the box. The last ten are subhaloes of the second.
GROUPS = {
    "groupId": [FIRST + each for each in range(COUNT)],
    "snapnum": [2] * COUNT,
    "host": [-1] * (COUNT - 10) + [FIRST + 1] * 10,
    "mass": [1e14 / (1 + each) for each in range(COUNT)],
    "rvir": [6.0] * COUNT,
    **{axis: [0.5, *_rng.uniform(0, BOX, COUNT - 1)] for axis in "xyz"},
}
# Its positions are in kpc, and those of the groups in Mpc.
PARTICLES = {
    "particleId": list(range(4000)),
    "snapnum": [1, 2] * 2000,
    **{axis: list(_rng.uniform(0, 1000 * BOX, 4000)) for axis in "xyz"},
}
MEMBERS = {"groupId": [FIRST + 1] * 5 + [FIRST + 2] * 2, "particleId": [1, 3, 5, 7, 9, 11, 13]}
SHELLS = {"groupId": [FIRST + 1] * 3, "r": [0.3, 0.1, 0.2], "rho": [1.0, 9.0, 4.0]}


def _nodes():
    """Each of the first 100 groups has a main branch of three nodes, and one more progenitor."""
    for each in range(100):
        root = 10 * each
        yield root, root, -1, root + 1, -1, root + 2, root + 3, 2, FIRST + each, 4.0
        yield root + 1, root, root, root + 2, root + 3, root + 2, root + 2, 1, None, 3.0
        yield root + 2, root, root + 1, -1, -1, root + 2, root + 2, 0, None, 2.0
        yield root + 3, root, root, -1, -1, root + 3, root + 3, 1, None, 1.0


NODES = dict(zip((*Tree().columns, "snapnum", "groupId", "mass"), map(list, zip(*_nodes(), strict=True)), strict=True))


def main_branch(group):
    """Walk from a group's node along the first progenitors."""
    node, branch = NODES["treeNodeId"][NODES["groupId"].index(group)], []
    while node != -1:
        branch.append(node)
        node = NODES["firstProgId"][NODES["treeNodeId"].index(node)]
    return branch


def particles_of(group):
    if listed := [particle for owner, particle in zip(*MEMBERS.values(), strict=True) if owner == group]:
        return listed
    place = GROUPS["groupId"].index(group)
    offsets = np.abs([np.divide(PARTICLES[axis], 1000) - GROUPS[axis][place] for axis in "xyz"])
    is_near = np.linalg.norm(np.minimum(offsets, BOX - offsets), axis=0) <= GROUPS["rvir"][place]
    return np.flatnonzero(is_near & np.equal(PARTICLES["snapnum"], 2)).tolist()


def publish_run(name, stored_in=None, access="public", particle_access=None):
    def table(table, data, described=None, access=access, **fields):
        publish(f"{name}.{table}", data, described, simulation, access, stored_in, **fields)

    def to(table, column):
        return ForeignKey((column,), table, (column,))

    simulation = Simulation(name, box_size=BOX, synthetic=True)
    place = {"snapshot": "snapnum", "x": "x", "y": "y", "z": "z"}
    table(
        "groups",
        GROUPS,
        {name: {"unit": "Mpc"} for name in ("x", "y", "z", "rvir")},
        kind=TableKind.HALOES,
        roles={"id": "groupId", "mass": "mass", "host": "host", **place},
        primary_key=("groupId",),
        radius="rvir",
        box_size=BOX,
        curve="libhilbert",
    )
    table(
        "trees",
        NODES,
        kind=TableKind.HALOES,
        roles={"id": "treeNodeId", "mass": "mass", "snapshot": "snapnum"},
        primary_key=("treeNodeId",),
        tree=Tree(),
        foreign_keys=(to("groups", "groupId"),),
        snapshot_views=True,
    )
    described = {"r": {"ucd": "phys.size.radius"}, "rho": {"ucd": "phys.density"}}
    table("shells", SHELLS, described, kind=TableKind.PROFILES, foreign_keys=(to("groups", "groupId"),))
    keys = to("groups", "groupId"), to("particles", "particleId")
    table("members", MEMBERS, kind=TableKind.MEMBERS, foreign_keys=keys)
    table(
        "particles",
        PARTICLES,
        {axis: {"unit": "kpc"} for axis in "xyz"},
        particle_access or access,
        kind=TableKind.PARTICLES,
        roles={"id": "particleId", **place},
        primary_key=("particleId",),
        box_size=1000 * BOX,
        curve="libhilbert",
    )
