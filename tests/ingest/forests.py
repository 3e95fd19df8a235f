"""Synthetic forests, and the slow, obvious way to number them."""

from collections import defaultdict

import numpy as np

TREE_COLUMNS = ("treeNodeId", "treeRootId", "descendantId", "firstProgId", "nextProgId", "mainLeafId", "lastProgId")


def random_forest(seed, count=300):
    """Shuffled rows with tied masses, skipped snapshots, and descendants that are -1, the row itself or absent."""
    rng = np.random.default_rng(seed)
    ids = rng.choice(10 * count, count, replace=False) + 2**53
    snapshots = rng.integers(0, 12, count)
    descendants = np.full(count, -1)
    for row in range(count):
        later = np.flatnonzero((snapshots > snapshots[row]) & (snapshots <= snapshots[row] + 2))
        if len(later) and rng.random() < 0.9:
            descendants[row] = ids[rng.choice(later)]
        else:
            descendants[row] = rng.choice([-1, ids[row], 7])
    return {"id": ids, "desc_id": descendants, "snapnum": snapshots, "mass": rng.integers(1, 5, count) * 1e11}


def walk(forest, main=None, first_rank=0):
    """Return the tree columns of each source id, by recursion."""
    ids, descendants, snapshots, mass = (forest[name].tolist() for name in ("id", "desc_id", "snapnum", "mass"))
    present, progenitors, roots, numbered = set(ids), defaultdict(list), [], {}
    for row, descendant in enumerate(descendants):
        (progenitors[descendant] if descendant in present and descendant != ids[row] else roots).append(row)

    def visit(row, node, root, descendant):
        own = numbered[ids[row]] = dict(zip(TREE_COLUMNS, (node, root, descendant, -1, -1, node, node), strict=True))
        previous = None
        for each in sorted(progenitors[ids[row]], key=lambda r: (main is None or not main[r], -mass[r], ids[r])):
            child = visit(each, own["lastProgId"] + 1, root, node)
            own["lastProgId"] = child["lastProgId"]
            if previous is None:
                own["firstProgId"], own["mainLeafId"] = child["treeNodeId"], child["mainLeafId"]
            else:
                previous["nextProgId"] = child["treeNodeId"]
            previous = child
        return own

    for rank, row in enumerate(sorted(roots, key=lambda r: -snapshots[r]), first_rank):
        visit(row, (rank + 1) * 10**8, (rank + 1) * 10**8, -1)
    return numbered


def grown_forest(count, snapshots=40, seed=1):
    """About so many nodes, in trees whose masses follow a steep power law. Haloes shrink and split back in time."""
    rng = np.random.default_rng(seed)

    def grow(roots):
        mass = np.minimum(((np.arange(roots) + 0.5) / roots) ** (-1 / 0.9), roots / 2)
        levels, first = [(rng.permutation(mass), np.full(roots, -1))], 0
        for _ in range(snapshots - 1):
            mass = levels[-1][0]
            rows = np.arange(len(mass))
            minor = np.repeat(rows, rng.poisson(0.03 * mass**0.75))
            shed = np.minimum(1 + rng.pareto(1.0, len(minor)), mass[minor] / 3)
            kept = np.maximum(mass - np.bincount(minor, shed, len(mass)), mass / 2) * rng.uniform(0.93, 1, len(mass))
            masses, descendants = np.concatenate([kept, shed]), np.concatenate([rows, minor]) + first
            levels.append((masses[masses > 0.5], descendants[masses > 0.5]))
            first += len(mass)
        return levels

    trial = max(count // 50, 2)
    levels = grow(round(trial * count / sum(len(mass) for mass, _ in grow(trial))))
    mass, descendants = map(np.concatenate, zip(*levels, strict=True))
    snapnum = np.repeat(np.arange(snapshots)[::-1], [len(each) for each, _ in levels])
    return {"id": np.arange(len(mass)), "desc_id": descendants, "snapnum": snapnum, "mass": mass * 1e10}
