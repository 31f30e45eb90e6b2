"""Rendering rows of `physics.lens.COLUMNS` with torch."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from iifit.physics import radial
from iifit.physics.disk import planck, planck_exponent
from iifit.physics.faint_images import DISC_MARGIN, Extent, own_images
from iifit.physics.lens import FAR_LIGHT, FIRST_LENS, Frame, Scene, make_scene
from iifit.render.kernel.image import TIGHTEST_FOR_BAND
from iifit.render.kernel.scales import EXCESS
from iifit.render.rules import RESOLVED, Rule
from iifit.render.torch import tiles as tiling
from iifit.render.torch.bounds import Cells, to_disk
from iifit.render.torch.devices import is_transformed
from iifit.render.torch.images import (
    SourceScales,
    Stars,
    neighbours_of,
    place_stars,
    sheet_position,
    source_of,
    sparingly,
    total,
    working_set,
)
from iifit.render.torch.search import SearchSpec, find_cells, for_cells

# The pool's slots for an image of one star, on average, and for each further star that matters.
CELLS = 380
CELLS_PER_STAR = 40
LOUD_STARS = 40  # at most, in a sparse field; the images of the rest are points
SPARE_CELLS = 6000  # so that even a batch of one can hold an intricate image
CELLS_PER_TILE = 26
LEAST_BAND = 0.1  # radians for each solar Einstein radius; wider tiles would round the centroid
ROUNDS = 5
FIELD_ROUNDS = 3  # more among many stars, where the search starts from wider cells
BARE_ROUNDS = 2  # more for any source but the disk with a core, which is the softest
BARE_CELLS = 2
GRADIENT_ROUNDS = 3
GRADIENT_CELLS = 3  # times more than the values need
PRECISE_ROUNDS = 8
PRECISE_CELLS = 5


class Rendering(NamedTuple):
    """vis2 (images, points), ln flux (images,) and the shear-frame centroid (images, 2)."""

    vis2: Tensor
    log_flux: Tensor
    centroid: Tensor


class Constants(NamedTuple):
    """On one device. `uv` is (2, points), `band` (2, 1), and the Gauss rule's are (order, 1)."""

    uv: Tensor
    band: Tensor
    table: Tensor
    excess: Tensor
    nodes: Tensor
    weights: Tensor


class _SearchLimits(NamedTuple):
    rule: Rule
    rounds: int
    cells: int  # for each image
    spare: int
    recompute: bool


class TorchPath:
    """For shear-frame uv points (points, 2), and a profile's table.

    Args:
        max_cells: the pool's slots for each image, in place of the default with its spare ones.
        has_edge: whether the rows may hold the edge of a field.
    """

    def __init__(
        self,
        frame: Frame,
        uv: NDArray,
        table: NDArray,
        rule: Rule,
        max_cells: int | None = None,
        has_edge: bool = False,
    ) -> None:
        self.frame = frame
        self.rule = rule
        self.max_cells = max_cells
        self.has_edge = has_edge
        self.series = tiling.FAST_SERIES if rule.single else tiling.PRECISE_SERIES
        band = np.abs(uv).max(axis=0, initial=LEAST_BAND / math.sqrt(frame.einstein2))
        self.band_area = float(band.prod())
        self.frequency = math.hypot(*band)
        self._arrays = (uv.T, band[:, None], table)

    def constants(self, dtype: torch.dtype, device: torch.device) -> Constants:
        nodes, weights = np.polynomial.legendre.leggauss(self.rule.order)
        arrays = (*self._arrays, EXCESS.reshape(2, -1, 1), nodes[:, None], weights[:, None])
        return Constants(*(constant(array, dtype, device) for array in arrays))

    def __call__(self, rows: Tensor, constants: Constants, gradient: bool = False) -> Rendering:
        """An image that does not fit in the pool, or that is not resolved, is NaN."""
        effort = self._effort(rows, gradient)
        size = max(1, working_set(rows) // (effort.cells * self.series.terms**2))
        parts = [
            sparingly(self._render, part, constants, effort, recompute=effort.recompute)
            for part in rows.split(size)
        ]
        return Rendering(*(torch.cat(column) for column in zip(*parts, strict=True)))

    def _effort(self, rows: Tensor, gradient: bool) -> _SearchLimits:
        stars = (rows.shape[1] - FIRST_LENS) // 3
        cells = CELLS + CELLS_PER_STAR * min(max(stars - 1, 0), LOUD_STARS)
        rounds = ROUNDS + (FIELD_ROUNDS if stars > 1 else 0)
        factor = 1
        if not self.frame.core:
            factor *= BARE_CELLS
            rounds += BARE_ROUNDS
        if not self.rule.single:
            factor *= PRECISE_CELLS
            rounds += PRECISE_ROUNDS
        if gradient:
            factor *= GRADIENT_CELLS
            rounds += GRADIENT_ROUNDS
        rule = self.rule.for_gradients() if gradient else self.rule
        recompute = rows.requires_grad and not is_transformed()  # torch.func cannot recompute
        if self.max_cells:
            cells = self.max_cells * (GRADIENT_CELLS if gradient else 1)
            return _SearchLimits(rule, rounds, cells, 0, recompute)
        return _SearchLimits(rule, rounds, factor * cells, factor * SPARE_CELLS, recompute)

    def _render(self, rows: Tensor, constants: Constants, effort: _SearchLimits) -> Rendering:
        columns = rows.T
        scene = make_scene(columns, self.frame)
        source = source_of(scene, constants.table, constants.excess, effort.rule.tolerance)
        stars = place_stars(columns, self.frame)
        spec = self._quest(scene, source, constants, effort, len(rows))

        near = neighbours_of(scene, stars, self.has_edge, effort.recompute)
        own = own_images(scene, source.extent, stars[:3], near, self.frequency)
        is_quiet = own.error < spec.allowed / source.flux
        disc2 = stars.einstein2 * (DISC_MARGIN**2 * own.magnification.sqrt()).clamp(max=1)
        stars = stars._replace(disc2=(disc2 * is_quiet).detach())
        points = Stars(source.flux * own.magnification * is_quiet, own.x, own.y, stars.disc2)

        cells, is_lost = find_cells(*_detached(scene, source, stars), spec)
        count = max(spec.slots // CELLS_PER_TILE, 1)
        tiles, is_homeless = tiling.gather_tiles(cells, constants.band, self.series, count)
        faults = is_lost.to(rows.dtype).index_add(0, cells.image, is_homeless.to(rows.dtype))
        nodes = torch.addcmul(cells.centre[:, None], cells.half[:, None], constants.nodes)
        light = self._shade(scene, source, stars, cells, nodes, constants, effort.recompute)
        sums = tiling.moments(light, nodes, tiles, constants.band, self.series)

        # The first moments are the flux, and its offset from the tile's centre.
        tile_flux = sums[:, 0, 0]
        offset = torch.stack([sums[:, 1, 0], sums[:, 0, 1]]) * (self.series.reach / constants.band)
        by_tile = torch.cat([tile_flux[None], tiles.centre * tile_flux + offset])
        by_point = torch.stack(
            [points.einstein2, points.einstein2 * own.x, points.einstein2 * own.y]
        )
        totals = by_point.sum(1).index_add(1, tiles.image, by_tile)
        totals = totals * torch.where(faults > 0, torch.nan, 1.0)
        flux = totals[0] + columns[FAR_LIGHT] * source.flux

        step = max(1, working_set(rows) // max(count, self.series.terms**2))
        vis2 = [
            sparingly(
                self._vis2, sums, tiles, points, flux, uv, constants, recompute=effort.recompute
            )
            for uv in constants.uv.split(step, 1)
        ]
        return Rendering(torch.cat(vis2, 1), flux.log() - source.offset, (totals[1:] / totals[0]).T)

    def _quest(
        self,
        scene: Scene,
        source: SourceScales,
        constants: Constants,
        effort: _SearchLimits,
        images: int,
    ) -> SearchSpec:
        inner = scene.axx * scene.ayy - scene.axy**2
        whole = (scene.axx - scene.outer_kappa) * (scene.ayy - scene.outer_kappa) - scene.axy**2
        flux = (source.flux / torch.maximum(inner.abs(), whole.abs())).detach()
        for_band = (RESOLVED / self.band_area / flux).clamp(TIGHTEST_FOR_BAND, 1)
        return SearchSpec(
            rule=effort.rule,
            allowed=effort.rule.tolerance * flux * for_band,
            flux=flux,
            band=constants.band,
            widest=tiling.OVERHANG / (constants.band * constants.nodes[-1]),
            table=constants.table,
            rounds=effort.rounds,
            slots=images * effort.cells + effort.spare,
            has_edge=self.has_edge,
        )

    def _shade(
        self,
        scene: Scene,
        source: SourceScales,
        stars: Stars,
        cells: Cells,
        nodes: Tensor,
        constants: Constants,
        recompute: bool,
    ) -> Tensor:
        """The flux at each node, (order, order, slots)."""
        scene = for_cells(scene, cells.image, self.has_edge)
        x = nodes[0, :, None]
        y = nodes[1]
        beta_x, beta_y = sheet_position(scene, x, y, self.has_edge)
        for part in stars.parts(per_star=beta_x.numel()):
            pull_x, pull_y = sparingly(_pull, part, cells.image, x, y, recompute=recompute)
            beta_x = beta_x - pull_x
            beta_y = beta_y - pull_y
        disk_x, disk_y = to_disk(scene, beta_x, beta_y)
        radius = (torch.addcmul(disk_x * disk_x, disk_y, disk_y) + 1e-30).sqrt()
        if len(constants.table):
            bright = radial.look_up(constants.table, radius)[0]
        else:
            offset = source.offset.index_select(0, cells.image)
            bright = planck(planck_exponent(radius, scene.core, scene.slope), offset)
        area = cells.half.prod(0) * cells.used * constants.weights
        return bright * area[:, None] * constants.weights

    def _vis2(
        self,
        sums: Tensor,
        tiles: tiling.CellTiles,
        points: Stars,
        flux: Tensor,
        uv: Tensor,
        constants: Constants,
    ) -> Tensor:
        """`points` are the quiet stars' images, with their fluxes in place of θ_E²."""
        parts = tiling.transform(sums, tiles, uv, constants.band, self.series, len(flux))
        for some in points.parts(per_star=max(parts[0].numel(), 1)):
            recompute = sums.requires_grad and not is_transformed()
            parts = parts + sparingly(_of_points, some, uv, recompute=recompute)
        return (parts / flux[:, None]).square().sum(0)


def constant(values: NDArray, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Through a list, so that it is of whatever kind of tensor torch is making now."""
    return torch.tensor(values.tolist(), dtype=dtype, device=device).reshape(values.shape)


def _pull(stars: Stars, image: Tensor, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    mass, star_x, star_y = (column.index_select(1, image)[:, None, None] for column in stars[:3])
    dx = x - star_x
    dy = y - star_y
    pull = mass / (dx * dx + (dy * dy + 1e-16))
    return total(pull * dx), total(pull * dy)


def _of_points(points: Stars, uv: Tensor) -> Tensor:
    phase = torch.stack([points.x, points.y], -1).transpose(0, 1) @ uv
    flux = points.einstein2.T[:, None]
    return torch.stack([flux @ phase.cos(), flux @ phase.sin()])[:, :, 0]


def _detached(
    scene: Scene, source: SourceScales, stars: Stars
) -> tuple[Scene, SourceScales, Stars]:
    """The cells are held still while the light is differentiated."""
    extent = Extent(*(part.detach() for part in source.extent))
    return (
        Scene(*(part.detach() for part in scene)),
        SourceScales._make([*(part.detach() for part in source[:-1]), extent]),
        Stars(*(part.detach() for part in stars)),
    )
