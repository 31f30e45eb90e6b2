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
from iifit.render.torch.devices import is_readable, is_traced, is_transformed
from iifit.render.torch.images import (
    SourceScales,
    Stars,
    is_valid,
    neighbours_of,
    place_stars,
    sheet_position,
    source_of,
    sparingly,
    total,
    working_set,
)
from iifit.render.torch.search import SearchSpec, find_cells, for_cells
from iifit.render.torch.series import Deflectors

# The pool's slots for an image of one star, on average, and for each further star up to a limit.
CELLS = 380
CELLS_PER_SPARSE_STAR = 12
SPARSE_STARS = 60  # the images of most are points
CELLS_PER_DENSE_STAR = 60
DENSE_STARS = 300
GROWTH = 4  # of the pool, from one attempt to the next
MOST_CELLS = 40_000  # for each image, beyond which it grows no more
# From so many stars, the round in which the cells are small enough for a series.
SERIES_ROUNDS = ((10, 2), (60, 3))
LAST_SERIES_ROUND = 4
SERIES_ERROR = 10.0  # the bound on its error in an image's flux, over that allowed in one cell
SPARE_CELLS = 6000  # so that even a batch of one can hold an intricate image
MOST_SPARE = 30_000
CELLS_PER_TILE = 26
LEAST_BAND = 0.1  # radians for each solar Einstein radius; wider tiles would round the centroid
ROUNDS = 5
FIELD_ROUNDS = 2  # more among many stars, where the search starts from wider cells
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


class _Attempt(NamedTuple):
    """A `Rendering`, with stand-ins for the images (images,) that are lost."""

    vis2: Tensor
    log_flux: Tensor
    centroid: Tensor
    is_lost: Tensor


class _SearchLimits(NamedTuple):
    rule: Rule
    rounds: int
    cells: int  # for each image
    spare: int = 0
    series_round: int | None = None
    recompute: bool = False

    def enlarged(self) -> "_SearchLimits":
        """For the images that these limits lost. A series is put off, and then given up."""
        longer = self._replace(rounds=self.rounds + 1)
        if self.series_round is None or self.series_round == LAST_SERIES_ROUND:
            return longer._replace(cells=GROWTH * self.cells, series_round=None)
        return longer._replace(spare=2 * self.cells, series_round=self.series_round + 1)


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
        """A row that is not valid is NaN, as is one that even the largest pool cannot hold."""
        effort = self._effort(rows, gradient)
        found = self._attempt(rows, constants, effort)
        while is_readable(rows) and not self.max_cells and effort.cells < MOST_CELLS:
            missing = (found.is_lost & is_valid(rows)).nonzero()[:, 0]  # waits for the device
            if not len(missing):
                break
            effort = effort.enlarged()
            again = self._attempt(rows[missing], constants, effort)
            pairs = zip(found, again, strict=True)
            found = _Attempt(*(old.index_copy(0, missing, new) for old, new in pairs))
        flag = torch.where(found.is_lost, torch.nan, 1.0)
        return Rendering(
            found.vis2 * flag[:, None], found.log_flux * flag, found.centroid * flag[:, None]
        )

    def slope_bytes(self, rows: Tensor, images: int) -> int:
        """Of the largest temporary tensor, for so many such rows and one direction of a slope."""
        stars = (rows.shape[1] - FIRST_LENS) // 3
        points = self._arrays[0].shape[1]
        per_cell = max(self.series.terms**2, stars * self.rule.order**2, points // CELLS_PER_TILE)
        pool = self._pool(stars, gradient=True, is_final=True)
        return (images * pool.cells + pool.spare) * per_cell * rows.element_size()

    def _attempt(self, rows: Tensor, constants: Constants, effort: _SearchLimits) -> _Attempt:
        size = max(1, working_set(rows) // (effort.cells * self.series.terms**2))
        parts = [
            sparingly(self._render, part, constants, effort, recompute=effort.recompute)
            for part in rows.split(size)
        ]
        return _Attempt(*(torch.cat(column) for column in zip(*parts, strict=True)))

    def _effort(self, rows: Tensor, gradient: bool) -> _SearchLimits:
        stars = (rows.shape[1] - FIRST_LENS) // 3
        is_final = bool(self.max_cells) or is_traced() or is_transformed()
        recompute = rows.requires_grad and not is_transformed()  # torch.func cannot recompute
        return self._pool(stars, gradient, is_final)._replace(recompute=recompute)

    def _pool(self, stars: int, gradient: bool, is_final: bool) -> _SearchLimits:
        """An attempt that `is_final` allows for a dense field; any other, for a sparse one."""
        further = max(stars - 1, 0)
        cells = CELLS + CELLS_PER_SPARSE_STAR * min(further, SPARSE_STARS)
        if is_final:
            cells = CELLS + CELLS_PER_DENSE_STAR * min(further, DENSE_STARS)
        rounds = ROUNDS
        if stars > 1:
            rounds += FIELD_ROUNDS + is_final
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
        if self.max_cells:
            return _SearchLimits(rule, rounds, self.max_cells * (GRADIENT_CELLS if gradient else 1))
        series_round = None
        if self.rule.single and not gradient and not is_final:
            series_round = max(
                (own for least, own in SERIES_ROUNDS if stars >= least), default=None
            )
        spare = min(factor * SPARE_CELLS, MOST_SPARE)
        return _SearchLimits(rule, rounds, factor * cells, spare, series_round)

    def _render(self, rows: Tensor, constants: Constants, effort: _SearchLimits) -> _Attempt:
        columns = rows.T
        scene = make_scene(columns, self.frame)
        source = source_of(scene, constants.table, constants.excess, effort.rule.tolerance)
        stars = place_stars(columns, self.frame)
        spec = self._search_spec(scene, source, constants, effort, len(rows))

        near = neighbours_of(scene, stars, self.has_edge, effort.recompute)
        own = own_images(scene, source.extent, stars[:3], near, self.frequency)
        is_quiet = own.error < spec.allowed / source.flux
        disc2 = stars.einstein2 * (DISC_MARGIN**2 * own.magnification.sqrt()).clamp(max=1)
        stars = stars._replace(disc2=(disc2 * is_quiet).detach())
        points = Stars(source.flux * own.magnification * is_quiet, own.x, own.y, stars.disc2)

        covering = find_cells(*_detached(scene, source, stars), spec, is_valid(rows))
        cells = covering.cells
        count = max(spec.slots // CELLS_PER_TILE, 1)
        tiles, lacks_room = tiling.gather_tiles(
            cells, constants.band, self.series, count, len(rows)
        )
        nodes = torch.addcmul(cells.centre[:, None], cells.half[:, None], constants.nodes)
        seen = Deflectors(stars) if effort.series_round is None else covering.deflectors
        light = self._shade(scene, source, seen, cells, nodes, constants, effort.recompute)
        is_lost = covering.is_lost | lacks_room | _is_too_rough(seen, cells, light, source, spec)
        sums = tiling.moments(light, nodes, tiles, constants.band, self.series)

        # The first moments are the flux, and its offset from the tile's centre.
        tile_flux = sums[:, 0, 0]
        offset = torch.stack([sums[:, 1, 0], sums[:, 0, 1]]) * (self.series.reach / constants.band)
        by_tile = torch.cat([tile_flux[None], tiles.centre * tile_flux + offset])
        by_point = torch.stack(
            [points.einstein2, points.einstein2 * own.x, points.einstein2 * own.y]
        )
        totals = by_point.sum(1).index_add(1, tiles.image, by_tile)
        is_lost = is_lost | ~(totals[0] > 0)
        totals = torch.where(is_lost, 1, totals)  # NaN would reach a later attempt's gradient
        flux = totals[0] + columns[FAR_LIGHT] * source.flux

        step = max(1, working_set(rows) // max(count, self.series.terms**2))
        vis2 = [
            sparingly(
                self._vis2, sums, tiles, points, flux, uv, constants, recompute=effort.recompute
            )
            for uv in constants.uv.split(step, 1)
        ]
        centroid = (totals[1:] / totals[0]).T
        return _Attempt(torch.cat(vis2, 1), flux.log() - source.offset, centroid, is_lost)

    def _search_spec(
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
            series_round=effort.series_round,
        )

    def _shade(
        self,
        scene: Scene,
        source: SourceScales,
        stars: Deflectors,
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
        if stars.distant is not None:
            pull_x, pull_y = stars.distant.of(cells.group).pull(x, y)
            beta_x = beta_x - pull_x
            beta_y = beta_y - pull_y
        for part in stars.near.parts(per_star=beta_x.numel()):
            pull_x, pull_y = sparingly(_pull, part, cells.group, x, y, recompute=recompute)
            beta_x = beta_x - pull_x
            beta_y = beta_y - pull_y
        disk_x, disk_y = to_disk(scene, beta_x, beta_y)
        radius = (torch.addcmul(disk_x * disk_x, disk_y, disk_y) + 1e-30).sqrt()
        if len(constants.table):
            bright = radial.look_up(constants.table, radius.nan_to_num())[0]  # NaN is no index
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


def _is_too_rough(
    stars: Deflectors, cells: Cells, light: Tensor, source: SourceScales, spec: SearchSpec
) -> Tensor:
    """Which images (images,) the error of the series could change by too much."""
    error = torch.zeros_like(spec.flux)
    if stars.distant is not None:
        shift = stars.distant.of(cells.group).error(cells.centre, cells.half)
        error = error.index_add(
            0, cells.image, torch.where(cells.used, light.sum((0, 1)) * shift, 0)
        )
    return error * source.most_stretch > SERIES_ERROR * spec.allowed


def _pull(stars: Stars, group: Tensor, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    mass, star_x, star_y = (column.index_select(1, group)[:, None, None] for column in stars[:3])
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
