"""Synthetic snapshots in each code's layout, written from the codes' manuals."""

import struct
from dataclasses import dataclass, replace

import h5py
import numpy as np

CRITICAL_DENSITY = 2.77537e11
MPC_IN_CM, SOLAR_MASS_IN_G = 3.085678e24, 1.989e33


@dataclass(frozen=True)
class Box:
    """Dark matter in Mpc/h and peculiar km/s."""

    positions: np.ndarray
    velocities: np.ndarray
    ids: np.ndarray
    side: float = 50.0
    aexp: float = 0.25
    omega: float = 0.3
    hubble: float = 0.7
    total: int = 0
    files: int = 1

    @property
    def count(self):
        return self.total or len(self.ids)

    @property
    def mass(self):
        return self.omega * CRITICAL_DENSITY * self.side**3 / self.count

    def split(self, *cuts):
        parts = zip(*(np.split(each, cuts) for each in (self.positions, self.velocities, self.ids)), strict=True)
        whole = {"total": self.count, "files": len(cuts) + 1}
        return [replace(self, positions=x, velocities=v, ids=ids, **whole) for x, v, ids in parts]


def random_box(count=500, seed=0, **changes):
    rng = np.random.default_rng(seed)
    return Box(rng.uniform(0, 50, (count, 3)), rng.normal(0, 300, (count, 3)), rng.permutation(count) + 1, **changes)


def write_gadget(path, box, *, labels=False, order="<", size=4, per_mpc=1000, masses=None, **header):
    """`header` can override side, mass, omega and zred."""
    stated = {
        "side": box.side * per_mpc,
        "mass": box.mass / 1e10,
        "omega": box.omega,
        "zred": 1 / box.aexp - 1,
    } | header
    counts, totals = (0, len(box.ids), 0, 0, 0, 0), (0, box.count, 0, 0, 0, 0)
    table = 0, stated["mass"] if masses is None else 0, 0, 0, 0, 0
    cosmology = stated["side"], stated["omega"], 1 - box.omega, box.hubble
    values = *counts, *table, box.aexp, stated["zred"], 0, 0, *totals, 0, box.files, *cosmology
    blocks = {
        b"HEAD": struct.pack(f"{order}6i8d2i6I2i4d", *values).ljust(256, b"\xfe"),
        b"POS ": (box.positions * per_mpc).astype(f"{order}f{size}").tobytes(),
        b"VEL ": (box.velocities / np.sqrt(box.aexp)).astype(f"{order}f{size}").tobytes(),
        b"ID  ": box.ids.astype(f"{order}u{size}").tobytes(),
    }
    if masses is not None:
        blocks[b"MASS"] = (masses / 1e10).astype(f"{order}f{size}").tobytes()
    with path.open("wb") as file:
        for label, block in blocks.items():
            for record in [label + struct.pack(f"{order}I", len(block) + 8)] * labels + [block]:
                file.write(struct.pack(f"{order}I", len(record)) + record + struct.pack(f"{order}I", len(record)))
    return path


def write_hdf5(path, box, code="arepo"):
    """The codes are gadget2, which states no units, arepo, gadget4-without-h and swift."""
    without_h = code in ("swift", "gadget4-without-h")
    per_mpc, mass = (1 / box.hubble, box.mass / box.hubble) if without_h else (1000, box.mass)
    units = {
        "UnitLength_in_cm": MPC_IN_CM / (1 if without_h else 1000),
        "UnitMass_in_g": 1e10 * SOLAR_MASS_IN_G,
        "UnitVelocity_in_cm_per_s": 1e5,
    }
    cosmology = {"Omega0": box.omega, "OmegaLambda": 1 - box.omega, "HubbleParam": box.hubble}
    with h5py.File(path, "w") as file:
        header = file.create_group("Header").attrs
        header.update(
            NumPart_ThisFile=np.array([0, len(box.ids), 0, 0, 0, 0], "i4"),
            NumPart_Total=np.array([0, box.count, 0, 0, 0, 0], "u4"),
            MassTable=[0, mass / 1e10, 0, 0, 0, 0],
            NumFilesPerSnapshot=box.files,
            BoxSize=box.side * per_mpc,
            Time=box.aexp,
            Redshift=1 / box.aexp - 1,
        )
        if code == "swift":
            _swift_metadata(file, box)
        elif code == "gadget4-without-h":
            file.create_group("Parameters").attrs.update(cosmology | units, HubbleParam=1.0, Hubble=100 * box.hubble)
        else:
            header.update(cosmology | (units if code == "arepo" else {}))
        if len(box.ids):
            group = file.create_group("PartType1")
            group["Coordinates"] = box.positions * per_mpc
            group["Velocities"] = (box.velocities / (1 if code == "swift" else np.sqrt(box.aexp))).astype("f4")
            group["ParticleIDs"] = box.ids.astype("u8")
            if code == "swift":
                group["Masses"] = np.full(len(box.ids), mass / 1e10, "f4")
    return path


def _swift_metadata(file, box):
    header = file["Header"].attrs
    header.update(Code=b"SWIFT", MassTable=np.zeros(7), BoxSize=[header["BoxSize"]] * 3, Time=[0.002])
    header.update({"Scale-factor": [box.aexp], "Redshift": [1 / box.aexp - 1], "NumFilesPerSnapshot": [box.files]})
    cosmology = {"Omega_cdm": box.omega - 0.04, "Omega_b": 0.04, "Omega_lambda": 1 - box.omega, "h": box.hubble}
    file.create_group("Cosmology").attrs.update({"Cosmological run": [1]} | {key: [x] for key, x in cosmology.items()})
    file.create_group("Units").attrs.update(
        {
            "Unit length in cgs (U_L)": [3.08567758e24],
            "Unit mass in cgs (U_M)": [1.98841e43],
            "Unit time in cgs (U_t)": [3.08567758e19],
        }
    )
