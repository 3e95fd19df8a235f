"""Rockstar's binaries, and the working lists and HDF5 of consistent-trees."""

from functools import partial

from tests.ingest.readers.cases import Case, Folder
from tests.ingest.readers.rockstar.writers import BOX, write_forests, write_halolists, write_run

KPC = "kpc/'littleh'"
BINARY = "real/rockstar/halos_14.0.bin"
TREES = {"Mvir": 3.05e13, "Snap_idx": 13}

CASES = [
    Case(
        "real/consistent-trees/really_consistent_*.list",
        "consistent-trees-list",
        8,
        {"snapnum": 4 * 13 + 4 * 14, "DescID": 74974 + 101301},
        units={"Rvir": KPC},
        trees=7,
        options={"box_size": 50},
        counts_rows=False,
    ),
    Case(BINARY, "rockstar-binary", 508, {"m": 9.5364709e13, "x": 6592.0666}, 50, {"r": KPC}, {"r": 1, "vmax": 0}),
    Case(BINARY, "rockstar-binary", 30509, {"particleId": 17244435912}, 50, options={"part": "members"}),
    Case("forest.h5", "consistent-trees-hdf5", 13, TREES, BOX, {"Rvir": KPC}, trees=4, write=write_forests),
    Case(
        "forest_*.h5",
        "consistent-trees-hdf5",
        13,
        TREES,
        BOX,
        trees=4,
        write=partial(write_forests, compound=True),
    ),
    Case("halodir_*/*.h5", "uchuu-halolist", 9, {"Mvir": 2.05e13}, BOX, {"Rvir": KPC}, trees=4, write=write_halolists),
]
FOLDERS = [
    Folder(
        "rockstar-run",
        {"halos": 12, "members": 30, "trees": 13, "hlist": 13},
        "halos",
        frozenset({"members.haloId -> halos"}),
        write=write_run,
    ),
    Folder("real/rockstar", {"halos": 508, "members": 30509}, "halos", frozenset({"members.haloId -> halos"})),
    Folder("real/consistent-trees", {"halos": 8}, "halos", no_mass_function="box"),
    Folder("uchuu-forests", {"trees": 13}, "trees", write=write_forests),
    Folder("uchuu-halolists", {"hlist": 9}, "hlist", write=write_halolists),
]
