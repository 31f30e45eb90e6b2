"""From a field's statistics to the magnification of every pixel of a square of the source plane."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from iifit.errors import InputError, require_within_limit
from iifit.physics.macro import MacroImage
from iifit.physics.stars import places_in_disc
from iifit.progress import current_watcher
from iifit.render.maps.rays import Rays, deposit, mark_caustics
from iifit.render.maps.tiles import Layout, Lens, block_centres, image_radius, split_block
from iifit.render.threads import core_count, thread_map

if TYPE_CHECKING:
    import torch

LOST_FLUX = 0.01  # from beyond the margin about the map; its mean is added back
CAUSTIC_REACH = 2.0  # Einstein radii, which the margin has besides, for a sparse field's caustics
SPARE_RADIUS = 2.0  # Einstein radii of stars beyond the farthest tile
TILE = 0.25  # a half-width, in units of the stars' mean spacing; that leaves a few stars near each
TILE_RAYS = (8, 128)  # the least and the most along a side
LEAST_RAYS_PER_EINSTEIN = 8.0  # however large the pixels, so that every star is resolved
CORNERS = 0.82  # four half-planes count the corners about a square twice, by this much
WIDTH = 24.0  # Einstein radii of the mean mass
PIXELS = 1024
MOST_RAYS = 2e12  # in the square about the stars; those that are shot would take hours


class Statistics(NamedTuple):
    """The statistics of one image's stars. `weights` are equally likely values of θ_E² (µas²)."""

    macro: MacroImage
    kappa_star: float
    weights: NDArray

    @property
    def einstein_radius(self) -> float:
        """That of ⟨m²⟩ / ⟨m⟩, which sets the scatter of the deflection."""
        return math.sqrt((self.weights**2).mean() / self.weights.mean())


class Shot(NamedTuple):
    """One realisation, and how its rays are laid out."""

    lens: Lens
    layout: Layout
    pixels: int
    rays: int  # along a side of a tile


def draw_shot(
    stars: Statistics, width: float, pixels: int, rays_per_pixel: float, rng: np.random.Generator
) -> Shot:
    """For a map `width` µas wide, with so many rays along a pixel's side if there were no lens."""
    macro = stars.macro
    einstein = stars.einstein_radius
    margin = einstein * (math.sqrt(stars.kappa_star / LOST_FLUX) + CAUSTIC_REACH)
    density = stars.kappa_star / (math.pi * stars.weights.mean())
    spacing = min(width / pixels / rays_per_pixel, einstein / LEAST_RAYS_PER_EINSTEIN)
    widest_tile = 2 * TILE / math.sqrt(density)
    rays = int(np.clip(widest_tile / spacing, *TILE_RAYS))
    layout = Layout(tile=rays * spacing / 2, map=width / 2, followed=width / 2 + margin)

    radius = image_radius(macro.trace, macro.shear, layout.followed)
    radius += SPARE_RADIUS * einstein + widest_tile
    if (2 * radius / spacing) ** 2 > MOST_RAYS:
        raise InputError(
            f"a map {width / einstein:.2g} Einstein radii wide with {pixels} pixels needs too many "
            "rays, since light reaches it from far around; make it wider, or take fewer pixels"
        )
    expected = density * math.pi * radius**2
    require_within_limit("stars in a map", int(expected), "so wide a map of this image")
    count = rng.poisson(expected)
    weights = rng.choice(stars.weights, count)
    # With this radius the stars hold just the mass that the sheet lacks.
    radius = math.sqrt(weights.sum() / stars.kappa_star) if count > 1 else radius
    places = places_in_disc(radius, count, rng)
    lens = Lens(weights, places, macro.trace + stars.kappa_star, macro.shear, stars.kappa_star)
    return Shot(lens, layout, pixels, rays)


def shoot(shot: Shot, stars: Statistics, device: "torch.device | None" = None) -> NDArray:
    """The magnification (y, x) over the macro-image's. With no device, by the compiled kernel."""
    rays = Rays.filling(shot.rays)
    if device is None:
        blank = np.zeros((shot.pixels + 2, shot.pixels + 2), np.float32)
        counts = _over_blocks(shot, deposit, rays, blank)
    else:
        counts = _on_device(shot, rays, device)
    area = (shot.layout.tile / shot.rays / (shot.layout.map / shot.pixels)) ** 2
    traced = counts[1:-1, 1:-1] * np.float32(area * abs(stars.macro.determinant))
    return traced + _lost_light(shot, stars)


def caustic_pixels(shot: Shot) -> NDArray:
    """Which pixels (y, x) a caustic crosses."""
    rays = Rays.on(np.linspace(-1, 1, shot.rays // 2 + 1))  # neighbouring tiles share edges
    return _over_blocks(shot, mark_caustics, rays, np.zeros((shot.pixels, shot.pixels), bool))


def _over_blocks(shot: Shot, work: Callable[..., None], rays: Rays, blank: NDArray) -> NDArray:
    """Each thread fills a copy of its own."""
    centres = block_centres(shot.lens, shot.layout)
    watcher = current_watcher()

    def fill(share: NDArray) -> NDArray:
        own = blank.copy()
        for centre in share:
            work(shot.lens, shot.layout, split_block(shot.lens, shot.layout, centre), rays, own)
            watcher(0)
        return own

    threads = core_count()
    parts = thread_map(fill, [centres[first::threads] for first in range(threads)])
    return np.sum(parts, axis=0, dtype=blank.dtype)


def _on_device(shot: Shot, rays: Rays, device: "torch.device") -> NDArray:
    from iifit.render.maps.torch_rays import Depositor  # torch is slow to import

    depositor = Depositor(shot.lens, shot.layout, rays, shot.pixels, device)
    for centre in block_centres(shot.lens, shot.layout):
        depositor.add(split_block(shot.lens, shot.layout, centre))
        current_watcher()(0)
    return depositor.counts


def _lost_light(shot: Shot, stars: Statistics) -> NDArray:
    """The mean of the faint images beyond the followed square, (y, x)."""
    layout = shot.layout
    side = layout.map * ((2 * np.arange(shot.pixels) + 1) / shot.pixels - 1)
    two_sides = (layout.followed - side) ** -2 + (layout.followed + side) ** -2
    two_sides *= CORNERS * stars.kappa_star * stars.einstein_radius**2 / 4
    return np.add.outer(two_sides, two_sides).astype(np.float32)
