"""Runs a small cosmological N-body simulation, and writes it as Gadget HDF5 snapshots.

Lengths are comoving Mpc/h and times 1 / H0. A particle's momentum is a^2 dx/dt.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ingest.demo.gravity import GravitySolver
from ingest.readers.code_units import MPC_IN_CM, SOLAR_MASS_IN_G
from tapservice.progress import step
from tapservice.science.cosmology import CRITICAL_DENSITY, HUBBLE_CONSTANT, Cosmology

# That of MultiDark Run 1.
COSMOLOGY = Cosmology(0.7, omega_matter=0.27, omega_lambda=0.73, omega_baryon=0.0469, sigma8=0.82, spectral_index=0.95)


@dataclass(frozen=True)
class NbodySettings:
    seed: int
    side: int  # particles along each axis; a power of two
    box_size: float
    softening: float  # Plummer's, comoving
    start: float  # scale factor
    steps_per_root: int  # steps for each unit of sqrt(a)
    outputs: Mapping[int, float]  # scale factors by snapnum, rising

    @property
    def particle_mass(self) -> float:
        return COSMOLOGY.omega_matter * CRITICAL_DENSITY * (self.box_size / self.side) ** 3


def simulate(run: NbodySettings, folder: Path) -> None:
    """Integrate by leapfrog, and write `snapshot_NNN.hdf5` for each output."""
    gravity = GravitySolver(run.box_size, run.side**3, 2 * run.side, run.softening)
    positions, momenta = initial_conditions(run)
    ids = np.arange(1, run.side**3 + 1, dtype=np.uint32)
    times = _times(run)
    snapnums = {aexp: snapnum for snapnum, aexp in run.outputs.items()}
    with step(f"Simulating {run.side**3:,} particles", len(times)) as advance:
        for before, now, after in zip([times[0], *times[:-1]], times, [*times[1:], times[-1]], strict=True):
            positions += momenta * COSMOLOGY.time_integral(2, before, now)
            positions -= run.box_size * np.floor(positions / run.box_size)
            order = gravity.sort_order(positions)
            positions, momenta, ids = positions.take(order, axis=0), momenta.take(order, axis=0), ids[order]
            force = gravity.accelerations(positions) * (1.5 * COSMOLOGY.omega_matter)
            momenta += force * COSMOLOGY.time_integral(1, (before + now) / 2, now)
            if now in snapnums:
                _write(folder / f"snapshot_{snapnums[now]:03}.hdf5", run, now, ids, positions, momenta)
            momenta += force * COSMOLOGY.time_integral(1, now, (now + after) / 2)
            advance(1)


def initial_conditions(run: NbodySettings) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """Displace a lattice by the Zel'dovich approximation, with random phases and fixed amplitudes."""
    side = run.side
    full, half = np.fft.fftfreq(side), np.fft.rfftfreq(side)
    axes = np.meshgrid(full, full, half, indexing="ij", sparse=True)
    wave_vector = [2 * math.pi * side / run.box_size * axis for axis in axes]
    k = np.sqrt(sum(component**2 for component in wave_vector))
    k[0, 0, 0] = 1  # any value: this mode displaces nothing
    noise = fft.rfftn(np.random.default_rng(run.seed).standard_normal((side, side, side)))
    contrast = noise / np.abs(noise) * np.sqrt(COSMOLOGY.power_spectrum(k) / run.box_size**3) * side**3
    # Modes at the Nyquist frequency have no direction.
    contrast[side // 2], contrast[:, side // 2], contrast[:, :, side // 2] = 0, 0, 0
    today = np.stack([fft.irfftn(1j * component / k**2 * contrast).ravel() for component in wave_vector], axis=1)
    lattice = (np.indices((side, side, side)).reshape(3, -1).T + 0.5) * run.box_size / side
    aexp = run.start
    growth_rate = (COSMOLOGY.growth(aexp * 1.001) - COSMOLOGY.growth(aexp * 0.999)) / 0.002  # dD / dln(a)
    momenta = today * growth_rate * aexp**2 * COSMOLOGY.expansion_rate(aexp)
    return (lattice + today * COSMOLOGY.growth(aexp)).astype(np.float32), momenta.astype(np.float32)


def _times(run: NbodySettings) -> list[float]:
    """Return the steps' scale factors: evenly spaced in sqrt(a), and including every output."""
    times = [run.start]
    for start, stop in pairwise([run.start, *run.outputs.values()]):
        steps = math.ceil((math.sqrt(stop) - math.sqrt(start)) * run.steps_per_root)
        times += [*(np.linspace(math.sqrt(start), math.sqrt(stop), steps + 1)[1:-1] ** 2).tolist(), stop]
    return times


def _write(path: Path, run: NbodySettings, aexp: float, ids: NDArray, positions: NDArray, momenta: NDArray) -> None:
    with h5py.File(path, "w") as file:
        file.create_group("Header").attrs.update(
            NumPart_ThisFile=[0, len(ids)],
            NumPart_Total=[0, len(ids)],
            NumFilesPerSnapshot=1,
            MassTable=[0, run.particle_mass / 1e10],
            Time=aexp,
            Redshift=1 / aexp - 1,
            BoxSize=run.box_size,
            Omega0=COSMOLOGY.omega_matter,
            OmegaLambda=COSMOLOGY.omega_lambda,
            OmegaBaryon=COSMOLOGY.omega_baryon,
            HubbleParam=COSMOLOGY.hubble,
            UnitLength_in_cm=MPC_IN_CM,
            UnitMass_in_g=1e10 * SOLAR_MASS_IN_G,
            UnitVelocity_in_cm_per_s=1e5,
        )
        file["PartType1/ParticleIDs"] = ids
        file["PartType1/Coordinates"] = positions
        # The peculiar velocity is 100 km/s times momentum / a, and Gadget stores it divided by sqrt(a).
        file["PartType1/Velocities"] = momenta * (HUBBLE_CONSTANT / aexp**1.5)
