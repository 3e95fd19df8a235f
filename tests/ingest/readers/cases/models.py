"""Galacticus, SAGE and Pinocchio."""

from tests.ingest.readers.cases import Case, Folder
from tests.ingest.readers.models import writers

MPC, SUN = "Mpc/'littleh'", "solMass/'littleh'"
_GALAXIES = {"Mvir": 71758.374}
CASES = [
    Case(
        "real/galacticus/*.hdf5",
        "galacticus-trees",
        2987,
        {"nodeMass": 88749.766},
        62.5,
        {"nodeMass": f"10**10{SUN}", "position_0": MPC, "velocity_0": "km/s"},
        {"position_0": 1, "velocity_0": 0, "nodeMass": 0},
        trees=41,
    ),
    Case(
        "trees.hdf5",
        "galacticus-trees",
        9,
        {"nodeMass": 5.5e12, "forestWeight": 2.625},
        units={"nodeMass": "solMass", "forestWeight": "Mpc**-3"},
        trees=3,
        write=lambda folder: writers.write_galacticus(folder / "trees.hdf5", monte_carlo=True),
    ),
    Case(
        "galacticus.hdf5",
        "galacticus-output",
        9,
        {"basicMass": 7.5e12, "mergerTreeWeight": 2.25},
        units={"basicMass": "solMass", "diskRadius": "Mpc", "diskOddity": ""},
        write=lambda folder: writers.write_galacticus_output(folder / "galacticus.hdf5"),
    ),
    Case("real/sage/model.hdf5", "sage-hdf5", 9265, _GALAXIES, 62.5, {"Mvir": f"10**10{SUN}"}, {"Pos_0": 1, "Rvir": 0}),
    Case("real/sage/model_000.hdf5", "sage-hdf5", 9265, _GALAXIES, 62.5, {"Pos_0": MPC, "dT": "Myr/'littleh'"}),
    Case("model_?.hdf5", "sage-hdf5", 80, {"Mvir": 4400}, 62.5, {"Cooling": "log(erg/s)"}, write=writers.write_sage),
    Case(
        "real/pinocchio/*.catalog.out",
        "pinocchio-catalog",
        8707,
        {"mass": 4.17596833e16, "x": 570284.46},
        units={"mass": SUN, "x": MPC},
        a_exponents={"x": 1, "vx": 0},
        options={"box_size": 128},
        counts_rows=False,
    ),
    Case("real/pinocchio/*.histories.out", "pinocchio-histories", 14776, trees=8707),
    Case(
        "*.catalog.out",
        "pinocchio-catalog",
        30,
        {"npart": 735, "mass": 735 * writers.PARTICLE_MASS},
        assumed=True,
        options={"box_size": 64},
        write=writers.write_pinocchio_binary,
    ),
    Case(
        "*.plc.out",
        "pinocchio-plc",
        3,
        {"mass": 3e13},
        assumed=True,
        write=writers.write_pinocchio_cone,
        counts_rows=False,
    ),
]
FOLDERS = [
    Folder("real/galacticus", {"trees": 2987}, "trees"),
    Folder(
        "real/pinocchio",
        {"halos": 8707, "histories": 14776},
        "halos",
        frozenset({"histories.final_id -> halos"}),
        no_mass_function="box",
    ),
    Folder(
        "galacticus-monte-carlo",
        {"trees": 9},
        "trees",
        no_mass_function="box",
        write=lambda folder: writers.write_galacticus(folder / "trees.hdf5", monte_carlo=True),
    ),
    Folder("real/sage", {"galaxies": 9265}, "galaxies"),
    Folder(
        "pinocchio",
        {"halos": 120, "histories": 4, "lightcone": 3},
        "halos",
        write=writers.write_pinocchio_run,
    ),
]
