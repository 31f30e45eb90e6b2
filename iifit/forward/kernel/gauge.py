"""The source of one configuration: its scales, and its brightness at a point."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iifit.forward.kernel.jit import called, inlined
from iifit.forward.kernel.simd import LANES, load, total
from iifit.physics import radial
from iifit.physics.disk import coldness, planck
from iifit.physics.lens import Scene, length
from iifit.physics.ops import Real, exp, log, sqrt

# Gauss nodes and weights for hc/λkT's excess over the centre, spaced evenly in its square root.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(LANES)
_EXCESS = np.concatenate([9 * (1 + _NODES) ** 2, 18 * (1 + _NODES) * _WEIGHTS])
FLUX_ERROR = 1e-3  # of that rule, for the steepest disk


class Gauge(NamedTuple):
    """Scales against which the cells of one configuration are judged."""

    offset: float  # brightness is computed times exp(offset)
    flux: float  # of the unlensed source
    magnification: float  # of the macro lens, or of a field's own sheet if that is less
    most: float  # largest and smallest number of disk radii per source-plane µas
    least: float
    size: float  # the source's rms radius, µas
    edge: float  # the radius at which its light ends, µas


@called
def make_gauge(scene: Scene, table: NDArray, tolerance: float) -> Gauge:
    """`table` is the profile's, or empty for the disk."""
    mean, spread = 0.5 * (scene.sxx + scene.syy), length(0.5 * (scene.sxx - scene.syy), scene.sxy)
    most, least = mean + spread, mean - spread
    if len(table):
        offset, flux = -np.float64(table[radial.LOG_PEAK]), np.float64(table[radial.FLUX])
        square, edge = np.float64(table[radial.MEAN_SQUARE]), np.float64(table[radial.EDGE])
    else:
        offset = coldness(0.0, scene.core, scene.slope)
        x = load(_EXCESS, 0, LANES) + offset
        outer = exp(log(x) / scene.slope)
        radius = outer - scene.core
        light = load(_EXCESS, LANES, LANES) * radius * outer / x * planck(x, offset)
        flux = 2.0 * math.pi / scene.slope * total(light)
        square = total(light * radius * radius) / total(light)
        fade = offset + 4.0 / scene.slope - math.log(0.01 * tolerance)
        edge = exp(log(fade) / scene.slope) - scene.core
    inner = scene.axx * scene.ayy - scene.axy * scene.axy
    whole = (scene.axx - scene.outer_kappa) * (
        scene.ayy - scene.outer_kappa
    ) - scene.axy * scene.axy
    magnification = 1.0 / max(abs(inner), abs(whole))
    size = math.sqrt(square) / least
    return Gauge(offset, flux / (most * least), magnification, most, least, size, edge / least)


@inlined
def brightness(scene: Scene, table: NDArray, offset: float, radius: Real) -> Real:
    if len(table):
        return radial.look_up(table, radius)[0]
    return planck(disk_coldness(scene, radius), offset)


@inlined
def disk_coldness(scene: Scene, radius: Real) -> Real:
    if scene.slope == 0.75:  # the usual disk's power is two square roots
        return sqrt((radius + scene.core) * sqrt(radius + scene.core))
    return coldness(radius, scene.core, scene.slope)
