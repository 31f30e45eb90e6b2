"""The paper's ideal array, whose baselines fill the ellipse in which an image has signal."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import quad_vec
from scipy.optimize import brentq
from scipy.special import j0

from iifit.given import in_nanometres
from iifit.physics.source import DEFAULT_WAVELENGTH
from iifit.targets.system import System

EDGE_VIS2 = 0.1
GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


def disk_vis2(system: System, wavelength: float, frequency: NDArray | float) -> NDArray:
    """vis2 of the unlensed, face-on source at frequencies in rad/µas, by a Hankel transform."""
    radius, light = system.source.rings(wavelength)
    return (j0(np.multiply.outer(np.atleast_1d(frequency), radius)) @ light) ** 2


@lru_cache
def _disk_edge(radius: float, core: float, slope: float) -> float:
    """Stored tasks know a plan by a digest of its points, so this must stay the same to the bit."""
    core /= radius
    centre = core**slope

    def excess(frequency: float) -> float:
        def ring(above: float) -> NDArray:
            x = centre + above
            outer = x ** (1 / slope)
            weight = (outer - core) * outer / x * math.exp(-above) / -math.expm1(-x)
            return weight * j0(np.array([frequency, 0.0]) * radius * (outer - core))

        transform = quad_vec(ring, 0, 50, epsrel=1e-9)[0]
        return ((transform[:1] / transform[1]) ** 2)[0] - EDGE_VIS2

    high = 1e-3 / radius
    while excess(high) > 0:
        high *= 4
    return brentq(excess, 0, high, rtol=1e-9)


def _edge_frequency(system: System, wavelength: float) -> float:
    """The lowest at which vis2 falls to that of the edge."""
    if system.profile == "disk":
        return _disk_edge(system.disk_radius(wavelength), system.core, system.slope)
    low = 0.0
    high = 4 / system.source.half_light_radius(wavelength)
    while high - low > 1e-12 * high:
        trials = np.linspace(low, high, 17)
        below = np.flatnonzero(disk_vis2(system, wavelength, trials) < EDGE_VIS2)
        low, high = trials[below[0] - 1 : below[0] + 1] if len(below) else (high, 4 * high)
    return high


def ellipse_axes(system: System, wavelength: float = DEFAULT_WAVELENGTH) -> NDArray:
    """The matrix (2, 2) that takes the unit circle to the face-on vis2 = 0.1 contour (rad/µas)."""
    return _edge_frequency(system, wavelength) * system.jacobian


def uniform_uv(
    system: System, points: int = 1000, wavelength: float = DEFAULT_WAVELENGTH
) -> NDArray:
    """The paper's idealised coverage, on a sunflower lattice, so that forecasts need no seed.

    Args:
        system: whose macro-only vis2 = 0.1 ellipse the points fill.
        points: how many. Default 1000.
        wavelength: in nm. Default 570.

    Returns:
        (points, 2), in rad/µas.
    """
    return lattice(system, points, in_nanometres(wavelength))


def lattice(system: System, points: int, wavelength: float) -> NDArray:
    index = np.arange(points)
    radius = np.sqrt((index + 0.5) / points)
    angle = index * GOLDEN_ANGLE
    disc = radius[:, None] * np.stack([np.cos(angle), np.sin(angle)], -1)
    return disc @ ellipse_axes(system, wavelength)
