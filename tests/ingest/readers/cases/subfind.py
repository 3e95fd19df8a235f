"""Subfind's and FoF's catalogues, and the folders that hold them."""

from tests.ingest.readers import subfind_writers as writers
from tests.ingest.readers.cases import Case, Folder

KPC, MPC = "kpc/'littleh'", "Mpc/'littleh'"
SUBHALO_MASS = {"SubhaloMass": 502, "SubfindID": 28}


def gadget3_run(folder):
    writers.write_snapshot(folder)
    writers.write_subhalo_tab(folder)
    writers.write_group_tab(folder, writers.catalogue())


CASES = [
    Case(
        "real/gadget4/fof_subhalo_tab_002.hdf5",
        "gadget4-groups",
        3383,
        {"SubhaloMass": 483345.2392},
        50,
        {"SubhaloSpin_0": "Mpc.km/(s.'littleh')"},
        {"SubhaloSpin_0": 0},
    ),
    Case(
        "real/gadget4/fof_subhalo_tab_264.19.hdf5",
        "gadget4-groups",
        2131,
        # The run's file of progenitors numbers these subhaloes from 40903 to 43033.
        {"SubhaloMass": 3691741.1829, "SubhaloIDMostbound": 22669496759, "SubfindID": 2131 * 41968},
        500,
    ),
    Case(
        "synthetic/g4/*",
        "gadget4-groups",
        2,
        {"SubhaloMass": 490},
        50,
        a_exponents={"SubhaloPos_0": 1, "SubhaloHalfmassRad": 0, "SubhaloVmaxRad": 0},
    ),
    Case(
        "synthetic/g4-48bit/fof*",
        "gadget4-groups",
        2,
        {"SubhaloIDMostbound": 2**40 + 12},
        50,
        a_exponents={"SubhaloHalfmassRad": 0, "SubhaloVmaxRad": 0, "SubhaloPos_0": 1},
    ),
    Case(
        "real/gadget-binary/sub_002.*",
        "subfind-blocks",
        17,
        {"MSUB": 86.564978},
        1e6,
        {"SPOS_0": KPC},
        {"SPOS_0": 1, "RMAX": 0},
        assumed=True,
    ),
    Case(
        "groups_007/subhalo_tab*",
        "subfind-binary",
        8,
        SUBHALO_MASS,
        units={"SubhaloPos_0": MPC},
        assumed=True,
        options={"box_size": 50},
        write=writers.write_subhalo_tab,
    ),
    Case(
        "groups_007/group_tab*",
        "fof-binary",
        4,
        {"GroupMass": 660, "GroupLenType_1": 330},
        units={"GroupPos_0": KPC},
        a_exponents={"GroupVel_0": -1},
        assumed=True,
        options={"box_size": 1e6},
        write=writers.write_group_tab,
    ),
    Case("fof_*", "gadget4-groups-binary", 8, SUBHALO_MASS, 50, assumed=True, write=writers.write_gadget4_binary),
    Case(
        "treedata/*",
        "gadget4-trees",
        16,
        {"SubhaloMass": 1004, "hostHaloId": 44},
        50,
        a_exponents={"SubhaloPos_0": 1},
        trees=8,
        write=writers.write_gadget4_trees,
    ),
    *(
        Case(files, format, rows, sums, assumed=True, trees=rows // 2, options={"box_size": 50}, write=write)
        for files, format, rows, sums, write in (
            ("**/tree_extended*", "sublink-hdf5", 16, {"SubhaloMass": 1004}, writers.write_sublink),
            ("trees_sf1*", "lhalotree-hdf5", 32, {"SubhaloMass": 2008}, writers.write_lhalotree_hdf5),
            ("trees_007.0", "lhalotree-binary", 32, {"Len": 1004}, writers.write_lhalotree),
        )
    ),
]
GROUP_KEYS = {"groups.GroupFirstSub -> subhalos"}
PARTICLE_KEY = "members.ParticleID -> particles"
MEMBER_KEYS = {"members.GroupID -> groups", "members.SubfindID -> subhalos", PARTICLE_KEY}
FOLDERS = [
    Folder("synthetic/g4", {"subhalos": 2, "groups": 2}, "subhalos"),
    Folder(
        "gadget4",
        {"subhalos": 16, "groups": 8, "trees": 16, "particles": 660},
        "subhalos",
        frozenset(
            {*GROUP_KEYS, "subhalos.SubhaloGroupNr -> groups", "trees.SubhaloNr -> subhalos", "trees.GroupNr -> groups"}
        ),
        write=writers.write_gadget4_run,
    ),
    Folder(
        "tng",
        {"subhalos": 16, "groups": 8, "trees": 16},
        "subhalos",
        frozenset(
            {*GROUP_KEYS, "trees.SubfindID -> subhalos"} | {f"{x}.SubhaloGrNr -> groups" for x in ("subhalos", "trees")}
        ),
        write=writers.write_tng_run,
    ),
    Folder(
        "gadget3",
        {"subhalos": 8, "groups": 4, "members": 330, "particles": 330},
        "subhalos",
        frozenset({*GROUP_KEYS, *MEMBER_KEYS, "subhalos.SubhaloGrNr -> groups"}),
        write=gadget3_run,
    ),
    Folder(
        "blocks",
        {"subhalos": 8, "groups": 4, "members": 330},
        "subhalos",
        frozenset({"groups.FSUB -> subhalos", "subhalos.GRNR -> groups"} | MEMBER_KEYS - {PARTICLE_KEY}),
        write=writers.write_blocks,
    ),
    Folder(
        "quijote",
        {"groups": 4, "members": 330},
        "groups",
        frozenset({"members.GroupID -> groups"}),
        no_mass_function="box",
        write=writers.write_group_tab,
    ),
]
