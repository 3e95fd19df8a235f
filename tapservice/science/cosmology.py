"""Computes the expansion and the linear fluctuations of a universe of matter and a cosmological constant."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

GRAVITY = 4.300917e-9  # Mpc (km/s)^2 / solMass
HUBBLE_CONSTANT = 100  # km/s per Mpc/h
CRITICAL_DENSITY = 3 * HUBBLE_CONSTANT**2 / (8 * math.pi * GRAVITY)  # today's, in solMass/h per (Mpc/h)^3
_CMB_KELVIN = 2.7255


def expansion_squared(aexp: NDArray | float, omega_matter: float, omega_lambda: float) -> NDArray | float:
    """Return (H / H0)^2, which is also the critical density over today's."""
    return omega_matter / aexp**3 + (1 - omega_matter - omega_lambda) / aexp**2 + omega_lambda


def matter_share(aexp: float, omega_matter: float, omega_lambda: float) -> float:
    """Return Omega_m(a), the mean density of matter over the critical density."""
    return float(omega_matter / aexp**3 / expansion_squared(aexp, omega_matter, omega_lambda))


def virial_overdensity(share: float, *, flat: bool = True) -> float:
    """Return the overdensity of a collapsed top hat, over the critical density, where Omega_m(a) is `share`.

    Bryan and Norman (1998) give one fit for flat universes, and one for those without a cosmological constant.
    """
    x = share - 1
    return 18 * math.pi**2 + (82 * x - 39 * x**2 if flat else 60 * x - 32 * x**2)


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
        return np.sqrt(expansion_squared(aexp, self.omega_matter, self.omega_lambda))

    def matter_share(self, aexp: float) -> float:
        return matter_share(aexp, self.omega_matter, self.omega_lambda)

    def time_integral(self, power: int, start: float, stop: float) -> float:
        """Return the integral of dt / a^power between two nearby scale factors, in units of 1 / H0."""
        aexp = np.linspace(start, stop, 33)
        return float(np.trapezoid(1 / (aexp ** (power + 1) * self.expansion_rate(aexp)), aexp))

    def growth(self, aexp: float) -> float:
        """Return the linear growth factor, which is 1 today."""
        return self._growing_mode(aexp) / self._growing_mode(1)

    def power_spectrum(self, k: NDArray) -> NDArray:
        """Return today's linear spectrum in (Mpc/h)^3, for k in h/Mpc."""
        # `_variance` differs from this integral in the last digits, which would change every orbit of the demo.
        grid = np.geomspace(1e-4, 1e2, 4000)
        variance = np.trapezoid(grid**2 * self._spectrum_shape(grid) * _top_hat(8 * grid) ** 2, grid) / (2 * math.pi**2)
        return self._spectrum_shape(k) * self.sigma8**2 / variance

    def sigma(self, masses: NDArray) -> NDArray:
        """Return today's rms linear overdensity in spheres that hold these masses, in solMass/h."""
        radii = np.cbrt(3 * masses / (4 * math.pi * self.omega_matter * CRITICAL_DENSITY))
        return self.sigma8 * np.sqrt(self._variance(radii) / self._variance(np.array(8.0)))

    def _variance(self, radii: NDArray) -> NDArray:
        kr = np.geomspace(1e-4, 2e2, 2000)
        k = kr / radii[..., None]
        return np.trapezoid(k**3 * self._spectrum_shape(k) * _top_hat(kr) ** 2, np.log(kr)) / (2 * math.pi**2)

    def _growing_mode(self, aexp: float) -> float:
        past = np.linspace(1e-6, aexp, 2000)
        return float(self.expansion_rate(aexp) * np.trapezoid((past * self.expansion_rate(past)) ** -3, past))

    def _spectrum_shape(self, k: NDArray) -> NDArray:
        """Return the fit without baryon oscillations of Eisenstein and Hu (1998), equations 26 and 28 to 31."""
        h, share = self.hubble, self.omega_baryon / self.omega_matter
        matter, baryons = self.omega_matter * h**2, self.omega_baryon * h**2
        sound_horizon = 44.5 * math.log(9.83 / matter) / math.sqrt(1 + 10 * baryons**0.75) * h
        alpha = 1 - 0.328 * math.log(431 * matter) * share + 0.38 * math.log(22.3 * matter) * share**2
        gamma = self.omega_matter * h * (alpha + (1 - alpha) / (1 + (0.43 * k * sound_horizon) ** 4))
        q = k * (_CMB_KELVIN / 2.7) ** 2 / gamma
        logarithm = np.log(2 * math.e + 1.8 * q)
        transfer = logarithm / (logarithm + (14.2 + 731 / (1 + 62.5 * q)) * q**2)
        return k**self.spectral_index * transfer**2


def _top_hat(kr: NDArray) -> NDArray:
    """Return the Fourier transform of a uniform sphere."""
    return 3 * (np.sin(kr) - kr * np.cos(kr)) / kr**3
