"""How often a detectable star lies in front of the image, and for how long."""

import math

import numpy as np

from iifit.errors import InputError
from iifit.given import in_unit
from iifit.physics.cosmology import MICROARCSEC
from iifit.targets.system import System
from iifit.targets.trajectory import DEFAULT_SPEED, track


def event_rates(
    detectable_area: float,
    *,
    system: System | None = None,
    kappa_star: float = 0.04,
    mass: float = 0.4,
    speed: float = DEFAULT_SPEED,
) -> dict[str, float]:
    """How often a star of one mass and speed is detectable, and for how long.

    The region is taken to be a circle. `crossing_time` (years) is the paper's: the mean over
    directions and impact parameters. `waiting_time` is that over the expected number. The two
    `_by_flux` times count events as they arrive, which favours the fast directions.

    Args:
        detectable_area: in squared Einstein radii.
        system: by default B1422+231 A.
        kappa_star: the convergence in stars. Default 0.04.
        mass: in M☉. Default 0.4.
        speed: in km/s. Default 472.

    Returns:
        The density of stars, the number expected, and the times in years, by name.
    """
    from astropy import constants  # slow to import

    mass = in_unit(mass, "solMass", "mass")
    speed = in_unit(speed, "km/s", "speed")
    system = system or System()
    if not (detectable_area >= 0 and kappa_star > 0 and mass > 0 and speed > 0):
        raise InputError("kappa_star, mass and speed must be positive, and the area not negative")
    radius = system.einstein_radius(mass)
    density = kappa_star / (math.pi * radius**2)  # stars per µas²
    expected = density * detectable_area * radius**2
    chord = math.pi / 2 * radius * math.sqrt(detectable_area / math.pi)
    apparent = np.linalg.norm(track(system, 0, np.arange(0, 180, 0.1), speed)[1], axis=-1)
    crossing = float(chord * (1 / apparent).mean())
    by_flux = float(chord / apparent.mean())
    grams = density * mass * constants.M_sun.to_value("g")
    return {
        "stars_per_uas2": density,
        "surface_density_g_cm2": float(grams / (100 * system.lens_distance * MICROARCSEC) ** 2),
        "expected_lenses": expected,
        "crossing_time": crossing,
        "waiting_time": crossing / expected if expected else math.inf,
        "crossing_time_by_flux": by_flux,
        "waiting_time_by_flux": by_flux / expected if expected else math.inf,
    }
