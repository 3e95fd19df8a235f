"""HBT, SOAP and VELOCIraptor."""

from functools import partial

from tests.ingest.readers.cases import Case, Folder
from tests.ingest.readers.swift_finders.writers import write_hbt, write_hbt_with_soap, write_velociraptor

_MEMBERS = {"part": "SubhaloParticles"}
CASES = [
    Case("synthetic/soap/*", "soap", 302, {}, 100, {"HaloCentre_0": "Mpc"}, {"HaloCentre_0": 1}, trees=151),
    Case(
        "synthetic/vr-physical/*",
        "velociraptor",
        3,
        {"Rvir": 0.55},
        100,
        {"x": "Mpc", "Rvir": "Mpc"},
        {"x": 1, "Xc": 0, "Rvir": 0},
    ),
    Case(
        "synthetic/vr-comoving/*",
        "velociraptor",
        3,
        {"Ekin": 5.01e6},
        70,
        {"Rvir": "Mpc/'littleh'", "Aperture_rhalfmass_30_kpc": "Mpc", "Ekin": "1e10solMass.km**2/s**2"},
        {"Rvir": 1, "Aperture_rhalfmass_30_kpc": 0},
    ),
    Case(
        "*.properties.?",
        "velociraptor",
        10,
        {"particleID": 239},
        25,
        options={"part": "members"},
        write=write_velociraptor,
    ),
    Case("0*/SubSnap*", "hbt", 17, {"Mbound": 339.5}, 25, {"Mbound": "10**10solMass"}, trees=6, write=write_hbt),
    Case("012/SubSnap*", "hbt", 230, {"TrackId": 120}, 25, options=_MEMBERS, write=write_hbt),
    Case("Ordered*", "hbt", 17, {"Mbound": 339.5}, 25, trees=6, write=partial(write_hbt, is_sorted=True)),
]
FOLDERS = [
    Folder(
        "velociraptor",
        {"halos": 4, "members": 10},
        "halos",
        frozenset({"members.haloID -> halos"}),
        write=write_velociraptor,
    ),
    Folder(
        "hbt and soap",
        {"subhalos": 17, "members": 679, "soap_subhalos": 2, "halos": 2},
        "subhalos",
        frozenset(
            {
                "members.TrackId -> subhalos",
                "soap_subhalos.HBTplus_TrackId -> subhalos",
                "halos.HBTplus_TrackId -> subhalos",
                "halos.SOAPIndex -> soap_subhalos",
            }
        ),
        write=write_hbt_with_soap,
    ),
]
