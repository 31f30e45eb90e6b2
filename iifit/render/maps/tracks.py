"""Reading many sources' light curves from the few maps of one image.

Lengths are in Einstein radii of each simulation's own mean mass, so one map serves every mass.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iifit.render.choosing import accelerator
from iifit.render.maps.blurring import Blurrer, Shape, magnitudes_at
from iifit.render.maps.shooting import PIXELS, WIDTH, Statistics, draw_shot, shoot

# Large sources and long tracks go to wider maps, which hold more independent ones. Small sources go
# to a narrower one.
WIDENING = 3.0
COARSE_PIXELS = 512
RAYS_PER_PIXEL = 4.0  # half of a single map's, since most sources here are many pixels wide
LARGE_SOURCE = 0.25  # a half-light radius of nearly two pixels of the second map
ROOM = 0.8  # the share of a map's width that a track may take
RIM = 2.0  # half-light radii; beyond, a source's faint wings wrap around the map, which is as good
SIZE_STEP = 1.15  # between the sizes with which a map is blurred; far finer than any posterior
# In pixels. A smaller source would show the rays' aliasing, which a network takes for caustics.
SMALLEST = 1.5
SMALL_SOURCE = SMALLEST * WIDTH / PIXELS
RESOLUTION = SMALL_SOURCE / WIDENING


class Sources(NamedTuple):
    """Each simulation's source in one image.

    Attributes:
        radii: half-light, in each band, (n, bands).
        motion: for each year, (n, 2).
    """

    radii: NDArray
    motion: NDArray


class Sampling(NamedTuple):
    """When one image is read: (entries, knots) in years from the middle, and each entry's band."""

    times: NDArray
    band: NDArray


def read_curves(
    stars: Statistics,
    sources: Sources,
    shapes: list[Shape],
    sampling: Sampling,
    rng: np.random.Generator,
    device: str,
) -> NDArray:
    """Magnitudes (n, entries) from the macro-image's, along tracks with random starts."""
    largest = sources.radii.max(1)
    reach = np.abs(sources.motion) * np.abs(sampling.times).max() + RIM * largest[:, None]
    needed = np.log(2 * reach.max(1) / (ROOM * WIDTH)) / np.log(WIDENING)
    by_size = np.where(sources.radii.min(1) < SMALL_SOURCE, -1, largest > LARGE_SOURCE)
    tier = np.maximum(np.ceil(needed), by_size).astype(int)

    curves = np.empty((len(tier), len(sampling.band)))
    for level in np.unique(tier).tolist():
        width = WIDTH * WIDENING**level
        pixels = COARSE_PIXELS if level > 0 else PIXELS
        shot = draw_shot(stars, width, pixels, RAYS_PER_PIXEL, rng)
        blurrer = Blurrer(shoot(shot, stars, accelerator(device)))
        chosen = np.flatnonzero(tier == level)
        per_length = pixels / width
        room = per_length * (width / 2 - reach[chosen]) - 1
        start = rng.uniform(-room, room)
        motion = per_length * sources.motion[chosen]
        for band, shape in enumerate(shapes):
            entries = np.flatnonzero(sampling.band == band)
            times = sampling.times[entries, :, None]
            places = start[:, None, None] + motion[:, None, None] * times
            radii = per_length * sources.radii[chosen, band]
            curves[np.ix_(chosen, entries)] = _at_sizes(blurrer, shape, radii, places).mean(-1)
    return curves


def _at_sizes(blurrer: Blurrer, shape: Shape, radii: NDArray, places: NDArray) -> NDArray:
    """For radii (n,) and places (n, ..., 2), both in pixels."""
    step = np.rint(np.log(np.maximum(radii, SMALLEST)) / np.log(SIZE_STEP))
    found = np.empty(places.shape[:-1])
    for level in np.unique(step).tolist():
        blurred = blurrer.magnification(shape, SIZE_STEP**level)
        found[step == level] = magnitudes_at(blurred, places[step == level], order=1)
    return found
