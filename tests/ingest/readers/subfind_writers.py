"""Writes one synthetic catalogue in each of Subfind's layouts, as the codes' sources give them."""

import struct
from dataclasses import dataclass

import h5py
import numpy as np

from ingest.readers.lhalotree import RECORD

BOX, AEXP = 50.0, 0.5
# The second group has no subhalo, and those of the first and third cross the ends of chunks.
SUBHALO_LENGTHS = [[60, 30, 25, 22, 20], [], [40, 21], [33]]
UNBOUND = [7, 70, 0, 2]
PARAMETERS = {"UnitLength_in_cm": 3.085678e24, "UnitMass_in_g": 1.989e43, "UnitVelocity_in_cm_per_s": 1e5}
PARAMETERS |= {"HubbleParam": 0.7, "Omega0": 0.3, "OmegaLambda": 0.7, "ComovingIntegrationOn": 1, "BoxSize": BOX}
SPHERES = [f"Group_{quantity}_{sphere}" for sphere in ("Mean200", "Crit200", "TopHat200") for quantity in "MR"]


@dataclass
class Catalogue:
    groups: dict
    subhaloes: dict
    ids: np.ndarray

    def chunks(self, count):
        """Split the groups, subhaloes and ids each on their own, as Gadget does."""
        for n in range(count):
            groups, subhaloes = (
                {name: np.array_split(values, count)[n] for name, values in arrays.items()}
                for arrays in (self.groups, self.subhaloes)
            )
            yield n, Catalogue(groups, subhaloes, np.array_split(self.ids, count)[n])

    @property
    def counts(self):
        return len(self.groups["GroupLen"]), len(self.subhaloes["SubhaloLen"]), len(self.ids)


def catalogue(copies=1, box=BOX):
    rng = np.random.default_rng(3)
    numbers = np.tile([len(each) for each in SUBHALO_LENGTHS], copies)
    lengths = np.tile([sum(each) + more for each, more in zip(SUBHALO_LENGTHS, UNBOUND, strict=True)], copies)
    own = np.tile([length for each in SUBHALO_LENGTHS for length in each], copies)
    offsets, firsts, before = (np.cumsum(each) - each for each in (lengths, numbers, own))
    group = np.repeat(np.arange(len(numbers)), numbers)
    groups = {"GroupLen": lengths, "GroupOffset": offsets, "GroupMass": 2.0 * lengths}
    groups |= {name: rng.uniform(0, box, (len(lengths), 3)) for name in ("GroupPos", "GroupVel")}
    groups |= {name: (numbers > 0) * lengths * (1.0 if "_M_" in name else 0.001) for name in SPHERES}
    groups |= {"GroupContaminationLen": 0 * lengths, "GroupContaminationMass": 0.0 * lengths}
    groups |= {"GroupNsubs": numbers, "GroupFirstSub": firsts}
    subhaloes = {"SubhaloLen": own, "SubhaloOffset": offsets[group] + before - before[firsts[group]]}
    subhaloes |= {"SubhaloParent": 0 * own, "SubhaloMass": 2.0 * own}
    subhaloes |= {f"Subhalo{name}": rng.uniform(0, box, (len(own), 3)) for name in ("Pos", "Vel", "CM", "Spin")}
    subhaloes |= {f"Subhalo{name}": own / 64 for name in ("VelDisp", "Vmax", "VmaxRad", "HalfmassRad")}
    subhaloes |= {"SubhaloIDMostbound": subhaloes["SubhaloOffset"] + 1, "SubhaloGrNr": group}
    return Catalogue(groups, subhaloes, np.arange(1, lengths.sum() + 1))


def packed(values, order="<", real="f4", integer="i4"):
    return values.astype(order + (real if values.dtype.kind == "f" else integer)).tobytes()


def by_type(values, types=6):
    return np.outer(values, np.arange(types) == 1)


def _write_ids(path, chunk, whole, files, order, ids):
    counts = struct.pack(f"{order}3iqiI", chunk.counts[0], whole.counts[0], len(chunk.ids), len(whole.ids), files, 0)
    path.write_bytes(counts + packed(chunk.ids, order, integer=ids))


def write_subhalo_tab(folder, whole=None, files=3, order="<", real="f4", ids="u4", dispersions=False, types=False):
    whole, paths = whole or catalogue(), []
    (folder := folder / "groups_007").mkdir(exist_ok=True)
    for n, chunk in whole.chunks(files):
        (groups, subhaloes, members), totals = chunk.counts, whole.counts
        content = [struct.pack(f"{order}3iq3i", groups, totals[0], members, totals[2], files, subhaloes, totals[1])]
        for name, values in (chunk.groups | chunk.subhaloes).items():
            if name != "GroupVel":
                content.append(packed(values, order, real, ids if name == "SubhaloIDMostbound" else "i4"))
            if name == SPHERES[-1] and dispersions:
                content += [packed(values + 100, order, real)] * 3
        content += [packed(by_type(chunk.subhaloes["SubhaloMass"]), order, real)] * types
        paths.append(folder / f"subhalo_tab_007.{n}")
        paths[-1].write_bytes(b"".join(content))
        _write_ids(folder / f"subhalo_ids_007.{n}", chunk, whole, files, order, ids)
    return paths


def write_group_tab(folder, whole=None, files=2, order="<", ids="u4", sfr=False):
    whole, paths = whole or catalogue(box=1e6), []
    (folder := folder / "groups_007").mkdir(exist_ok=True)
    for n, chunk in whole.chunks(files):
        arrays = [chunk.groups[f"Group{name}"] for name in ("Len", "Offset", "Mass", "Pos", "Vel")]
        arrays += [by_type(arrays[0]), by_type(arrays[2]), *[arrays[2] / 8] * sfr]
        counts = struct.pack(f"{order}3iqi", chunk.counts[0], whole.counts[0], len(chunk.ids), len(whole.ids), files)
        paths.append(folder / f"group_tab_007.{n}")
        paths[-1].write_bytes(counts + b"".join(packed(each, order) for each in arrays))
        _write_ids(folder / f"group_ids_007.{n}", chunk, whole, files, order, ids)
    return paths


def _labelled(blocks, order):
    def record(content):
        return struct.pack(f"{order}I", len(content)).join([b"", content, b""])

    return b"".join(
        record(label.ljust(4).encode() + struct.pack(f"{order}I", len(content) + 8)) + record(content)
        for label, content in blocks
        if content
    )


def write_blocks(folder, whole=None, files=3, order="<", real="f4", ids="u4", info=True):
    whole, paths = whole or catalogue(), []
    of_groups = "GLEN GOFF MTOT GPOS - M200 R200 MCRI RCRI MVIR RVIR NCON MCON NSUB FSUB"
    of_subhaloes = "SLEN SOFF SSUB MSUB SPOS SVEL SCM SPIN DSUB VMAX RMAX RHMS MBID GRNR"
    for n, chunk in whole.chunks(files):
        head = struct.pack(
            f"{order}3i60x2d8x3I16xi4d", *chunk.counts, AEXP, 1, *whole.counts, files, BOX, 0.3, 0.7, 0.7
        )
        parts = (of_groups, chunk.groups.values()), (of_subhaloes, chunk.subhaloes.values()), ("PID", [chunk.ids])
        blocks, entries = [], []
        for part, (labels, arrays) in enumerate(parts):
            for label, values in zip(labels.split(), arrays, strict=True):
                if label != "-":
                    integer = ids if label in ("MBID", "PID") else "i4"
                    blocks.append((label, packed(values, order, real, integer)))
                    code = real if values.dtype.kind == "f" else integer
                    kind = {"f4": "FLOAT", "f8": "DOUBLE", "u8": "LLONG"}.get(code, "LONG") + "N" * (values.ndim - 1)
                    words = f"{label:4}{kind:8}".encode()
                    entries.append(words + struct.pack(f"{order}7i", 2 * values.ndim - 1, *np.eye(6, dtype=int)[part]))
        paths.append(folder / f"sub_007.{n}")
        opening = [("HEAD", head.ljust(256, b"\0")), ("INFO", b"".join(entries) * info)]
        paths[-1].write_bytes(_labelled([*opening, *blocks], order))
    return paths


def _as_gadget4(whole):
    groups, subhaloes = dict(whole.groups), dict(whole.subhaloes)
    group = subhaloes["SubhaloGroupNr"] = subhaloes.pop("SubhaloGrNr")
    subhaloes["SubhaloRankInGr"] = np.arange(len(group)) - groups["GroupFirstSub"][group]
    subhaloes["SubhaloParentRank"] = subhaloes.pop("SubhaloParent")
    groups["GroupFirstSub"] = np.where(groups["GroupNsubs"], groups["GroupFirstSub"], -1)
    groups["GroupMassType"] = by_type(groups["GroupMass"], 2)
    for part, arrays in ("Group", groups), ("Subhalo", subhaloes):
        arrays[f"{part}OffsetType"] = by_type(arrays.pop(f"{part}Offset"), 2)
    return Catalogue(groups, subhaloes, whole.ids)


def write_gadget4_binary(folder, whole=None, files=2, order="<"):
    whole, paths = _as_gadget4(whole or catalogue()), []
    labels = "FLEN GroupLen FMAS GroupMass FPOS GroupPos FLOT GroupOffsetType FMTY GroupMassType FNSH GroupNsubs "
    labels += "FFSH GroupFirstSub SGNR SubhaloGroupNr SGRG SubhaloRankInGr SLEN SubhaloLen SMAS SubhaloMass "
    labels += "SPOS SubhaloPos SLOT SubhaloOffsetType SSPI SubhaloSpin SSPI SubhaloVelDisp SVRX SubhaloVmaxRad "
    labels = (labels + "SPRT SubhaloParentRank").split()
    for n, chunk in whole.chunks(files):
        arrays = chunk.groups | chunk.subhaloes
        blocks = [("HEAD", struct.pack(f"{order}6qi4x3d", *chunk.counts, *whole.counts, files, AEXP, 1, BOX))]
        blocks += [
            (label, packed(arrays[name], order, integer="i8" if label in ("FLOT", "FFSH", "SGNR", "SLOT") else "i4"))
            for label, name in zip(labels[::2], labels[1::2], strict=True)
        ]
        paths.append(folder / f"fof_subhalo_tab_007.{n}")
        paths[-1].write_bytes(_labelled(blocks, order))
    return paths


def write_groups(path, datasets, attributes):
    path.parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(path, "w") as file:
        for name, values in datasets.items():
            if len(values := np.asarray(values)):
                file[name] = values.astype("f4") if values.dtype.kind == "f" else values
        for name, stated in attributes.items():
            file.require_group(name).attrs.update(stated)
    return path


def write_hdf5(folder, whole=None, files=3, code="arepo", parameters=PARAMETERS, snapnum=7, aexp=AEXP, ids=False):
    whole, paths = whole or catalogue(), []
    whole = _as_gadget4(whole) if code == "gadget4" else whole
    names = "Ngroups", "Nsubhalos" if code == "gadget4" else "Nsubgroups", "Nids"
    for n, chunk in whole.chunks(files):
        header = {"NumFiles": files, "Time": aexp, "BoxSize": parameters.get("BoxSize", BOX)}
        header["Redshift"] = (1 / aexp - 1) * parameters.get("ComovingIntegrationOn", 1)
        for of, counts in ("ThisFile", chunk.counts), ("Total", whole.counts):
            header |= {f"{name}_{of}": count for name, count in zip(names, counts, strict=True)}
        datasets = {f"Group/{name}": values for name, values in chunk.groups.items()}
        datasets |= {f"Subhalo/{name}": values for name, values in chunk.subhaloes.items()}
        datasets |= {"IDs/ID": chunk.ids} if ids else {}
        path = folder / f"groups_{snapnum:03}/fof_subhalo_tab_{snapnum:03}.{n}.hdf5"
        paths.append(write_groups(path, datasets, {"Header": header, "Parameters": parameters}))
    return paths


def write_snapshot(folder, snapnum=7, aexp=AEXP, box=BOX):
    """Write the particles of all groups, in Mpc/h."""
    ids = catalogue().ids
    counts = by_type([len(ids)])[0]
    header = {"NumPart_ThisFile": counts, "NumPart_Total": counts, "MassTable": by_type([2.0])[0], "BoxSize": box}
    header |= {"NumFilesPerSnapshot": 1, "Time": aexp, "Redshift": 1 / aexp - 1}
    positions = np.random.default_rng(1).uniform(0, box, (len(ids), 3))
    datasets = {"PartType1/ParticleIDs": ids, "PartType1/Coordinates": positions, "PartType1/Velocities": positions}
    path = folder / f"snapdir_{snapnum:03}/snap_{snapnum:03}.0.hdf5"
    return write_groups(path, datasets, {"Header": header, "Parameters": PARAMETERS})


def _tree_rows():
    """Return two snapshots of the catalogue, later first, as one tree in which each subhalo becomes itself."""
    whole = catalogue()
    rows = {name: np.tile(whole.subhaloes[name].T, 2).T for name in ("SubhaloMass", "SubhaloPos", "SubhaloGrNr")}
    count, index = whole.counts[1], np.arange(2 * whole.counts[1])
    is_late = index < count
    central = whole.groups["GroupFirstSub"][rows["SubhaloGrNr"]] + count * ~is_late
    links = np.where(is_late, -1, index - count), np.where(is_late, index + count, -1), central
    return rows | {"SnapNum": 6 + is_late}, index, links


def write_gadget4_run(folder):
    for snapnum, aexp in (6, 0.25), (7, AEXP):
        write_snapshot(folder, snapnum, aexp)
        for path in write_hdf5(folder, code="gadget4", snapnum=snapnum, aexp=aexp):
            for kind in "desc", "prog", "treelink":
                links = path.with_name(path.name.replace("fof_subhalo_tab", f"subhalo_{kind}"))
                write_groups(links, {"Subhalo/SubhaloNr": [0, 1]}, {"Header": {"Nsubhalos_ThisFile": 2}})
    path.with_name(f"bak-{path.name}").write_bytes(path.read_bytes())
    return write_gadget4_trees(folder)


def write_gadget4_trees(folder):
    rows, index, links = _tree_rows()
    rows |= {"GroupNr": rows.pop("SubhaloGrNr"), "SubhaloNr": index % 8, "TreeID": 0 * index, "TreeIndex": index}
    rows |= dict(zip(("TreeDescendant", "TreeMainProgenitor", "TreeFirstHaloInFOFgroup"), links, strict=True))
    header = {"Nhalos_ThisFile": len(index), "Nhalos_Total": len(index), "NumFiles": 1}
    datasets = {f"TreeHalos/{name}": values for name, values in rows.items()}
    return write_groups(folder / "treedata/trees.0.hdf5", datasets, {"Header": header, "Parameters": PARAMETERS})


def write_tng_run(folder):
    parameters = PARAMETERS | {"UnitLength_in_cm": 3.085678e21}
    for snapnum, aexp in (6, 0.25), (7, AEXP):
        write_hdf5(folder / "output", parameters=parameters, snapnum=snapnum, aexp=aexp)
        offsets = {"FileOffsets/Subhalo": [0, 3, 6], "Subhalo/SnapByType": np.zeros((8, 6), int)}
        write_groups(folder / f"postprocessing/offsets/offsets_{snapnum:03}.hdf5", offsets, {})
    write_groups(folder / "simulation.hdf5", {"Groups/7/Group/GroupLen": [1]}, {"Header": {}, "Snapshots": {}})
    return write_sublink(folder)


def write_sublink(folder):
    rows, index, (descendant, progenitor, central) = _tree_rows()
    ids = 2 * (index % 8) + index // 8
    rows |= {"SubfindID": index % 8, "SubhaloID": ids, "FirstSubhaloInFOFGroupID": ids[central]}
    rows |= {"DescendantID": np.where(descendant < 0, -1, ids - 1), "RootDescendantID": ids - ids % 2}
    rows |= {"FirstProgenitorID": np.where(progenitor < 0, -1, ids + 1), "NextProgenitorID": 0 * ids - 1}
    rows |= {"MainLeafProgenitorID": ids | 1, "LastProgenitorID": ids | 1}
    return write_groups(folder / "postprocessing/trees/SubLink/tree_extended.0.hdf5", rows, {})


def write_lhalotree_hdf5(folder):
    rows, index, links = _tree_rows()
    rows |= dict(zip(("Descendant", "FirstProgenitor", "FirstHaloInFOFGroup"), links, strict=True))
    datasets = {f"Tree{tree}/{name}": values for tree in range(2) for name, values in rows.items()}
    return write_groups(folder / "trees_sf1_007.0.hdf5", datasets | {"Header/TreeNHalos": [len(index)] * 2}, {})


def write_lhalotree(folder):
    rows, index, links = _tree_rows()
    records = np.zeros(len(index), RECORD)
    records["Descendant"], records["FirstProgenitor"], records["FirstHaloInFOFgroup"] = links
    records["Pos"], records["Len"], records["SnapNum"] = rows["SubhaloPos"], rows["SubhaloMass"] / 2, rows["SnapNum"]
    counts = struct.pack("=4i", 2, 2 * len(index), len(index), len(index))
    (folder / "trees_007.0").write_bytes(counts + 2 * records.tobytes())
