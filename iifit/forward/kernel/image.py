"""The cells of one configuration, and the light at their nodes."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iifit.forward.kernel.cells import CENTRE_X, CENTRE_Y, HALF_X, HALF_Y, find_cells, root_cells
from iifit.forward.kernel.jit import inlined
from iifit.forward.kernel.scales import Scales, brightness
from iifit.forward.kernel.simd import LANES, load, store, total
from iifit.forward.kernel.stars import (
    EINSTEIN2,
    FLUX,
    IMAGE_X,
    IMAGE_Y,
    quieten,
    source_position,
    star_count,
    sweep_far_stars,
)
from iifit.forward.rules import RESOLVED, Rule
from iifit.physics.lens import Scene, length, to_disk
from iifit.physics.ops import Real

DIM = 0.8  # of the macro-only flux
GOOD_ENOUGH = 0.8  # a shortfall above this is not worth a second pass
SWEPT_FROM = 48  # stars; with fewer, the ring of masses would be no smaller than the field
NARROWED_FROM = 1500  # stars; with more, a first outline of the light pays for itself
TIGHTEST_FOR_BAND = 0.4  # the least factor on the tolerance that long baselines call for
NARROWING_WIDTH = 12.0  # of the cells that outline all the light, in the first search's
PATCH_WIDTH = 4.0  # of the first search's finest half-widths


class Drawing(NamedTuple):
    cells: int  # their number; -1 if they did not fit
    points: NDArray  # (n, 5): the quiet stars' images
    flux: float  # of cells and points together
    moment_x: float
    moment_y: float


class Moments(NamedTuple):
    """Of some node values."""

    flux: float
    x: float
    y: float
    size: float  # the sum of their absolute values


@inlined
def tile_nodes(cells: NDArray, nodes: NDArray, cell: int, tile: int) -> tuple[Real, Real, Real]:
    """x, y and area of sixteen nodes of a cell."""
    per_cell = nodes.shape[1]
    c = np.uintp(cell)
    x = load(nodes, tile, LANES) * cells[c, HALF_X] + cells[c, CENTRE_X]
    y = load(nodes, per_cell + tile, LANES) * cells[c, HALF_Y] + cells[c, CENTRE_Y]
    return x, y, load(nodes, 2 * per_cell + tile, LANES) * (cells[c, HALF_X] * cells[c, HALF_Y])


@inlined
def moments(cells: NDArray, nodes: NDArray, light: NDArray) -> Moments:
    flux = moment_x = moment_y = size = load(nodes, 0, LANES) * 0.0
    for c in range(len(cells)):
        for tile in range(0, nodes.shape[1], LANES):
            x, y, _ = tile_nodes(cells, nodes, c, tile)
            value = load(light, c * nodes.shape[1] + tile, LANES)
            flux = flux + value
            size = size + abs(value)
            moment_x = moment_x + value * x
            moment_y = moment_y + value * y
    return Moments(total(flux), total(moment_x), total(moment_y), total(size))


@inlined
def focused_centroid(
    cells: NDArray, nodes: NDArray, light: NDArray, x: float, y: float, radius: float
) -> tuple[float, float]:
    """The centroid of the light within about a radius, which faint, far images do not pull."""
    for _ in range(2):
        flux = moment_x = moment_y = load(nodes, 0, LANES) * 0.0
        for c in range(len(cells)):
            for tile in range(0, nodes.shape[1], LANES):
                dx, dy, _ = tile_nodes(cells, nodes, c, tile)
                dx = dx - x
                dy = dy - y
                spread = dx * dx + dy * dy + radius * radius
                value = load(light, c * nodes.shape[1] + tile, LANES) / (spread * spread)
                flux = flux + value
                moment_x = moment_x + value * dx
                moment_y = moment_y + value * dy
        x = x + total(moment_x) / total(flux)
        y = y + total(moment_y) / total(flux)
    return x, y


@inlined
def _shade(
    scene: Scene,
    table: NDArray,
    stars: NDArray,
    offset: float,
    cells: NDArray,
    nodes: NDArray,
    light: NDArray,
) -> None:
    """Write the flux of each node. Two short loops keep more nodes in flight than one long one."""
    for c in range(len(cells)):
        for tile in range(0, nodes.shape[1], LANES):
            x, y, _ = tile_nodes(cells, nodes, c, tile)
            beta_x, beta_y = source_position(scene, stars, x, y)
            disk_x, disk_y = to_disk(scene, beta_x, beta_y)
            store(light, c * nodes.shape[1] + tile, length(disk_x, disk_y))
    for c in range(len(cells)):
        for tile in range(0, nodes.shape[1], LANES):
            _, _, area = tile_nodes(cells, nodes, c, tile)
            at = c * nodes.shape[1] + tile
            store(light, at, area * brightness(scene, table, offset, load(light, at, LANES)))


@inlined
def draw(
    scene: Scene,
    scales: Scales,
    table: NDArray,
    stars: NDArray,
    rule: Rule,
    faintest: float,
    band: tuple[float, float],
    nodes: NDArray,
    stack: NDArray,
    cells: NDArray,
    light: NDArray,
) -> Drawing:
    """Find and shade the cells. A star's image brighter than `faintest` tolerances gets cells."""
    # Long baselines cut the faint outskirts into many small cells, and those dropped add up.
    expected = scales.flux * scales.magnification
    for_band = min(RESOLVED / (expected * band[0] * band[1]), 1.0)
    allowed = rule.tolerance * expected * max(for_band, TIGHTEST_FOR_BAND)
    final = False
    width = 0.0
    while True:
        share = allowed / scales.flux
        points = quieten(scene, scales, stars, share, faintest * share, math.hypot(*band))
        roots = root_cells(scene, scales, stars)
        count = 0
        # With many stars, a first search only finds the patches where there is light.
        finest = 0.5 * math.sqrt(stars[EINSTEIN2].max()) if star_count(stars) > SWEPT_FROM else 0.0
        nearby = stars
        terms = 3 * rule.order - 2
        if star_count(stars) > NARROWED_FROM:  # most are then far from all the light
            coarse = NARROWING_WIDTH * finest
            found = find_cells(
                scene, scales, table, stars, rule, allowed, band, roots, coarse, stack, cells
            )
            if found > 0:
                roots = cells[:found].copy()
                nearby = sweep_far_stars(stars, roots, terms)
        acting = nearby
        patch = roots
        roots = roots[:0]
        while True:
            found = find_cells(
                scene,
                scales,
                table,
                acting,
                rule,
                allowed,
                band,
                patch,
                finest,
                stack,
                cells[count:],
            )
            if found < 0:
                count = -1
                break
            if finest > 0:
                roots = cells[:found].copy()
                width = PATCH_WIDTH * finest
                finest = 0.0
            else:
                first = count
                count = count + found
                _shade(
                    scene,
                    table,
                    acting,
                    scales.offset,
                    cells[first:count],
                    nodes,
                    light[first * nodes.shape[1] :],
                )
            if not len(roots):
                break
            patch, roots = _take_patch(roots, width)
            acting = sweep_far_stars(nearby, patch, terms)
        sums = moments(cells[: max(count, 0)], nodes, light)
        flux = np.float64(sums.flux)
        moment_x = np.float64(sums.x)
        moment_y = np.float64(sums.y)
        for image in range(len(points)):
            flux += points[image, FLUX]
            moment_x += points[image, FLUX] * points[image, IMAGE_X]
            moment_y += points[image, FLUX] * points[image, IMAGE_Y]
        factor = _shortfall(flux / (DIM * expected), count, rule)
        if final or count < 0 or factor > GOOD_ENOUGH:
            return Drawing(count, points, flux, moment_x, moment_y)
        allowed = allowed * factor
        final = True


@inlined
def _take_patch(cells: NDArray, width: float) -> tuple[NDArray, NDArray]:
    """Those cells that lie within `width` of the first, and the rest."""
    x = cells[0, CENTRE_X]
    y = cells[0, CENTRE_Y]
    taken = 0
    for c in range(len(cells)):
        if abs(cells[c, CENTRE_X] - x) < width and abs(cells[c, CENTRE_Y] - y) < width:
            for field in range(4):
                displaced = cells[taken, field]
                cells[taken, field] = cells[c, field]
                cells[c, field] = displaced
            taken += 1
    return cells[:taken], cells[taken:]


@inlined
def _shortfall(bright: float, count: int, rule: Rule) -> float:
    """Below 1, the factor by which a second pass must tighten the tolerance.

    An image that came out dim has larger relative errors, and one of many cells has more of them.
    """
    crowding = min(6.0 * rule.order**3 / max(count, 1), 1.0)
    return max(bright * crowding * math.sqrt(max(min(bright, 1.0), 0.0) * crowding), 1e-4)
