"""Writes synthetic output in the layouts of HBT, SOAP and VELOCIraptor."""

import h5py
import numpy as np

HUBBLE = 0.681
BOX = 25.0
MPC_IN_CM, MASS_IN_G = 3.08567758e24, 1.98841e43
# TrackId, Nbound, HostHaloId, Rank, SinkTrackId, DescendantTrackId, SnapshotOfDeath, SnapshotOfSink.
# 2 sinks into 1, and 1 later into 0. 3 is disrupted in 0, and its tracer then sinks into 4. 5 dissolves in the field.
_LONE = (-1, -1, -1, -1)
HISTORY = {
    10: [
        (0, 90, 7, 0, *_LONE),
        (1, 40, 3, 0, *_LONE),
        (2, 50, 3, 1, *_LONE),
        (3, 20, 7, 1, *_LONE),
        (5, 20, 0, 0, *_LONE),
    ],
    11: [
        (0, 99, 2, 0, *_LONE),
        (1, 80, 2, 1, *_LONE),
        (2, 0, 2, 2, 1, 0, 11, 11),
        (3, 20, 2, 3, *_LONE),
        (4, 30, 0, 0, *_LONE),
        (5, 0, -1, 0, -1, -1, 11, -1),
    ],
    12: [
        (0, 200, 5, 0, *_LONE),
        (1, 0, 5, 2, 0, 0, 12, 12),
        (2, 0, 5, 3, 1, 0, 11, 11),
        (3, 0, 5, 4, -1, 0, 12, -1),
        (4, 30, 5, 1, *_LONE),
        (5, 0, -1, 0, -1, -1, 11, -1),
    ],
}
_HISTORY_NAMES = ("TrackId", "Nbound", "HostHaloId", "Rank", "SinkTrackId", "DescendantTrackId")
_EVENT_NAMES = ("SnapshotOfDeath", "SnapshotOfSink")


def write_hdf5(path, datasets, attributes=None):
    path.parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(path, "w") as file:
        for name, values in datasets.items():
            file[name] = values
        for name, stated in (attributes or {}).items():
            (file[name] if name in file else file.create_group(name)).attrs.update(stated)
    return path


def hbt_subhalos(history, order="<"):
    """Return HBT-HERONS' records for rows like those of HISTORY."""
    vectors = ("SpecificAngularMomentum", "ComovingAveragePosition", "PhysicalAverageVelocity")
    reals = ("Mbound", "LastMaxMass", "RmaxComoving", "VmaxPhysical", "RHalfComoving", "BoundM200Crit")
    record = [(name, f"{order}i8") for name in (*_HISTORY_NAMES, "MostBoundParticleId")]
    record += [(name, f"{order}i4") for name in _EVENT_NAMES] + [(name, f"{order}f4") for name in reals]
    record += [(name, f"{order}f4", 3) for name in (*vectors, "ComovingMostBoundPosition", "PhysicalMostBoundVelocity")]
    record += [("NboundType", f"{order}i8", 6), ("MboundType", f"{order}f4", 6), ("InertialTensor", f"{order}f4", 6)]
    subhalos = np.zeros(len(history), record)
    for name, values in zip((*_HISTORY_NAMES, *_EVENT_NAMES), np.reshape(history, (-1, 8)).T, strict=True):
        subhalos[name] = values
    subhalos["Mbound"], subhalos["VmaxPhysical"] = subhalos["Nbound"] / 2, subhalos["Nbound"]
    subhalos["RHalfComoving"] = subhalos["Nbound"] / 1000
    subhalos["SpecificAngularMomentum"] = 3  # an orphan keeps its last value
    subhalos["ComovingMostBoundPosition"] = (subhalos["TrackId"][:, None] * 3.1 + [1, 2, 3]) % BOX
    return subhalos


def particles_of(track, count):
    return 1000 * track + np.arange(1, count + 1, dtype=np.uint64)


def write_hbt_file(path, snapnum, subhalos, total=None, files=1, units=(1, 1e10, 1), members=True):
    """A name that begins with Ordered gives the sorted layout."""
    datasets = {"SnapshotId": [snapnum], "NumberOfFiles": [files]}
    datasets["NumberOfSubhalosInAllFiles"] = [len(subhalos) if total is None else total]
    cosmology = {"OmegaM0": 0.3, "OmegaLambda0": 0.7, "HubbleParam": 123, "ScaleFactor": snapnum / 12}
    datasets |= {f"Cosmology/{name}": np.float32([value]) for name, value in cosmology.items()}
    for name, value in zip(("LengthInMpch", "MassInMsunh", "VelInKmS"), units, strict=False):
        datasets[f"Units/{name}"] = np.float32([value])
    lists = np.empty(len(subhalos) * members, h5py.vlen_dtype(np.uint64))
    for row in range(len(lists)):
        lists[row] = particles_of(int(subhalos["TrackId"][row]), int(subhalos["Nbound"][row]))
    if path.name.startswith("Ordered"):
        datasets |= {f"Subhalos/{name}": subhalos[name] for name in subhalos.dtype.names}
        return write_hdf5(path, datasets | ({"Particles/ParticleIDs": np.concatenate(lists)} if members else {}))
    return write_hdf5(path, datasets | {"Subhalos": subhalos} | ({"SubhaloParticles": lists} if members else {}))


def write_hbt_log(folder, **parameters):
    stated = {"BoxSize": BOX, "PeriodicBoundaryOn": 1} | parameters
    lines = ["#VERSION unknown", "", "[Simulation Box]", *(f"{name} {value}" for name, value in stated.items())]
    (folder / "Parameters.log").write_text("\n".join(lines) + "\n")


def write_hbt(folder, is_sorted=False):
    """Write HISTORY as HBT-HERONS does for SWIFT, with three ranks of which one has nothing."""
    units = HUBBLE, HUBBLE * 1e10, 1
    for snapnum, history in HISTORY.items():
        subhalos = hbt_subhalos(history)
        if is_sorted:
            write_hbt_file(folder / f"OrderedSubSnap_{snapnum:03}.hdf5", snapnum, subhalos, units=units)
            continue
        on_first = subhalos["HostHaloId"] > 0
        for rank, rows in enumerate((subhalos[on_first][::-1], subhalos[:0], subhalos[~on_first])):
            path = folder / f"{snapnum:03}/SubSnap_{snapnum:03}.{rank}.hdf5"
            write_hbt_file(path, snapnum, rows, len(subhalos), 3, units)
            write_hdf5(path.with_name(f"Src{path.name[3:]}"), {"SnapshotId": [snapnum], "SrchaloParticles": [0]})
    write_hbt_log(folder)
    (folder / "timing.log").write_text("0 \t10\tsnap_io=0.007\tunbind=0.234\n1 \t11\tsnap_io=0.024\tunbind=0.198\n")


def soap_units(size=1.0, a_exponent=0, **powers):
    attrs = {f"U_{base} exponent": [float(powers.get(base, 0))] for base in "LMtTI"}
    attrs["Conversion factor to CGS (not including cosmological corrections)"] = [size]
    return attrs | {"a-scale exponent": [a_exponent], "Value stored as physical": [int(not a_exponent)]}


def soap_filter(threshold, *counts):
    names = [f"BoundSubhalo/NumberOf{kind}Particles" for kind in counts]
    return {"Masked": True, "Mask Datasets": names, "Mask Threshold": threshold}


def write_soap(path, datasets, attributes=None, finder="HBTplus", snapnum=12):
    rows = len(next(iter(datasets.values())))
    centres = (np.arange(rows)[:, None] * 3.1 + [1, 2, 3]) % BOX
    header = {"BoxSize": [BOX] * 3, "Scale-factor": [snapnum / 12], "Redshift": [12 / snapnum - 1]}
    stated = {
        "Header": header | {"NumSubhalos_ThisFile": [rows], "NumPart_ThisFile": [0] * 7},
        "Cosmology": {"h": [HUBBLE], "Omega_m": [0.3], "Omega_lambda": [0.7]},
        "Parameters": {"halo_format": finder, "snapshot_nr": snapnum},
        "Units": {
            "Unit length in cgs (U_L)": [MPC_IN_CM],
            "Unit mass in cgs (U_M)": [MASS_IN_G],
            "Unit time in cgs (U_t)": [MPC_IN_CM / 1e5],
        },
        "InputHalos/HaloCentre": soap_units(MPC_IN_CM, 1, L=1),
    }
    stated |= {name: soap_units(MASS_IN_G, M=1) for name in datasets if name.endswith("Mass")}
    return write_hdf5(path, {"InputHalos/HaloCentre": centres, **datasets}, stated | (attributes or {}))


def write_hbt_with_soap(folder):
    """SOAP has only the resolved subhaloes, and more apertures than anyone wants tables of."""
    (folder / "HBT").mkdir()
    write_hbt(folder / "HBT")
    datasets = {"InputHalos/HBTplus/TrackId": np.uint64([4, 0]), "InputHalos/IsCentral": [0, 1]}
    datasets |= {"SOAP/HostHaloIndex": [1, 1], "BoundSubhalo/TotalMass": [15.0, 100.0]}
    for part in ("SO/200_crit", "SO/500_crit", "ExclusiveSphere/30kpc", "ProjectedAperture/10kpc/projx"):
        datasets[f"{part}/TotalMass"] = [0.0, 90.0]
    write_soap(folder / "SOAP/halo_properties_0012.hdf5", datasets)
    membership = {"PartType1/GroupNr_bound": [0, -1, 1]}
    header = {"OutputType": "Membership", "BoxSize": [BOX] * 3, "NumPart_ThisFile": [0, 3, 0, 0, 0, 0, 0]}
    write_hdf5(folder / "SOAP/membership_0011/membership_0011.0.hdf5", membership)  # early versions write no header
    write_hdf5(folder / "SOAP/membership_0012/membership_0012.0.hdf5", membership, {"Header": header})


def write_vr_properties(path, datasets, comoving=0, chunk=0, files=1, total=None, **stated):
    rows = len(datasets["ID"])
    counts = {"File_id": [chunk], "Num_of_files": [files], "Num_of_groups": [rows]}
    counts["Total_num_of_groups"] = [total or rows]
    centres = {name: (np.arange(rows) * 1.7 + axis + 1) % 12 for axis, name in enumerate(("Xc", "Yc", "Zc"))}
    attrs = {"Cosmological_Sim": 1, "Comoving_or_Physical": comoving, "Period": 12.5, "Time": 0.5}
    attrs |= {"Length_unit_to_kpc": 1000.0, "Velocity_to_kms": 1.0, "Mass_unit_to_solarmass": 1e10} | stated
    return write_hdf5(path, counts | centres | datasets, {"/": attrs})


def write_vr_members(properties, bound, unbound):
    """`bound` and `unbound` hold the ids of each halo's particles. Odd ids are dark matter, and even ones gas."""
    sizes = [np.array([len(each) for each in lists], np.uint64) for lists in (bound, unbound)]
    groups = {"File_id": [0], "Num_of_groups": [len(bound)], "Group_Size": sum(sizes)}
    groups |= {name: np.cumsum(each) - each for name, each in zip(("Offset", "Offset_unbound"), sizes, strict=True)}
    files = {"groups": groups}
    for ending, lists in ("", bound), (".unbound", unbound):
        ids = np.concatenate([[], *lists]).astype(np.int64)
        count = {"File_id": [0], "Num_of_particles_in_groups": [len(ids)]}
        files[f"particles{ending}"] = count | {"Particle_IDs": ids}
        files[f"parttypes{ending}"] = count | {"Particle_types": (ids % 2).astype(np.uint16)}
    for kind, datasets in files.items():
        write_hdf5(properties.with_name(properties.name.replace("properties", f"catalog_{kind}")), datasets)


def write_velociraptor(folder):
    """Write one snapshot in two chunks, as a version does that keeps the cosmology in .siminfo."""
    chunks = [
        ({"ID": [1, 2, 3], "hostHaloID": [-1, -1, 1]}, [[11, 12, 13], [], [31, 32]], [[14], [21, 22], []]),
        ({"ID": [4], "hostHaloID": [-1]}, [[41, 42]], [[]]),
    ]
    for chunk, (datasets, bound, unbound) in enumerate(chunks):
        masses = {"Mass_tot": 100.0 / np.array(datasets["ID"]), "Rvir": 0.3 / np.array(datasets["ID"])}
        path = folder / f"halo_0010.properties.{chunk}"
        write_vr_members(write_vr_properties(path, datasets | masses, chunk=chunk, files=2, total=4), bound, unbound)
        write_hdf5(folder / f"halo_0010.hierarchy.{chunk}", {"File_id": [chunk], "Parent_halo_ID": [-1, -1, 1]})
    cosmology = {"Cosmological_Sim": 1, "h_val": 0.7, "Omega_m": 0.3, "Omega_Lambda": 0.7}
    (folder / "halo_0010.siminfo").write_text("".join(f"{key} : {n} # float64 \n" for key, n in cosmology.items()))
    (folder / "halo_0010.units").write_text("Cosmological_Sim : 1 # int32 \nLength_unit_to_kpc : 1000 # float64 \n")
    (folder / "halo_0010.configuration").write_text("Git_revision=0 # str \nParticle_search_type=1 # int32 \n")
