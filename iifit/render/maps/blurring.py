"""A map as an extended source sees it."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage
from scipy.special import j0

from iifit.physics.disk import deprojection
from iifit.physics.source import Source

HELD_LIGHT = 0.995  # the share of a source's light that must lie on the map
FREQUENCIES = 512  # at which a source's transform is tabulated
RESOLVED = 60.0  # a frequency times the half-light radius, beyond which that transform is 0
DIMMEST = 1e-3  # of the macro-image; the transform rings beside a caustic that it does not resolve


class Shape(NamedTuple):
    """A source with a half-light radius of 1.

    Attributes:
        frequency, transform: the frequencies and the Hankel transform of its light when it is
            face-on, (FREQUENCIES,).
        to_sky: takes the face-on source to the sky, (2, 2).
        reach: the radius that holds `HELD_LIGHT`, along its major axis.
    """

    frequency: NDArray
    transform: NDArray
    to_sky: NDArray
    reach: float

    @staticmethod
    def of(source: Source, wavelength: float) -> "Shape":
        radius, light = source.rings(wavelength)
        radius = radius / source.half_light_radius(wavelength)
        frequency = RESOLVED * np.linspace(0, 1, FREQUENCIES) ** 2
        direction = math.radians(90 - source.position_angle)
        xx, xy, yy = deprojection(math.radians(source.inclination), direction)
        to_sky = np.linalg.inv([[xx, xy], [xy, yy]])
        reach = np.interp(HELD_LIGHT, np.cumsum(light), radius) * np.linalg.norm(to_sky, 2)
        return Shape(frequency, j0(np.outer(frequency, radius)) @ light, to_sky, float(reach))


class Blurrer:
    """Holds a map's Fourier transform. The map wraps around, so its rim comes out wrong."""

    def __init__(self, magnification: NDArray) -> None:
        self.pixels = len(magnification)
        self.transform = fft.rfft2(magnification)
        self._across = 2 * np.pi * fft.rfftfreq(self.pixels).astype(np.float32)
        self._up = 2 * np.pi * fft.fftfreq(self.pixels).astype(np.float32)[:, None]
        # Sharing each ray among four pixels has blurred the map already, by this much.
        self._pixel_window = (
            np.sinc(self._across / (2 * np.pi)) * np.sinc(self._up / (2 * np.pi))
        ) ** 2

    def magnification(self, shape: Shape, radius: float) -> NDArray:
        """For a half-light radius in pixels."""
        (xx, xy), (_, yy) = (radius * shape.to_sky).tolist()
        frequency = np.hypot(xx * self._across + xy * self._up, xy * self._across + yy * self._up)
        # The table is even in the root of the frequency, so it needs no search.
        position = np.minimum(np.sqrt(frequency / RESOLVED) * (FREQUENCIES - 1), FREQUENCIES - 1)
        knot = position.astype(np.int32)
        table = np.append(shape.transform[:-1], [0, 0]).astype(np.float32)
        window = table[knot] + (position - np.floor(position)) * np.diff(table)[knot]
        window = np.minimum(window / self._pixel_window, 1)
        blurred = fft.irfft2(self.transform * window, (self.pixels, self.pixels))
        return np.maximum(blurred, DIMMEST)


def magnitudes_at(magnification: NDArray, places: NDArray, order: int = 3) -> NDArray:
    """At places (..., 2), x and y in pixels from the map's centre, by a spline of some order."""
    centre = (len(magnification) - 1) / 2
    rows_and_columns = np.moveaxis(places[..., ::-1], -1, 0) + centre
    found = ndimage.map_coordinates(magnification, rows_and_columns, order=order, mode="nearest")
    return -2.5 * np.log10(np.maximum(found, DIMMEST))
