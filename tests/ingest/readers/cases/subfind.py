"""Subfind's catalogues."""

from tests.ingest.readers.cases import Case, Folder

CASES = [
    Case("real/gadget4/fof_subhalo_tab_002.hdf5", "gadget4-groups", 3383, {"SubhaloMass": 483345.2392}, 50),
    Case(
        "real/gadget4/fof_subhalo_tab_264.19.hdf5",
        "gadget4-groups",
        2131,
        {"SubhaloMass": 3691741.1829, "SubhaloIDMostbound": 22669496759},
        500,
    ),
]
FOLDERS = [Folder("synthetic/g4", {"subhalos": 2, "groups": 2}, "subhalos")]
