"""The demo's flat universe, with the parameters of MultiDark Run 1: its expansion, growth and power spectrum."""

import math

import numpy as np
from numpy.typing import NDArray

from tapservice.science.cosmology import Cosmology

HUBBLE = 0.7
OMEGA_MATTER = 0.27
OMEGA_LAMBDA = 0.73
OMEGA_BARYON = 0.0469
SIGMA8 = 0.82
SPECTRAL_INDEX = 0.95

_UNIVERSE = Cosmology(HUBBLE, OMEGA_MATTER, OMEGA_LAMBDA, OMEGA_BARYON, SIGMA8, SPECTRAL_INDEX)
expansion_rate = _UNIVERSE.expansion_rate
growth = _UNIVERSE.growth


def time_integral(power: int, start: float, stop: float) -> float:
    """Return the integral of dt / a^power between two scale factors, in units of 1 / H0."""
    aexp = np.linspace(start, stop, 33)
    return float(np.trapezoid(1 / (aexp ** (power + 1) * expansion_rate(aexp)), aexp))


def power_spectrum(k: NDArray) -> NDArray:
    """Return today's linear spectrum in (Mpc/h)^3, for k in h/Mpc."""
    grid = np.geomspace(1e-4, 1e2, 4000)
    window = 3 * (np.sin(8 * grid) - 8 * grid * np.cos(8 * grid)) / (8 * grid) ** 3
    variance = np.trapezoid(grid**2 * _UNIVERSE.spectrum_shape(grid) * window**2, grid) / (2 * math.pi**2)
    return _UNIVERSE.spectrum_shape(k) * SIGMA8**2 / variance
