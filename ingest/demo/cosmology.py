"""The demo's flat universe, with the parameters of MultiDark Run 1: its expansion, growth and power spectrum."""

import math

import numpy as np
from numpy.typing import NDArray

HUBBLE = 0.7
OMEGA_MATTER = 0.27
OMEGA_LAMBDA = 0.73
OMEGA_BARYON = 0.0469
SIGMA8 = 0.82
SPECTRAL_INDEX = 0.95
_CMB_KELVIN = 2.7255


def expansion_rate(aexp: NDArray | float) -> NDArray:
    """Return H / H0."""
    return np.sqrt(OMEGA_MATTER / aexp**3 + OMEGA_LAMBDA)


def time_integral(power: int, start: float, stop: float) -> float:
    """Return the integral of dt / a^power between two scale factors, in units of 1 / H0."""
    aexp = np.linspace(start, stop, 33)
    return float(np.trapezoid(1 / (aexp ** (power + 1) * expansion_rate(aexp)), aexp))


def growth(aexp: float) -> float:
    """Return the linear growth factor, which is 1 today."""
    return _growing_mode(aexp) / _growing_mode(1)


def power_spectrum(k: NDArray) -> NDArray:
    """Return today's linear spectrum in (Mpc/h)^3, for k in h/Mpc."""
    grid = np.geomspace(1e-4, 1e2, 4000)
    window = 3 * (np.sin(8 * grid) - 8 * grid * np.cos(8 * grid)) / (8 * grid) ** 3
    variance = np.trapezoid(grid**2 * _shape(grid) * window**2, grid) / (2 * math.pi**2)
    return _shape(k) * SIGMA8**2 / variance


def _growing_mode(aexp: float) -> float:
    past = np.linspace(1e-6, aexp, 2000)
    return float(expansion_rate(aexp) * np.trapezoid((past * expansion_rate(past)) ** -3, past))


def _shape(k: NDArray) -> NDArray:
    """The fit without baryon oscillations of Eisenstein and Hu (1998), equations 26 and 28 to 31."""
    matter, baryons, share = OMEGA_MATTER * HUBBLE**2, OMEGA_BARYON * HUBBLE**2, OMEGA_BARYON / OMEGA_MATTER
    sound_horizon = 44.5 * math.log(9.83 / matter) / math.sqrt(1 + 10 * baryons**0.75) * HUBBLE
    alpha = 1 - 0.328 * math.log(431 * matter) * share + 0.38 * math.log(22.3 * matter) * share**2
    gamma = OMEGA_MATTER * HUBBLE * (alpha + (1 - alpha) / (1 + (0.43 * k * sound_horizon) ** 4))
    q = k * (_CMB_KELVIN / 2.7) ** 2 / gamma
    logarithm = np.log(2 * math.e + 1.8 * q)
    transfer = logarithm / (logarithm + (14.2 + 731 / (1 + 62.5 * q)) * q**2)
    return k**SPECTRAL_INDEX * transfer**2
