"""A batch of configurations: their scenes, stars and sources."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from iifit.physics import radial
from iifit.physics.disk import planck, planck_exponent
from iifit.physics.faint_images import CROWDED, Extent, Neighbours
from iifit.physics.lens import FIRST_LENS, SIZE, Frame, Scene, length, outer_sheet
from iifit.render.kernel.scales import LIGHT_BEYOND_EDGE

# Elements in the largest temporary tensor. The CPU is quickest while they fit in its cache.
DEVICE_SET = 1 << 26
HOST_SET = 1 << 23


class Stars(NamedTuple):
    """Each (stars, images), in the shear frame. `disc2` is as in the kernel's `stars`."""

    einstein2: Tensor
    x: Tensor
    y: Tensor
    disc2: Tensor

    def parts(self, per_star: int) -> Iterator["Stars"]:
        """So few at a time that tensors of `per_star` elements for each stay small."""
        step = max(1, working_set(self.x) // per_star)
        for start in range(0, len(self.x), step):
            yield Stars(*(column[start : start + step] for column in self))


class SourceScales(NamedTuple):
    """Each (images,); see the kernel's `Scales`."""

    offset: Tensor
    flux: Tensor
    most_stretch: Tensor
    least_stretch: Tensor
    extent: Extent


def working_set(like: Tensor) -> int:
    return HOST_SET if like.device.type == "cpu" else DEVICE_SET


def sparingly(function: Callable[..., Any], *arguments: Any, recompute: bool) -> Any:
    """With `recompute`, the backward pass runs the function again, and so stores nothing of it."""
    if not recompute:
        return function(*arguments)
    return checkpoint(function, *arguments, use_reentrant=False, preserve_rng_state=False)


def total(by_star: Tensor) -> Tensor:
    """Over the first axis, without a copy if there is one star."""
    return by_star[0] if len(by_star) == 1 else by_star.sum(0)


def admitted(demand: Tensor, room: int) -> Tensor:
    """Which images (images,) get their demand, if those that ask for the most give way."""
    ordered, order = demand.sort()
    fits = ordered.cumsum(0) <= room
    return torch.zeros_like(fits).scatter(0, order, fits)


def is_valid(rows: Tensor) -> Tensor:
    """Which rows (images, columns) are finite, with a positive size and no negative mass."""
    has_masses = (rows[:, FIRST_LENS::3] >= 0).all(1)
    return rows.isfinite().all(1) & (rows[:, SIZE] > 0) & has_masses


def sheet_position(scene: Scene, x: Tensor, y: Tensor, has_edge: bool) -> tuple[Tensor, Tensor]:
    """β (µas) of image points, if there were no stars."""
    beta_x = torch.addcmul(-scene.source_x, x, scene.axx) + y * scene.axy
    beta_y = torch.addcmul(-scene.source_y, x, scene.axy) + y * scene.ayy
    if not has_edge:
        return beta_x, beta_y
    outer_x, outer_y = outer_sheet(scene, x, y)
    return beta_x - outer_x, beta_y - outer_y


def place_stars(columns: Tensor, frame: Frame) -> Stars:
    """From rows that have been transposed, (columns, images). None is quiet yet."""
    lenses = columns[FIRST_LENS:]
    if not len(lenses):
        lenses = columns.new_zeros(3, columns.shape[1])
    mass, x, y = lenses.unflatten(0, (-1, 3)).unbind(1)
    along = x * frame.cos + y * frame.sin
    across = y * frame.cos - x * frame.sin
    return Stars(mass * frame.einstein2, along, across, torch.zeros_like(mass))


def source_of(scene: Scene, table: Tensor, excess: Tensor, tolerance: float) -> SourceScales:
    """`table` is the profile's, or empty for the disk, which `excess` (2, nodes, 1) integrates."""
    mean = 0.5 * (scene.sxx + scene.syy)
    spread = length(0.5 * (scene.sxx - scene.syy), scene.sxy)
    most = mean + spread
    least = mean - spread
    if len(table):
        offset = (-table[radial.LOG_PEAK]).expand_as(mean)
        flux = table[radial.FLUX]
        square = table[radial.MEAN_SQUARE]
        edge = table[radial.EDGE]
    else:
        offset = planck_exponent(0.0, scene.core, scene.slope).detach()
        x = excess[0] + planck_exponent(0.0, scene.core, scene.slope)
        outer = (x.log() / scene.slope).exp()
        radius = outer - scene.core
        light = excess[1] * radius * outer / x * planck(x, offset)
        flux = 2 * math.pi / scene.slope * light.sum(0)
        square = (light * radius * radius).sum(0) / light.sum(0)
        fade = offset + 4 / scene.slope - math.log(LIGHT_BEYOND_EDGE * tolerance)
        edge = (fade.log() / scene.slope).exp() - scene.core
    area = scene.sxx * scene.syy - scene.sxy * scene.sxy
    return SourceScales(
        offset, flux / area, most, least, Extent(square.sqrt() / least, edge / least)
    )


def neighbours_of(scene: Scene, stars: Stars, has_edge: bool, recompute: bool) -> Neighbours:
    """Each (stars, images)."""
    beta_x, beta_y = sheet_position(scene, stars.x, stars.y, has_edge)
    sums = torch.stack([beta_x, beta_y, *(torch.zeros_like(beta_x),) * 5])
    for others in stars.parts(per_star=len(Neighbours._fields) * stars.x.numel()):
        sums = sums + sparingly(_from_others, stars, others, recompute=recompute)
    return Neighbours(*sums)


def _from_others(stars: Stars, others: Stars) -> Tensor:
    mass = others.einstein2[:, None]
    dx = stars.x - others.x[:, None]
    dy = stars.y - others.y[:, None]
    distance2 = dx * dx + dy * dy
    inverse2 = 1 / torch.maximum(distance2, mass + 1e-12)
    pull = inverse2 * mass
    crowding = CROWDED * (stars.einstein2 + mass) >= distance2
    shear = torch.where(crowding, 0, pull)
    weight = shear * inverse2
    terms = Neighbours(
        beta_x=-pull * dx,
        beta_y=-pull * dy,
        plus=weight * (dx * dx - dy * dy),
        cross=weight * dx * dy,
        shear_sum=shear,
        shear_over_distance2=weight,
        group=torch.where(crowding, mass, 0),
    )
    return torch.stack([total(term) for term in terms])
