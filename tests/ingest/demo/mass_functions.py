"""Published fits to the abundance of haloes, in the demo's cosmology."""

import numpy as np

from ingest.demo.nbody import COSMOLOGY

MEAN_DENSITY = 0.27 * 2.77537e11


def sigma(masses, aexp=1.0):
    """Return the rms linear contrast in spheres of these masses."""
    k = np.geomspace(1e-4, 1e2, 4000)
    x = k * np.cbrt(3 * np.asarray(masses) / (4 * np.pi * MEAN_DENSITY))[:, None]
    window = 3 * (np.sin(x) - x * np.cos(x)) / x**3
    return COSMOLOGY.growth(aexp) * np.sqrt(np.trapezoid(k**2 * COSMOLOGY.power_spectrum(k) * window**2, k) / 2) / np.pi


def density_above(mass, multiplicity, aexp=1.0):
    """Return the haloes per (Mpc/h)^3 above a mass, for a fit f(sigma)."""
    masses = np.geomspace(mass, 1e16, 300)
    sigmas = sigma(masses, aexp)
    return np.trapezoid(multiplicity(sigmas) * MEAN_DENSITY / masses, -np.log(sigmas))


def jenkins(sigmas):
    """Jenkins et al. (2001), for a linking length of 0.2."""
    return 0.315 * np.exp(-(np.abs(0.61 - np.log(sigmas)) ** 3.8))
