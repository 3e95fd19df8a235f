"""CompaSO's catalogues, and Abacus's particles."""

from tests.ingest.readers.abacus_writer import write_run, write_subsample
from tests.ingest.readers.cases import Case, Folder

_SLABS = "real/compaso/halo_info/*.asdf"
CASES = [
    Case(
        _SLABS,
        "compaso",
        380,
        {"N": 84982, "mass": 84982 * 10882397390.0},
        32,
        {"mass": "solMass/'littleh'", "r50_L2com": "Mpc/'littleh'", "sigmavMid_com": "km/s"},
        {"x_L2com_0": 1, "r50_L2com": 1, "v_L2com_0": 0},
    ),
    Case(
        _SLABS,
        "compaso",
        381,
        {"N": 84982, "x_L2com_0": -302.45069, "r50_L2com": 32.151795, "vcirc_max_L2com": 75206.922},
        32,
        options={"part": "raw"},
    ),
    Case(
        "halo_rv_A/*.asdf",
        "abacus-particles",
        40,
        {"pid": 780, "pos_0": -2, "vel_2": 40 * 375, "density": 40 * 9, "tagged": 40},
        100,
        write=write_subsample,
    ),
]
FOLDERS = [
    Folder("real/compaso", {"halos": 380}, "halos"),
    Folder("abacus-summit", {"halos": 116, "halo_particles_A": 40}, "halos", write=write_run),
]
