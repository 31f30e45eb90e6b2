"""The image plane in tiles, within each of which the far stars are one short power series.

Places are complex numbers in µas, and a weight is a star's θ_E². With the smooth sheet, the lens
mapping is β = trace z + shear conj(z) − conj(Σ weight / (z − place)). The stars are split twice,
about large blocks and then about each tile. See docs/methods.md#magnification-maps.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iifit.render.kernel.jit import compiled, inlined

TILES_PER_BLOCK = 16  # along a side
# A star is far beyond so many half-diagonals. Each term then gains at least that factor.
FAR_FROM_BLOCK = 2.0
FAR_FROM_TILE = 3.0
BLOCK_TERMS = 16
TERMS = 6
NEGLIGIBLE = 1e-5  # of a tile's half-diagonal: a star's term at which its series ends


class Lens(NamedTuple):
    """Stars (n,), on a smooth sheet among macro values `trace` − `kappa_star` and `shear`."""

    weights: NDArray
    places: NDArray
    trace: float
    shear: complex
    kappa_star: float


class Layout(NamedTuple):
    """Half-widths in µas: of a tile, of the map, and of the square whose light is followed."""

    tile: float
    map: float
    followed: float


class Tiles(NamedTuple):
    """Those whose rays may land on the map.

    Attributes:
        centres: (tiles,).
        series: the Taylor series of the far stars' Σ weight / (z − place) about each centre,
            (tiles, TERMS).
        near: the numbers of each tile's other stars, end to end.
        starts: where each tile's begin among them, (tiles + 1,).
    """

    centres: NDArray
    series: NDArray
    near: NDArray
    starts: NDArray


def block_centres(lens: Lens, layout: Layout) -> NDArray:
    """The centres of the blocks that cover the macro-image of the followed square."""
    half = TILES_PER_BLOCK * layout.tile
    trace = lens.trace - lens.kappa_star
    count = math.ceil(image_radius(trace, lens.shear, layout.followed) / (2 * half))
    side = 2 * half * np.arange(-count, count + 1)
    centres = np.add.outer(side, 1j * side).ravel()
    beta = trace * centres + lens.shear * centres.conj()
    reach = layout.followed + math.sqrt(2) * half * (abs(trace) + abs(lens.shear))
    return centres[np.maximum(np.abs(beta.real), np.abs(beta.imag)) < reach]


def image_radius(trace: float, shear: complex, half_width: float) -> float:
    """The greatest distance from the origin in the macro-image of a square."""
    corners = half_width * np.array([1 + 1j, 1 - 1j])
    images = (trace * corners - shear * corners.conj()) / (trace**2 - abs(shear) ** 2)
    return float(np.abs(images).max())


@inlined
def _add_star(series: NDArray, weight: float, offset: complex, radius: float, least: float) -> None:
    """Add the series of a star at `offset` from the centre, while it matters within `radius`."""
    distance2 = offset.real**2 + offset.imag**2
    inverse = offset.conjugate() * (1 / distance2)
    term = -weight * inverse
    size2 = weight * weight / distance2
    for power in range(len(series)):
        series[power] += term
        term *= inverse
        size2 *= radius * radius / distance2
        if size2 < least * least:
            break


@inlined
def _recentre(series: NDArray, shift: complex, work: NDArray, out: NDArray) -> None:
    """The first terms of a series about another centre, by Horner's rule."""
    for power in range(len(series)):
        work[power] = series[power]
    for power in range(len(out)):
        for higher in range(len(series) - 2, power - 1, -1):
            work[higher] += shift * work[higher + 1]
        out[power] = work[power]


@inlined
def _is_within(beta: complex, half_width: float) -> bool:
    return max(abs(beta.real), abs(beta.imag)) < half_width


@inlined
def _may_land(lens: Lens, layout: Layout, centre: complex, series: NDArray, near: NDArray) -> bool:
    """By a bound on how far β can stray from its value at the centre."""
    radius = math.sqrt(2) * layout.tile
    pull = series[0]
    stray = (abs(lens.trace) + abs(lens.shear)) * radius
    for power in range(1, TERMS):
        stray += abs(series[power]) * radius**power
    for star in near:
        offset = centre - lens.places[star]
        distance = abs(offset)
        if distance <= radius:
            return True
        pull += lens.weights[star] / offset
        stray += lens.weights[star] * radius / (distance * (distance - radius))
    beta = lens.trace * centre + lens.shear * centre.conjugate() - pull.conjugate()
    return _is_within(beta, layout.map + stray)


@compiled
def split_block(lens: Lens, layout: Layout, block: complex) -> Tiles:
    """The tiles of the block with this centre."""
    tile_radius = math.sqrt(2) * layout.tile
    block_radius = TILES_PER_BLOCK * tile_radius
    least = NEGLIGIBLE * tile_radius
    far = np.zeros(BLOCK_TERMS, np.complex128)
    nearby = np.empty(len(lens.weights), np.int64)
    count = 0
    for star in range(len(lens.weights)):
        offset = lens.places[star] - block
        if offset.real**2 + offset.imag**2 > (FAR_FROM_BLOCK * block_radius) ** 2:
            _add_star(far, lens.weights[star], offset, block_radius, least)
        else:
            nearby[count] = star
            count += 1

    most = TILES_PER_BLOCK**2
    centres = np.empty(most, np.complex128)
    series = np.empty((most, TERMS), np.complex128)
    near = np.empty(most * count, np.int64)
    starts = np.zeros(most + 1, np.int64)
    work = np.empty_like(far)
    kept = 0
    for index in range(most):
        row, column = divmod(index, TILES_PER_BLOCK)
        shift = layout.tile * (complex(2 * column, 2 * row) - (TILES_PER_BLOCK - 1) * (1 + 1j))
        centre = block + shift
        macro = (lens.trace - lens.kappa_star) * centre + lens.shear * centre.conjugate()
        if not _is_within(macro, layout.followed):
            continue
        _recentre(far, shift, work, series[kept])
        end = starts[kept]
        for slot in range(count):
            offset = lens.places[nearby[slot]] - centre
            if offset.real**2 + offset.imag**2 > (FAR_FROM_TILE * tile_radius) ** 2:
                _add_star(series[kept], lens.weights[nearby[slot]], offset, tile_radius, least)
            else:
                near[end] = nearby[slot]
                end += 1
        if _may_land(lens, layout, centre, series[kept], near[starts[kept] : end]):
            centres[kept] = centre
            kept += 1
            starts[kept] = end
    return Tiles(centres[:kept], series[:kept], near[: starts[kept]].copy(), starts[: kept + 1])
