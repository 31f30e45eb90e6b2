"""The paper's idealised uv coverage: uniform inside a contour of the macro-only vis2."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import quad_vec
from scipy.optimize import brentq
from scipy.special import j0

from iifit.data.dataset import DEFAULT_WAVELENGTH
from iifit.physics.system import System

EDGE_VIS2 = 0.1
GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


def disk_vis2(system: System, wavelength: float, frequency: NDArray | float) -> NDArray:
    """vis2 of the unlensed, face-on disk at frequencies in rad/µas, by a Hankel transform."""
    radius = system.disk_radius(wavelength)
    core, frequencies = system.core / radius, np.append(frequency, 0.0)
    centre = core**system.slope

    def ring(excess: float) -> NDArray:
        x = centre + excess
        outer = x ** (1 / system.slope)
        weight = (outer - core) * outer / x * math.exp(-excess) / -math.expm1(-x)
        return weight * j0(frequencies * radius * (outer - core))

    transform = quad_vec(ring, 0, 50, epsrel=1e-9)[0]
    return (transform[:-1] / transform[-1]) ** 2


@lru_cache
def _edge_frequency(system: System, wavelength: float) -> float:
    def excess(frequency: float) -> float:
        return disk_vis2(system, wavelength, frequency)[0] - EDGE_VIS2

    high = 1e-3 / system.disk_radius(wavelength)
    while excess(high) > 0:
        high *= 4
    return brentq(excess, 0, high, rtol=1e-9)


def ellipse_axes(system: System, wavelength: float = DEFAULT_WAVELENGTH) -> NDArray:
    """The matrix (2, 2) that takes the unit circle to the face-on vis2 = 0.1 contour (rad/µas)."""
    return _edge_frequency(system, wavelength) * system.jacobian


def uniform_uv(
    system: System, points: int = 1000, wavelength: float = DEFAULT_WAVELENGTH
) -> NDArray:
    """(points, 2) in rad/µas, on a sunflower lattice, so that forecasts need no seed."""
    index = np.arange(points)
    radius, angle = np.sqrt((index + 0.5) / points), index * GOLDEN_ANGLE
    disc = radius[:, None] * np.stack([np.cos(angle), np.sin(angle)], -1)
    return disc @ ellipse_axes(system, wavelength)
