"""Distances to a lens and its source in a flat universe."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from iifit.errors import InputError

MICROARCSEC = math.pi / 180 / 3600e6  # rad
# SI values, as astropy has them. Importing it would double the time that a forecast takes.
LIGHT_SPEED = 299_792_458.0
PLANCK = 6.62607015e-34
SUN_GM = 1.3271244e20
MEGAPARSEC = 3.0856775814913676e22
JULIAN_YEAR = 365.25 * 86400
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)


@dataclass(frozen=True)
class Geometry:
    """Two redshifts, the Hubble constant (km/s/Mpc) and the matter density, with no radiation."""

    z_lens: float
    z_source: float
    hubble: float
    omega_matter: float

    def __post_init__(self) -> None:
        if not 0 < self.z_lens < self.z_source:
            raise InputError("redshifts must satisfy 0 < z_lens < z_source")
        if not self.hubble > 0:
            raise InputError("hubble must be positive")
        if not 0 <= self.omega_matter <= 1:
            raise InputError("omega_matter must lie between 0 and 1")

    def _comoving_distance(self, redshift: float) -> float:
        half = math.log1p(redshift) / 2
        stretch = np.exp(half * (1 + _NODES))
        rate = np.sqrt(self.omega_matter * (stretch**3 - 1) + 1) * self.hubble * 1e3 / MEGAPARSEC
        return float(LIGHT_SPEED * half * _WEIGHTS @ (stretch / rate))

    @cached_property
    def lens_distance(self) -> float:
        """Angular-diameter distance to the lens, in metres."""
        return self._comoving_distance(self.z_lens) / (1 + self.z_lens)

    @property
    def source_scale(self) -> float:
        """Centimetres at the source for each µas."""
        distance = self._comoving_distance(self.z_source) / (1 + self.z_source)
        return 100 * distance * MICROARCSEC

    @cached_property
    def einstein_radius(self) -> float:
        """The Einstein radius of one solar mass, in µas."""
        behind = 1 - self._comoving_distance(self.z_lens) / self._comoving_distance(self.z_source)
        return math.sqrt(4 * SUN_GM / LIGHT_SPEED**2 * behind / self.lens_distance) / MICROARCSEC

    @property
    def speed_per_motion(self) -> float:
        """km/s in the lens plane for 1 µas/yr of unlensed proper motion."""
        return (1 + self.z_lens) * self.lens_distance / 1e3 * MICROARCSEC / JULIAN_YEAR
