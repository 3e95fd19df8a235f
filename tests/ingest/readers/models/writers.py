"""Writes synthetic files in the layouts that the sources of Galacticus, SAGE and Pinocchio give."""

import struct

import h5py
import numpy as np

SUN_KG, MPC_M = 1.98892e30, 3.08567758e22


def write_galacticus(path, forests=3, redshifts=(0.0, 0.5, 1.0), first_id=1, monte_carlo=False):
    """Each forest is one branch, with masses 1e12, 1e12 / 2... Monte Carlo trees all count their nodes from 1."""
    depth = len(redshifts)
    steps = np.tile(np.arange(depth), forests)
    ids = steps + 1 if monte_carlo else first_id + np.arange(len(steps))
    with h5py.File(path, "w") as file:
        file.attrs["formatVersion"] = 2
        nodes, index = file.create_group("forestHalos"), file.create_group("forestIndex")
        nodes["nodeIndex"] = nodes["hostIndex"] = ids
        nodes["descendantIndex"] = np.where(steps == 0, -1, ids - 1)
        nodes["nodeMass"] = 1e12 / (steps + 1)
        nodes["redshift"] = np.tile(redshifts, forests) * (1 + monte_carlo * np.arange(len(steps)) / 100)
        index["firstNode"], index["numberOfNodes"] = np.arange(forests) * depth, np.full(forests, depth)
        index["forestIndex"] = 100 + np.arange(forests)
        file.create_group("cosmology").attrs.update(HubbleParam=0.7, OmegaMatter=0.3, powerSpectrumIndex="not given")
        units = file.create_group("units").attrs
        h, a = (0, 0) if monte_carlo else (-1, 1)
        units.update(massUnitsInSI=SUN_KG, massHubbleExponent=h, massScaleFactorExponent=0)
        units.update(lengthUnitsInSI=MPC_M / (1 if monte_carlo else 1e3), lengthHubbleExponent=h)
        units.update(lengthScaleFactorExponent=a)
        if monte_carlo:
            index["forestWeight"] = 0.5 ** np.arange(1, forests + 1)
        else:
            nodes["position"] = np.random.default_rng(1).uniform(0, 4000, (len(steps), 3))
            file.create_group("simulation").attrs["boxSize"] = 4000.0
    return path


def write_galacticus_output(path, trees=3):
    """Two outputs, of 1 and 2 nodes in each tree. At the second, node 2 is a satellite of node 1."""
    with h5py.File(path, "w") as file:
        file.create_group("Parameters/cosmologyParameters").attrs.update(HubbleConstant=70.0, OmegaMatter=0.3)
        for number, aexp in (1, 0.5), (2, 1.0):
            output = file.create_group(f"Outputs/Output{number}")
            output.attrs["outputExpansionFactor"] = aexp
            output["mergerTreeIndex"], output["mergerTreeCount"] = np.arange(trees) + 1, np.full(trees, number)
            output["mergerTreeStartIndex"], output["mergerTreeWeight"] = np.arange(trees) * number, np.full(trees, 0.25)
            ids, nodes = np.tile(np.arange(number) + 1, trees), output.create_group("nodeData")
            nodes["nodeIndex"], nodes["nodeIsIsolated"] = ids, (ids == 1).astype(np.int64)
            nodes["parentIndex"] = np.where(ids == 1, 7 if number == 1 else -1, 1)
            for name, size in {"basicMass": SUN_KG, "diskRadius": MPC_M, "diskOddity": 12.5}.items():
                nodes[name] = 1e12 / ids
                nodes[name].attrs["unitsInSI"] = size
    return path


def sage_galaxies(count, core):
    """Every second galaxy is a satellite of the one before it."""
    ids, satellite = core * 10**15 + np.arange(count), np.arange(count) % 2
    values = {"Type": satellite.astype("i4"), "GalaxyIndex": ids, "CentralGalaxyIndex": ids - satellite}
    floats = {"Mvir": np.where(satellite, 10, 100), "Rvir": np.full(count, 0.2), "StellarMass": np.ones(count)}
    floats |= {"Cooling": 40 * (1 - satellite), "infallMvir": 20 * satellite}
    floats["TimeOfLastMajorMerger"] = np.where(satellite, -978028.5, 3000)
    floats |= dict(zip(("Posx", "Posy", "Posz"), np.random.default_rng(core).uniform(0, 62.5, (3, count)), strict=True))
    return values | {name: each.astype("f4") for name, each in floats.items()}


def write_sage(folder, count=20, cores=2, tree_files=8, length_cm=3.08568e24):
    """As sage-model writes it, from 8 files of trees. Snapshot 5 is empty, and 32 and 63 have `count` in each piece."""
    redshifts = np.linspace(6.3, 0, 64).round(1)

    def header(file):
        file["Header/snapshot_redshifts"], file["Header/output_snapshots"] = redshifts, [63, 32, 5]
        simulation = file.create_group("Header/Simulation").attrs
        simulation.update(box_size=62.5, hubble_h=0.73, omega_matter=0.25, omega_lambda=0.75, particle_mass=0.086)
        simulation["num_simulation_tree_files"] = tree_files
        runtime = file.create_group("Header/Runtime").attrs
        runtime.update(UnitLength_in_cm=length_cm, UnitMass_in_g=1.989e43, UnitVelocity_in_cm_per_s=1e5)
        runtime.update(FirstFile=0, LastFile=7)
        file.create_group("Header/Misc").attrs["num_cores"] = cores

    with h5py.File(folder / "model.hdf5", "w") as master:
        header(master)
        for core in range(cores):
            master[f"Core_{core}"] = h5py.ExternalLink(f"./model_{core}.hdf5", "/")
            with h5py.File(folder / f"model_{core}.hdf5", "w") as file:
                header(file)
                for snapnum, rows in (5, 0), (32, count), (63, count):
                    group = file.create_group(f"Snap_{snapnum}")
                    group.attrs.update(num_gals=rows, redshift=np.float32(redshifts[snapnum]))
                    for name, values in ({"SnapNum": np.full(rows, snapnum, "i4")} | sage_galaxies(rows, core)).items():
                        group.create_dataset(name, data=values, maxshape=(None,), chunks=(max(min(rows, 8192), 1),))
    return folder / "model.hdf5"


PARTICLE_MASS = 2.775e11 * 0.25  # in Msun/h, for cells of 1 Mpc/h
_PARAMETERS = """# synthetic
RunFlag {flag}   % name
OutputList outputs
BoxSize {box}
BoxInH100
GridSize 64
Omega0 0.25
OmegaLambda 0.75
Hubble100 0.5
Sigma8 0.0
NumFiles {files}
{comment}OutputInH100
"""


def write_pinocchio_parameters(folder, flag="run", per_h=True, box=64, files=1, name="parameter_file"):
    (folder / name).write_text(_PARAMETERS.format(flag=flag, box=box, files=files, comment="" if per_h else "% "))
    (folder / "outputs").write_text("# redshifts\n2.0\n1.0\n0.0\n\n")


def pinocchio_haloes(count, first=0, per_h=True):
    """Haloes of 10, 11... particles, in the columns of the text form."""
    npart, scale = 10 + np.arange(count), 1 if per_h else 2
    places = np.random.default_rng(first).uniform(0, 64 * scale, (9, count)).round(2)
    columns = {"id": first + np.arange(count), "mass": npart * PARTICLE_MASS * scale}
    return columns | dict(zip(["qx", "qy", "qz", "x", "y", "z", "vx", "vy", "vz"], places, strict=True)) | {"n": npart}


def write_pinocchio_text(folder, zred=0.0, count=30, flag="run", chunk=None, per_h=True, light=False):
    h = "/h" * per_h
    lines = [f"# Group catalog for redshift {zred:f} and minimal mass of 10 particles", "#    1) group ID"]
    lines += [f"#    2) group mass (Msun{h})", f"# 3- 5) initial position (Mpc{h})", f"# 6- 8) final position (Mpc{h})"]
    lines += ["# 9-11) velocity (km/s)", *["#   12) number of particles"] * (not light), "#"]
    for name, mass, *rest, npart in zip(*pinocchio_haloes(count, 1000 * (chunk or 0), per_h).values(), strict=True):
        lines.append(f" {name:12} {mass:13.6e} " + " ".join(f"{x:10.2f}" for x in rest) + f" {npart:12}" * (not light))
    path = folder / (f"pinocchio.{zred:.4f}.{flag}.catalog.out" + ("" if chunk is None else f".{chunk}"))
    path.write_text("\n".join(lines) + "\n")
    return path


def marked(data, order="<"):
    return struct.pack(f"{order}i", len(data)) + data + struct.pack(f"{order}i", len(data))


def integers(*values, order="<"):
    return marked(struct.pack(f"{order}{len(values)}i", *values), order)


def write_pinocchio_binary(folder, count=30, version=5, real="f4", order="<", light=False):
    """Three tasks, of which the second has no haloes."""
    floats = "mass x y z vx vy vz qx qy qz" if version == 5 else "mass qx qy qz x y z vx vy vz"
    fields = [("id", "u8"), *((name, real) for name in floats.split()), *[("n", "i4"), ("pad", "i4")] * (not light)]
    records = np.zeros(count, [(name, order + kind) for name, kind in fields])
    for name, values in pinocchio_haloes(count).items():
        if name in records.dtype.names:
            records[name] = values
    content = integers(3, records.itemsize if version == 5 else 1, order=order)
    for task in records[:7], records[:0], records[7:]:
        content += integers(len(task), order=order)
        blocks = [task] * bool(len(task)) if version == 5 else [task[n : n + 1] for n in range(len(task))]
        content += b"".join(marked(block.tobytes(), order) for block in blocks)
    path = folder / "pinocchio.0.0000.run.catalog.out"
    path.write_bytes(content)
    return path


def write_pinocchio_cone(folder, version=5):
    """Halo 7 crosses the cone twice. Redshifts are 0.25, 0.5 and 0.75, and masses 1e13."""
    layout = "<Q12f" if version == 5 else "<Q12d"
    rows = [struct.pack(layout, name, z, 900, 0, 0, 1, 2, 3, 1e13, 80, 10, 1, z) for name, z in CONE]
    content = b"".join(map(marked, rows))
    if version == 5:
        content = integers(56) + integers(0) + marked(b"") + integers(3) + marked(b"".join(rows))
    (path := folder / "pinocchio.run.plc.out").write_bytes(content)
    return path


CONE = (7, 0.25), (8, 0.5), (7, 0.75)
# Halo 50 merges into 60, which merges into 0. Halo 1 stays alone.
BRANCHES = (
    (0, 3, 1, -1, 10, 0, -1, 9, 5),
    (50, 1, 2, 2, 11, 12, 2, 8, 4),
    (60, 2, 3, 3, 23, 40, 1, 7, 3),
    (1, 1, 1, -1, 11, 0, -1, 6, 2),
)


def write_pinocchio_histories(folder, light=False):
    rows = [struct.pack("<Q5i3f", *each) for each in BRANCHES]
    blocks = (integers(1) + integers(len(tree)) + marked(b"".join(tree)) for tree in (rows[:3], rows[3:]))
    (path := folder / "pinocchio.run.histories.out").write_bytes(
        integers(40) + integers(2, 4) + b"".join(rows if light else blocks)
    )
    return path


def write_pinocchio_run(folder):
    write_pinocchio_parameters(folder, files=2)
    for zred in 1.0, 0.0:
        (folder / f"pinocchio.{zred:.4f}.run.mf.out").write_text("# Mass function for redshift 0\n1 2\n3 4\n")
        for chunk in 0, 1:
            write_pinocchio_text(folder, zred, chunk=chunk)
    write_pinocchio_histories(folder)
    write_pinocchio_cone(folder)
