"""Synthetic source files for a small archive."""

import numpy as np

from tests.ingest.readers.snapshots.writers import Box, write_gadget, write_hdf5

ROCKSTAR_HEADER = """#ID DescID Mvir Vmax Vrms Rvir Rs Np X Y Z VX VY VZ PID
#a = {aexp}
#Om = 0.300000; Ol = 0.700000; h = 0.700000
#Unbound Threshold: 0.500000; FOF Refinement Threshold: 0.700000
#Particle mass: 1.00000e+10 Msun/h
#Box size: 100.000000 Mpc/h
#Units: Masses in Msun / h
#Units: Positions in Mpc / h (comoving)
#Units: Velocities in km / s (physical, peculiar)
#Units: Halo Distances, Lengths, and Radii in kpc / h (comoving)
"""


def write_csv(path, **columns):
    rows = zip(*columns.values(), strict=True)
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in (columns, *rows)))
    return path


def write_rockstar(folder):
    """Snapshots 0 to 2, of 48, 24 and 12 haloes. They merge in pairs, and every fourth lies in the one before it."""
    rng = np.random.default_rng(1)
    for snapnum, (count, aexp) in enumerate([(48, 0.25), (24, 0.5), (12, 1.0)]):
        ids = np.arange(count)
        is_sub = ids % 4 == 3
        mass = 10 ** rng.uniform(12, 14, count) / np.where(is_sub, 100, 1)
        radius = np.cbrt(mass / 1e12) * 200
        positions = rng.uniform(1, 99, (count, 3))
        positions[is_sub] = positions[ids[is_sub] - 1] + 0.05
        descendants = ids // 2 if snapnum < 2 else np.full(count, -1)
        columns = (ids, descendants, mass, radius * 0.8, radius * 0.9, radius, radius / 7, mass // 1e10, positions)
        rows = np.column_stack([*columns, rng.normal(0, 300, (count, 3)), np.where(is_sub, ids - 1, -1)])
        header = ROCKSTAR_HEADER.format(aexp=aexp).strip()
        np.savetxt(path := folder / f"out_{snapnum}.list", rows, "%.6g", header=header, comments="")
        yield path


def write_particles(folder, snapnum):
    """The same 1,200 particles in every snapshot."""
    ids = np.arange(1, 1201)
    axes = {axis: (ids * step + snapnum) % 800 / 8 for axis, step in zip("xyz", (37, 211, 389), strict=True)}
    return write_csv(folder / f"particles_{snapnum}.csv", id=ids, snapnum=[snapnum] * len(ids), **axes)


def write_snapshots(folder):
    """Two snapshots of a box of 16 Mpc/h. Of 900 particles, 300 and 150 lie in two clumps, one across a corner."""
    rng = np.random.default_rng(2)
    clumps = [rng.normal(0, 0.12, (300, 3)), rng.normal(8, 0.1, (150, 3))]
    field = (np.indices((9, 10, 5)).reshape(3, -1).T + 0.5) * 16 / [9, 10, 5]
    positions, velocities = np.concatenate([*clumps, field]), rng.normal(0, 150, (900, 3))
    for name, write, aexp in [("snapshot_000", write_gadget, 0.5), ("snapshot_001.hdf5", write_hdf5, 1.0)]:
        moved = (positions + velocities * aexp * 1e-4) % 16
        yield write(folder / name, Box(moved, velocities, np.arange(1, 901), side=16.0, aexp=aexp))
