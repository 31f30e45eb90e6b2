"""Shooting a regular grid of rays through each tile, on the CPU."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iifit.render.kernel.jit import compiled, inlined
from iifit.render.maps.tiles import TERMS, Layout, Lens, Tiles

SOFTENING = 1e-12  # of a tile's area, so that a ray through a star has a finite deflection


class Rays(NamedTuple):
    """Offsets from a tile's centre in half-widths, in float32, which is twice as quick."""

    x: NDArray
    y: NDArray

    @staticmethod
    def on(side: NDArray) -> "Rays":
        x, y = np.meshgrid(side.astype(np.float32), side.astype(np.float32))
        return Rays(x.ravel(), y.ravel())

    @staticmethod
    def filling(count: int) -> "Rays":
        """So many along each side, at the centres of equal squares."""
        return Rays.on((2 * np.arange(count) + 1) / count - 1)


@inlined
def _sum_series(terms: NDArray, rays: Rays, real: NDArray, imag: NDArray) -> None:
    """Plain loops over separate parts, which the compiler turns into vectors."""
    real[:] = 0
    imag[:] = 0
    for power in range(len(terms) - 1, -1, -1):
        term_real = np.float32(terms[power].real)
        term_imag = np.float32(terms[power].imag)
        for ray in range(len(real)):
            turned = real[ray] * rays.x[ray] - imag[ray] * rays.y[ray]
            imag[ray] = real[ray] * rays.y[ray] + imag[ray] * rays.x[ray] + term_imag
            real[ray] = turned + term_real


@inlined
def _trace(
    lens: Lens, layout: Layout, tiles: Tiles, tile: int, rays: Rays, x: NDArray, y: NDArray
) -> None:
    """Write each ray's β, in half-widths of the map."""
    centre = tiles.centres[tile]
    terms = np.empty(TERMS, np.complex128)
    for power in range(TERMS):
        terms[power] = tiles.series[tile, power] * layout.tile**power / layout.map
    # The sheet's large deflection cancels the stars' here, before any rounding to float32.
    terms[0] -= (lens.trace * centre + lens.shear * centre.conjugate()).conjugate() / layout.map
    scale = layout.tile / layout.map
    terms[1] -= lens.shear.conjugate() * scale
    _sum_series(terms, rays, x, y)
    trace = np.float32(lens.trace * scale)
    for ray in range(len(x)):
        x[ray] = trace * rays.x[ray] - x[ray]
        y[ray] = trace * rays.y[ray] + y[ray]

    for star in tiles.near[tiles.starts[tile] : tiles.starts[tile + 1]]:
        place = (lens.places[star] - centre) / layout.tile
        star_x = np.float32(place.real)
        star_y = np.float32(place.imag)
        weight = np.float32(lens.weights[star] / (layout.tile * layout.map))
        for ray in range(len(x)):
            dx = rays.x[ray] - star_x
            dy = rays.y[ray] - star_y
            pull = weight / (dx * dx + dy * dy + np.float32(SOFTENING))
            x[ray] -= pull * dx
            y[ray] -= pull * dy


@compiled
def deposit(lens: Lens, layout: Layout, tiles: Tiles, rays: Rays, counts: NDArray) -> None:
    """Share each ray among its four nearest pixels. `counts` has a border of one more pixel."""
    pixels = len(counts) - 2
    half = np.float32(pixels / 2)
    middle = np.float32(pixels / 2 + 0.5)
    last = np.float32(pixels + 1)
    x = np.empty_like(rays.x)
    y = np.empty_like(rays.x)
    for tile in range(len(tiles.centres)):
        _trace(lens, layout, tiles, tile, rays, x, y)
        for ray in range(len(x)):
            across = x[ray] * half + middle
            up = y[ray] * half + middle
            if not (0 <= across < last and 0 <= up < last):
                continue
            column = np.uint32(across)
            row = np.uint32(up)
            right = across - np.float32(column)
            top = up - np.float32(row)
            both = right * top
            counts[row, column] += np.float32(1) - right - top + both
            counts[row, column + np.uint32(1)] += right - both
            counts[row + np.uint32(1), column] += top - both
            counts[row + np.uint32(1), column + np.uint32(1)] += both


@compiled
def mark_caustics(lens: Lens, layout: Layout, tiles: Tiles, rays: Rays, marks: NDArray) -> None:
    """Mark the pixels that a ray hits where the Jacobian's determinant changes its sign."""
    side = round(np.sqrt(len(rays.x)))
    x = np.empty_like(rays.x)
    y = np.empty_like(rays.x)
    real = np.empty_like(rays.x)
    imag = np.empty_like(rays.x)
    terms = np.empty(TERMS - 1, np.complex128)
    for tile in range(len(tiles.centres)):
        # The conjugate of the whole shear, which is the derivative of the mapping's analytic part.
        for power in range(TERMS - 1):
            terms[power] = -(power + 1) * tiles.series[tile, power + 1] * layout.tile**power
        terms[0] += lens.shear.conjugate()
        _sum_series(terms, rays, real, imag)
        for star in tiles.near[tiles.starts[tile] : tiles.starts[tile + 1]]:
            place = (lens.places[star] - tiles.centres[tile]) / layout.tile
            for ray in range(len(x)):
                dx = rays.x[ray] - place.real
                dy = rays.y[ray] - place.imag
                scale = lens.weights[star] / (layout.tile * (dx * dx + dy * dy + SOFTENING)) ** 2
                real[ray] += scale * (dx * dx - dy * dy)
                imag[ray] -= scale * 2 * dx * dy

        _trace(lens, layout, tiles, tile, rays, x, y)
        for ray in range(side * (side - 1)):
            here = real[ray] ** 2 + imag[ray] ** 2 > lens.trace**2
            above = real[ray + side] ** 2 + imag[ray + side] ** 2 > lens.trace**2
            beside = real[ray + 1] ** 2 + imag[ray + 1] ** 2 > lens.trace**2
            is_critical = here != above or (here != beside and ray % side < side - 1)
            if is_critical and abs(x[ray]) < 1 and abs(y[ray]) < 1:
                marks[
                    int((y[ray] + 1.0) / 2 * len(marks)), int((x[ray] + 1.0) / 2 * len(marks))
                ] = True
