"""Compton scattering by free electrons, and the energy window that rejects most scattered photons.

Energies are in units of 511 keV, the electron's rest energy. Cross-sections are in units of the classical electron
radius squared.
"""

import math
from dataclasses import dataclass

import numpy as np

from rdsrebin._events import FWHM_PER_SIGMA
from rdsrebin._types import Array

ANNIHILATION_KEV = 511.0


def energy_after(energy: Array | float, cosine: Array) -> Array:
    """E' = E / (1 + E (1 − cos ω)), for a deflection by ω."""
    return energy / (1 + energy * (1 - cosine))


def klein_nishina(energy: Array | float, cosine: Array) -> Array:
    """dσ/dΩ = r² (r + 1/r − sin²ω) / 2, with r = E'/E."""
    ratio = energy_after(energy, cosine) / energy
    return ratio**2 * (ratio + 1 / ratio - 1 + cosine**2) / 2


def cross_section(energy: Array | float) -> Array:
    """σ, the integral of `klein_nishina` over all directions."""
    cosines, weights = np.polynomial.legendre.leggauss(32)
    return 2 * np.pi * klein_nishina(np.asarray(energy)[..., None], cosines) @ weights


@dataclass(frozen=True)
class EnergyWindow:
    """Detectors that measure a photon's energy with a Gaussian error, whose FWHM grows as its square root."""

    low_kev: float
    high_kev: float
    resolution: float
    """The FWHM at 511 keV, in percent."""

    def chance(self, energy: Array | float) -> Array:
        """That a photon of this energy is measured within the window."""
        width = np.maximum(self.resolution / 100 / FWHM_PER_SIGMA * np.sqrt(2 * energy), 1e-9)
        low, high = (
            np.vectorize(math.erf)((limit / ANNIHILATION_KEV - energy) / width)
            for limit in (self.low_kev, self.high_kev)
        )
        return (high - low) / 2
