"""Synthetic NFW haloes whose properties are known in closed form, and a way to run the finder on particles."""

import tempfile
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from astropy import constants
from astropy.cosmology import FlatLambdaCDM

from ingest.finders.base import FinderTask
from ingest.finders.bdm.catalogue import BdmCatalogue
from ingest.finders.bdm.finder import BdmFinder
from tests.ingest.finders.boxes import AMPLE, ordered

G = constants.G.to_value("Mpc km2 / (s2 solMass)")
UNIVERSE = FlatLambdaCDM(H0=100, Om0=0.3)  # with h = 1, every unit is per h
BOX = 100.0
# Velocities fill a ball of this fraction of the escape speed: all are bound, and the halo is nearly virial.
SPEED_LIMIT = 0.7


def find(folder, snapshot, memory=AMPLE):
    results = Path(tempfile.mkdtemp(dir=folder))
    BdmFinder().find(FinderTask(snapshot, results, memory, True))
    return {name: BdmCatalogue(results, name) for name in ("BDMV", "BDMW")}


def vectors(columns, prefix=""):
    return np.stack([columns[prefix + axis] for axis in "xyz"], axis=-1).astype(float)


def row(columns, index):
    return {name: values[index] for name, values in columns.items()}


def separations(positions, centre, box_size=BOX):
    return (positions - centre + box_size / 2) % box_size - box_size / 2


def norm(values):
    return np.linalg.norm(values, axis=-1)


def unit(values):
    return values / norm(values)[..., None]


def nfw_mass(x):
    return np.log1p(x) - x / (1 + x)


@dataclass(frozen=True)
class World:
    """A box of `count` particles, which add up to Omega_m."""

    count: int
    aexp: float = 1.0

    @cached_property
    def mass(self):
        return 0.3 * UNIVERSE.critical_density0.to_value("solMass / Mpc3") * BOX**3 / self.count

    @cached_property
    def gravity(self):
        return G * self.mass / self.aexp

    @cached_property
    def hubble(self):
        return UNIVERSE.H(1 / self.aexp - 1).value * self.aexp

    def radius(self, count, catalogue="BDMV"):
        omega = UNIVERSE.Om(1 / self.aexp - 1)
        over_critical = 200 if catalogue == "BDMW" else 18 * np.pi**2 + 82 * (omega - 1) - 39 * (omega - 1) ** 2
        return BOX * np.cbrt(count / self.count * omega / over_critical * 3 / (4 * np.pi))

    def fill(self, rng, offsets, velocities, centre, clearing):
        """Return positions and peculiar velocities, with a background outside the clearing to make up Omega_m."""
        background = rng.uniform(-BOX / 2, BOX / 2, (2 * self.count, 3))
        background = background[norm(background) > clearing][: self.count - len(offsets)]
        positions = (np.concatenate([offsets, background]) + centre) % BOX
        peculiar = np.concatenate([velocities - self.hubble * offsets, np.zeros_like(background)])
        return positions.astype(np.float32), peculiar.astype(np.float32)

    def find(self, folder, positions, velocities):
        return find(folder, ordered(folder, positions, velocities, aexp=self.aexp, particle_mass=self.mass))


@dataclass(frozen=True)
class Nfw:
    """A halo with `count` particles expected within `radius`.

    Its spherical mass profile is exactly NFW. Directions are those of a Gaussian with the given `axes`, and the share
    `turned` of the particles that orbit backwards about z is turned round, which gives a spin and changes no energy.
    """

    world: World
    count: int
    radius: float
    concentration: float
    axes: tuple = (1, 1, 1)
    turned: float = 0.0

    def within(self, radius):
        return self.count * nfw_mass(self.concentration * radius / self.radius) / nfw_mass(self.concentration)

    def radius_of(self, count):
        grid = np.geomspace(1e-6, 3, 5000) * self.radius
        return np.interp(count, self.within(grid), grid)

    def top_speed(self, radius):
        c, x = self.concentration, np.minimum(radius / self.radius, 1)
        depth = (np.log1p(c * x) / x - c / (1 + c)) / nfw_mass(c) / np.maximum(radius, self.radius)
        return SPEED_LIMIT * np.sqrt(2 * self.world.gravity * self.count * depth)

    @property
    def peak_radius(self):
        return 2.163 * self.radius / self.concentration

    @property
    def peak_speed(self):
        return np.sqrt(self.world.gravity * self.within(self.peak_radius) / self.peak_radius)

    def radial_mean(self, function):
        return function(self.radius_of((np.arange(20_000) + 0.5) / 20_000 * self.count)).mean()

    def angular_mean(self, function):
        """Average over the directions, by quadrature on a Fibonacci sphere."""
        steps = np.arange(20_000) + 0.5
        z, angle = 1 - steps / 10_000, steps * np.pi * (1 + np.sqrt(5))
        points = np.stack([np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z], axis=1)
        return function(unit(points * self.axes)).mean(axis=0)

    def sample(self, rng, reach=1.0):
        """Return offsets and proper velocities: a Poisson sample out to `reach` radii."""
        expected = self.within(reach * self.radius)
        radii = self.radius_of(rng.uniform(0, expected, rng.poisson(expected)))
        offsets = radii[:, None] * unit(rng.normal(size=(len(radii), 3)) * self.axes)
        speeds = self.top_speed(radii) * np.cbrt(rng.random(len(radii)))
        velocities = speeds[:, None] * unit(rng.normal(size=offsets.shape))
        forwards = unit(np.cross([0, 0, 1], offsets))
        backwards = np.minimum((velocities * forwards).sum(axis=1), 0) * (rng.random(len(radii)) < self.turned)
        return offsets, velocities - 2 * backwards[:, None] * forwards
