"""The particle snapshots of Gadget, Arepo, GIZMO and SWIFT."""

from tests.ingest.readers.cases import Case

HDF5 = "gadget-hdf5"
MPC_PER_H = "Mpc/'littleh'"

CASES = [
    Case(
        "real/gadget4/snapshot_000.hdf5",
        HDF5,
        2997,
        {"Masses": 100},
        units={"Coordinates_0": "kpc", "Velocities_0": "km/s", "Masses": "10**10solMass"},
        a_exponents={"Coordinates_0": 0, "Velocities_0": 0},
    ),
    Case(
        "real/arepo/*.hdf5",
        HDF5,
        33399,
        {"Masses": 2.434935},
        units={"Coordinates_0": MPC_PER_H},
        a_exponents={"Coordinates_0": 0, "Density": 0},
    ),
    Case("real/gadget-binary/snap_002.*", "gadget", 400, {"POS_0": 211.61313}, 1, units={"POS_0": ""}),
    Case("synthetic/g4-48bit/snapshot_005.hdf5", HDF5, 512, {"ParticleIDs": 512 * 513 / 2}, 50),
    *(
        Case(
            f"synthetic/g4-binary/{folder}/snapshot_005",
            "gadget",
            512,
            {"ID": 512 * 513 / 2},
            50,
            units={"POS_0": MPC_PER_H},
            a_exponents={"POS_0": 1, "VEL_0": 0.5},
            assumed=True,
        )
        for folder in ("types2-format1", "types2-format2", "types6-format1", "types6-format2")
    ),
    Case("synthetic/g4-integer/*", HDF5, 512, {"Coordinates_0": 12859.03028}, 50, units={"Coordinates_0": MPC_PER_H}),
    Case("synthetic/g4-orphans/*", HDF5, 512, box_size=50),
    Case("synthetic/swift/snap_0007/*", HDF5, 512, {"Coordinates_0": 24517.89823}, 100, units={"Coordinates_0": "Mpc"}),
    Case("synthetic/swift-not-cubic/*", HDF5, 40, options={"periodic": False}),
    Case(
        "synthetic/gizmo-own-units/*",
        HDF5,
        6,
        box_size=100,
        units={"Coordinates_0": "pc", "Velocities_0": "m/s", "Masses": "solMass"},
        a_exponents={"Coordinates_0": 0, "Velocities_0": 0},
    ),
    Case("synthetic/gadget-second-header/*", "gadget", 10, {"ID": 55}, 50, assumed=True),
]
