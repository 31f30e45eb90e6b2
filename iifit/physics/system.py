"""One macro-image of a lensed quasar."""

import math
from dataclasses import asdict, dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from iifit.errors import InputError
from iifit.physics.disk import PIVOT_WAVELENGTH, log_disk_flux
from iifit.physics.lens import Frame

MICROARCSEC = math.pi / 180 / 3600e6  # rad
CRITICAL_DETERMINANT = 1e-3
SLOPE_RANGE = (0.3, 1.5)
MAX_INCLINATION = 89.0


@dataclass(frozen=True, kw_only=True)
class System:
    """The macro lens, the distances and the reference source. Defaults are B1422+231, image A.

    Attributes:
        kappa, gamma1, gamma2: convergence and shear, with x east and y north.
        theta_src: reference disk size (µas), whose macro-only flux has delta_mag = 0.
        core: softening of the disk's centre (µas); 0 gives the bare profile.
        slope: temperature falls as radius to the power -slope.
        inclination, position_angle: of the disk (degrees); the major axis is east of north.
        z_lens, z_source, hubble, omega_matter: redshifts, and a flat cosmology (km/s/Mpc).
    """

    kappa: float = 0.385
    gamma1: float = 0.254
    gamma2: float = 0.410
    theta_src: float = 0.0403772
    core: float = 0.1058138
    slope: float = 0.75
    inclination: float = 0.0
    position_angle: float = 0.0
    z_lens: float = 0.34
    z_source: float = 3.62
    hubble: float = 70.0
    omega_matter: float = 0.3

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            if not math.isfinite(value):
                raise InputError(f"{name} must be finite, not {value}")
        low, high = SLOPE_RANGE
        for holds, rule in (
            (self.theta_src > 0, "theta_src must be positive"),
            (self.core >= 0, "core must not be negative"),
            (low <= self.slope <= high, f"slope must lie between {low} and {high}"),
            (0 <= self.inclination <= MAX_INCLINATION, "inclination must lie in 0 to 89 degrees"),
            (0 < self.z_lens < self.z_source, "redshifts must satisfy 0 < z_lens < z_source"),
            (self.hubble > 0, "hubble must be positive"),
            (0 <= self.omega_matter <= 1, "omega_matter must lie between 0 and 1"),
        ):
            if not holds:
                raise InputError(rule)
        if abs(self.determinant) < CRITICAL_DETERMINANT:
            raise InputError(
                f"the macro model is critical (det A = {self.determinant:.2g}): the magnification "
                "diverges, and constant kappa and gamma do not describe such an image"
            )

    @property
    def jacobian(self) -> NDArray:
        """The macro-lens matrix A, (2, 2), in the sky frame."""
        trace = 1 - self.kappa
        return np.array([[trace - self.gamma1, -self.gamma2], [-self.gamma2, trace + self.gamma1]])

    @property
    def determinant(self) -> float:
        return (1 - self.kappa) ** 2 - self.gamma1**2 - self.gamma2**2

    @property
    def magnification(self) -> float:
        return 1 / abs(self.determinant)

    @property
    def shear_angle(self) -> float:
        """Angle (rad) of the shear axis from x towards y."""
        return 0.5 * math.atan2(self.gamma2, self.gamma1)

    @property
    def shear_axes(self) -> NDArray:
        """Unit vectors along (row 0) and across (row 1) the shear axis, (2, 2)."""
        cos, sin = math.cos(self.shear_angle), math.sin(self.shear_angle)
        return np.array([[cos, sin], [-sin, cos]])

    @cached_property
    def frame(self) -> Frame:
        cos, sin = self.shear_axes[0].tolist()
        return Frame(self.shear_angle, cos, sin, self.einstein_radius() ** 2, float(self.core))

    def einstein_radius(self, mass: float = 1.0) -> float:
        """In µas, for a mass in solar masses."""
        return self._geometry[0] * math.sqrt(mass)

    @property
    def lens_distance(self) -> float:
        """Angular-diameter distance to the lens, in metres."""
        return self._geometry[1]

    @property
    def speed_per_motion(self) -> float:
        """km/s in the lens plane for 1 µas/yr of unlensed proper motion."""
        year = 365.25 * 86400
        return (1 + self.z_lens) * self.lens_distance / 1e3 * MICROARCSEC / year

    def velocity(self, proper_motion: ArrayLike) -> NDArray:
        """Transverse velocity (km/s) of an apparent proper motion (µas/yr), both (..., 2)."""
        return np.asarray(proper_motion) @ self.jacobian * self.speed_per_motion

    def disk_radius(self, wavelength: float) -> float:
        """Radius (µas) of the reference disk at a wavelength in nm."""
        return self.theta_src * (wavelength / PIVOT_WAVELENGTH) ** (1 / self.slope)

    def log_reference_flux(self, wavelength: float) -> float:
        """ln of the macro-only flux that defines delta_mag = 0, in the units of log_disk_flux."""
        disk = log_disk_flux(self.theta_src, wavelength, self.core, self.slope)
        return disk + math.log(self.magnification)

    @property
    def _geometry(self) -> tuple[float, float]:
        return _geometry(self.z_lens, self.z_source, self.hubble, self.omega_matter)


@lru_cache
def _geometry(z_lens: float, z_source: float, hubble: float, omega: float) -> tuple[float, float]:
    """Einstein radius of one solar mass (µas) and distance to the lens (m)."""
    from astropy import constants
    from astropy.cosmology import FlatLambdaCDM

    cosmology = FlatLambdaCDM(H0=hubble, Om0=omega, Tcmb0=0)
    lens, source = cosmology.comoving_distance([z_lens, z_source]).to_value("m")
    lens_distance = float(lens / (1 + z_lens))
    schwarzschild = (2 * constants.GM_sun / constants.c**2).to_value("m")
    angle = math.sqrt(2 * schwarzschild * (1 - lens / source) / lens_distance)
    return angle / MICROARCSEC, lens_distance
