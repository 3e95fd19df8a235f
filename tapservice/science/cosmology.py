"""A universe of matter and a cosmological constant: its expansion, and its fluctuations in linear theory."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

GRAVITY = 4.300917e-9  # Mpc (km/s)^2 / solMass
CRITICAL_DENSITY = 2.77536627e11  # today's, in solMass/h per (Mpc/h)^3
_CMB_KELVIN = 2.7255


@dataclass(frozen=True)
class Cosmology:
    hubble: float
    omega_matter: float
    omega_lambda: float
    omega_baryon: float
    sigma8: float
    spectral_index: float

    def expansion_rate(self, aexp: NDArray | float) -> NDArray:
        """Return H / H0."""
        curvature = 1 - self.omega_matter - self.omega_lambda
        return np.sqrt(self.omega_matter / aexp**3 + curvature / aexp**2 + self.omega_lambda)

    def matter_share(self, aexp: float) -> float:
        """Return the mean density of matter over the critical density."""
        return float(self.omega_matter / aexp**3 / self.expansion_rate(aexp) ** 2)

    def growth(self, aexp: float) -> float:
        """Return the linear growth factor, which is 1 today."""
        return self._growing_mode(aexp) / self._growing_mode(1)

    def sigma(self, masses: NDArray) -> NDArray:
        """Return today's rms linear overdensity in spheres that hold these masses, in solMass/h."""
        radii = np.cbrt(3 * masses / (4 * math.pi * self.omega_matter * CRITICAL_DENSITY))
        return self.sigma8 * np.sqrt(self._variance(radii) / self._variance(np.array(8.0)))

    def _variance(self, radii: NDArray) -> NDArray:
        phase = np.geomspace(1e-4, 2e2, 2000)
        window = 3 * (np.sin(phase) - phase * np.cos(phase)) / phase**3
        k = phase / radii[..., None]
        return np.asarray(np.trapezoid(k**3 * self.spectrum_shape(k) * window**2, np.log(phase))) / (2 * math.pi**2)

    def _growing_mode(self, aexp: float) -> float:
        past = np.linspace(1e-6, aexp, 2000)
        return float(self.expansion_rate(aexp) * np.trapezoid((past * self.expansion_rate(past)) ** -3, past))

    def spectrum_shape(self, k: NDArray) -> NDArray:
        """The fit without baryon oscillations of Eisenstein and Hu (1998), equations 26 and 28 to 31."""
        h, share = self.hubble, self.omega_baryon / self.omega_matter
        matter, baryons = self.omega_matter * h**2, self.omega_baryon * h**2
        sound_horizon = 44.5 * math.log(9.83 / matter) / math.sqrt(1 + 10 * baryons**0.75) * h
        alpha = 1 - 0.328 * math.log(431 * matter) * share + 0.38 * math.log(22.3 * matter) * share**2
        gamma = self.omega_matter * h * (alpha + (1 - alpha) / (1 + (0.43 * k * sound_horizon) ** 4))
        q = k * (_CMB_KELVIN / 2.7) ** 2 / gamma
        logarithm = np.log(2 * math.e + 1.8 * q)
        transfer = logarithm / (logarithm + (14.2 + 731 / (1 + 62.5 * q)) * q**2)
        return k**self.spectral_index * transfer**2


def virial_overdensity(matter_share: float) -> float:
    """Return that of Bryan and Norman (1998) for a flat universe, over the critical density."""
    return 18 * math.pi**2 + 82 * (matter_share - 1) - 39 * (matter_share - 1) ** 2
