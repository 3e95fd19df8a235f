"""The Amiga Halo Finder's files."""

from functools import partial

from tests.ingest.readers.ahf_files import write_run
from tests.ingest.readers.cases import Case, Folder

KPC, MPC = "kpc/'littleh'", "Mpc/'littleh'"
CASES = [
    Case(
        "real/ahf/halo_00000.dat",
        "ahf-history",
        594,
        {"Mvir": 2.62222007e14},
        units={"Xc": KPC, "Mvir": "solMass/'littleh'"},
        a_exponents={"Rvir": 1},
        options={"box_size": 60000},
        counts_rows=False,
    ),
    Case(
        "synthetic/ahf-old/*",
        "ahf-halos",
        2,
        {"Mvir": 6e12, "ID": 1},
        units={"Xc": MPC, "Rvir": KPC},
        options={"box_size": 50},
        counts_rows=False,
    ),
    Case(
        "synthetic/ahf-mpi-unsigned-ids/*",
        "ahf-halos",
        4,
        {"Mvir": 5.45e13},
        options={"box_size": 50000},
        counts_rows=False,
    ),
    Case(
        "synthetic/ahf-sussing/*_halos",
        "ahf-halos",
        2,
        {"Mvir": 1.01e14},
        options={"box_size": 1000},
        counts_rows=False,
    ),
    Case("synthetic/ahf-sussing/*_mtree", "ahf-mtree", 4, {"HaloID": 3, "ProgID": 8, "snapnum": 40}),
    Case("synthetic/ahf-sussing/*_idx", "ahf-mtree-idx", 3, {"HaloID_2": 4, "snapnum": 30}, counts_rows=False),
    Case("*_particles", "ahf-particles", 1710, {"type": 1710}, 20000, write=write_run),
]
FOLDERS = [
    Folder(
        "AHF with MPI",
        {"halos": 9, "profiles": 36, "members": 1710},
        "halos",
        frozenset({"profiles.haloID_signed -> halos", "members.haloID_signed -> halos"}),
        write=partial(write_run, ids="mpi", trees="croco"),
    )
]
