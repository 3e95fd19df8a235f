"""Writes synthetic output of Rockstar, consistent-trees and uchuutools, with invented values."""

import ctypes
import struct

import h5py
import numpy as np

BOX = 40.0
SCALES = {5: 0.5, 6: 0.75, 7: 1.0}
MASSES = (8e12, 4e12, 2e12, 1e12)  # of the haloes of each snapshot, of which the first two are in chunk 0
RUN = "#Om = 0.300000; Ol = 0.700000; h = 0.700000\n#Unbound Threshold: 0.500000; FOF Refinement Threshold: 0.700000\n"
RUN += f"#Particle mass: 1.00000e+10 Msun/h\n#Box size: {BOX:f} Mpc/h\n"
RUN += "#Units: Angular Momenta in (Msun/h) * (Mpc/h) * km/s\n"
TREE_RUN = f"#Omega_M = 0.300000; Omega_L = 0.700000; h0 = 0.700000\n#Full box size = {BOX:f} Mpc/h\n"
TREE_RUN += "#Num_prog: How many progenitors.\n#Consistent Trees Version 1.01\n"
# The numbers of floats between the mass and the counts, and after the uncertainties.
RECORDS = {
    "0.99": {"floats": 13, "revision": 0, "magic": 0xFADEDACE00000000},
    "revision 0": {"floats": 28, "revision": 0},
    "revision 1, unnumbered": {"floats": 35, "revision": 0},
    "revision 1": {"floats": 35, "revision": 1},
    "revision 2": {"floats": 36, "revision": 2},
    "galaxies 1": {"floats": 35, "revision": 1, "added": 6},
    "galaxies 2": {"floats": 35, "revision": 2, "added": 6},
    "MPI with chi2": {"floats": 36, "revision": 2, "added": 1, "flags": 1},
    "MPI with axes": {"floats": 36, "revision": 2, "added": 6, "flags": 2},
    "MPI with all": {"floats": 36, "revision": 2, "added": 19, "flags": 7},
}


def write_binary(
    path,
    counts,
    *,
    first=0,
    snap=7,
    chunk=0,
    bounds=(0, 0, 0, BOX, BOX, BOX),
    order="<",
    scale=None,
    masses=None,
    **record,
):
    """Halo n has counts[n] particles, whose ids run on from 1000 times the first id. The kth float after pos is k."""
    floats, added = record.get("floats", 36), record.get("added", 0)

    class Halo(ctypes.LittleEndianStructure if order == "<" else ctypes.BigEndianStructure):
        _fields_ = (
            ("id", ctypes.c_int64),
            ("pos", ctypes.c_float * 12),
            ("floats", ctypes.c_float * floats),
            ("counts", ctypes.c_int64 * 6),
            ("errors", ctypes.c_float * (3 + added)),
        )

    rows = np.zeros(len(counts), np.dtype(Halo))
    rows["id"] = first + np.arange(len(rows))
    rows["pos"] = (rows["id"][:, None] * 10 + 5) % BOX
    rows["floats"], rows["errors"] = 1 + np.arange(floats), 1 + np.arange(3 + added)
    rows["floats"][:, 0] = 1e10 * np.array(counts) if masses is None else masses
    rows["counts"][:, 0], rows["counts"][:, 2] = counts, np.cumsum(counts) - counts
    total = int(np.sum(counts))
    values = record.get("magic", 0xFADEDACEC0C0D0D0), snap, chunk, scale or SCALES.get(snap, 1), 0.3, 0.7, 0.7, *bounds
    values += len(rows), total, BOX, 1e10, 1, record.get("revision", 2), b"synthetic", record.get("flags", 0)
    ids = (1000 * first + np.arange(total)).astype(f"{order}i8")
    path.write_bytes(
        struct.pack(f"{order}Q2q10f2q2fqi12si", *values).ljust(256, b"\0") + rows.tobytes() + ids.tobytes()
    )
    return path


def write_table(path, names, header, rows):
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"#{names}\n{header}" + "".join(" ".join(map(str, row)) + "\n" for row in rows))
    return path


def tree_rows(trees=4, length=3):
    """Return trees in depth-first order, with uchuutools' types. Only the first has a merger."""
    integers = "id desc_id num_prog pid upid mmp Depth_first_ID Tree_root_ID Next_coprogenitor_depthfirst_ID"
    integers += " Last_progenitor_depthfirst_ID Last_mainleaf_depthfirst_ID"
    floats = "desc_scale Mvir Rvir x y z Snap_idx"
    types = [("scale", "f8"), *((n, "i8") for n in integers.split()), *((n, "f8") for n in floats.split())]
    tree, depth = np.divmod(np.arange(trees * length), length)
    tree, depth = np.insert(tree, length, 0), np.insert(depth, length, 1)
    rows, rank = np.zeros(len(tree), types), np.arange(len(tree))
    root = np.searchsorted(tree, tree)
    rows["id"], rows["Tree_root_ID"], rows["Depth_first_ID"] = 9000 - rank + len(rank), 9000 - root + len(rank), rank
    rows["desc_id"] = np.where(depth, rows["id"] + 1, -1)
    rows["pid"] = rows["upid"] = rows["Next_coprogenitor_depthfirst_ID"] = -1
    rows["Last_progenitor_depthfirst_ID"] = rows["Last_mainleaf_depthfirst_ID"] = rank - depth + length - 1
    rows["num_prog"], rows["mmp"], rows["Snap_idx"] = depth < length - 1, 1, length - 1 - depth
    rows["scale"], rows["Mvir"], rows["Rvir"] = 1 - depth / (length + 1), 1e12 * (1 + tree % 8), 200
    rows["desc_scale"] = np.where(depth, 1 - (depth - 1) / (length + 1), 0)
    rows["x"] = rows["y"] = rows["z"] = (tree * 10 + 5) % BOX
    merging = rows[length]
    merging["desc_id"], merging["mmp"], merging["num_prog"], merging["Mvir"] = rows["id"][0], 0, 0, 5e11
    merging["Last_progenitor_depthfirst_ID"] = merging["Last_mainleaf_depthfirst_ID"] = length
    rows[0]["num_prog"], rows[0]["Last_progenitor_depthfirst_ID"] = 2, length
    rows[1]["Next_coprogenitor_depthfirst_ID"] = length
    return rows


def write_converted(path, rows, group, *, compound=False, kind="Consistent Trees", **attributes):
    path.parent.mkdir(exist_ok=True)
    with h5py.File(path, "w") as file:
        if kind:
            header = [f"#{' '.join(rows.dtype.names)}\n", *TREE_RUN.splitlines(keepends=True)]
            file.attrs.update({"input_catalog_type": np.bytes_(kind), f"{kind}_metadata": np.array(header, "S")})
            constants = {"Omega_M": 0.3, "Omega_L": 0.7, "hubble": 0.7, "Boxsize": BOX}
            file.create_group("simulation_params").attrs.update(constants)
        file.attrs.update(attributes)
        for name, values in ({"halos": rows} if compound else {name: rows[name] for name in rows.dtype.names}).items():
            file.require_group(group).create_dataset(
                name, data=values, chunks=(min(len(rows), 2000) or 1,), maxshape=(None,)
            )
        if group == "Forests":
            file["ForestInfo"] = np.array([(1, 0, len(rows))], "i8,i8,i8")
    return path


def write_forests(folder, rows=None, compound=False):
    """Write forest.h5 and two files of forests. The links have the folder that the converter was told to write to."""
    rows = tree_rows() if rows is None else rows
    roots = np.flatnonzero(rows["desc_id"] == -1)
    with h5py.File(folder / "forest.h5", "w") as file:
        file.attrs.update(Nfiles=2, TotNforests=2, TotNhalos=len(rows))
        for number, part in enumerate(np.split(rows, [roots[len(roots) // 2]])):
            write_converted(folder / f"forest_{number}.h5", part, "Forests", compound=compound, Nhalos=len(part))
            file[f"File{1 - number}"] = h5py.ExternalLink(f"converted/forest_{number}.h5", "/")
    return folder / "forest.h5"


def write_halolists(folder, **layout):
    """Write the last two snapshots as Uchuu's catalogues, in two chunks each."""
    rows = tree_rows()
    for snapnum, name in (1, "z0p33"), (2, "z0p00"):
        for chunk, part in enumerate(np.array_split(rows[rows["Snap_idx"] == snapnum], 2)):
            path = folder / f"halodir_{snapnum:03}" / f"halolist_{name}_{chunk}.h5"
            write_converted(path, part, **{"group": "/", "kind": "Consistent Trees (hlist)", **layout})


def write_list(folder, snapnum, name=None):
    rows = [(n, n if snapnum < 7 else -1, mass, 200, 300, *[n * 10 + 5] * 3) for n, mass in enumerate(MASSES)]
    header = f"#a = {SCALES[snapnum]:f}\n{RUN}"
    return write_table(folder / (name or f"out_{snapnum}.list"), "ID DescID Mvir Vmax Rvir X Y Z", header, rows)


def write_chunks(folder, snapnum, name=None):
    for chunk in 0, 1:
        stem, masses = f"halos_{name or snapnum}.{chunk}", MASSES[2 * chunk : 2 * chunk + 2]
        bounds = (20 * chunk, 0, 0, 20 * chunk + 20, BOX, BOX)
        write_binary(
            folder / f"{stem}.bin", [3, 2], first=2 * chunk, snap=snapnum, chunk=chunk, bounds=bounds, masses=masses
        )
        header = (
            f"#a = {SCALES[snapnum]:f}\n" + "#Bounds: ({:f}, {:f}, {:f}) - ({:f}, {:f}, {:f})\n".format(*bounds) + RUN
        )
        rows = [(n, 3, mass, mass, 300, *[n * 10 + 5] * 3) for n, mass in enumerate(masses, 2 * chunk)]
        write_table(folder / f"{stem}.ascii", "id num_p mvir mbound_vir rvir x y z", header, rows)


def write_stage(folder, stage, snapnum, first=0):
    rows = [
        (first + n, first + n + 4 * bool(first), mass, 200, *[n * 10 + 5] * 3, 1, 0, -1)
        for n, mass in enumerate(MASSES)
    ]
    names = "ID DescID Mvir Vmax X Y Z MMP Suspicious? PID"
    return write_table(folder / f"{stage}_{snapnum}.list", names, "#Units: Angular Momenta in km/s\n", rows)


def write_run(folder):
    """Write all that Rockstar and consistent-trees leave in one folder."""
    rows = tree_rows()
    names = "scale id desc_scale " + " ".join(n for n in rows.dtype.names[2:] if n != "desc_scale")
    rows = rows[names.split()].astype([(n, "i8" if n == "Snap_idx" else rows.dtype[n]) for n in names.split()])
    numbered = " ".join(f"{name}({place})" for place, name in enumerate(names.split()))
    for snapnum, scale in SCALES.items():
        write_list(folder, snapnum)
        write_chunks(folder, snapnum)
        for stage in "consistent", "dead", "really_consistent", "really_dead":
            write_stage(folder / "outputs", stage, snapnum)
        write_table(folder / f"outputs/statistics_{snapnum}.list", "Mass_bin T G D ND", "", [(12.0, 4, 4, 0, 0)])
        write_table(
            folder / f"outputs/logfile_{snapnum}.list", "Links from 0.5 to 0.75", "Severed link: none, at all\n", []
        )
        write_table(
            folder / f"hlists/hlist_{scale:.5f}.list", numbered, TREE_RUN, rows[rows["scale"] == scale].tolist()
        )
    lines = [line for row in rows for line in [("#tree", row["id"])] * int(row["desc_id"] < 0) + [row.tolist()]]
    write_table(folder / "trees/tree_0_0_0.dat", numbered, f"{TREE_RUN}4\n", lines)
    write_table(folder / "trees/forests.list", "TreeRootID ForestID", "", [(9013, 1), (9009, 2)])
    write_table(
        folder / "trees/locations.dat", "TreeRootID FileID Offset Filename", "", [(9013, 0, 9, "tree_0_0_0.dat")]
    )
    (folder / "outputs/scales.txt").write_text("".join(f"{snapnum} {scale}\n" for snapnum, scale in SCALES.items()))
    (folder / "outputs/merger_tree.cfg").write_text(
        f'Om=0.3 #Matter\nh0=0.7\nSCALEFILE = "scales.txt"\nBOX_WIDTH={BOX}\n'
    )
    for name in "rockstar.cfg", "auto-rockstar.cfg", "restart.cfg":
        (folder / name).write_text('FILE_FORMAT = "GADGET2"\nMASS_DEFINITION = "vir"\nNUM_WRITERS = 2\n')
    (folder / "profiling").mkdir()
    (folder / "profiling/profile.0").write_text("[Prof] S5,C0 1s: 100 fofs, 900 particles, 1s for conf.\n")
