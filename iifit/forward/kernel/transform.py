"""From the flux at Gauss nodes to complex visibilities.

The nodes are spread onto a coarse grid, and the bright patches of that grid are summed at each uv
point with Goertzel's recurrence, which needs no table of phases.
"""

import math

import numpy as np
from numpy.typing import NDArray

from iifit.forward.kernel.image import LANES
from iifit.forward.kernel.jit import inlined
from iifit.forward.kernel.sampling import BLOCK, FIELDS
from iifit.forward.kernel.simd import load, store, total
from iifit.forward.rules import Rule
from iifit.physics.ops import Real, cos, maximum, sin

MAX_GRID = 1 << 24
LONGEST_RUN = 32  # the recurrence's rounding error grows as the square of its length


@inlined
def transform(
    cells: NDArray,
    nodes: NDArray,
    light: NDArray,
    rule: Rule,
    window: tuple[float, ...],
    band: tuple[float, float],
    blocks: NDArray,
    out: NDArray,
) -> bool:
    """Write real and imaginary parts to `out` (2, points); False if the grid would be too big."""
    per_x, per_y = rule.oversampling * band[0] / math.pi, rule.oversampling * band[1] / math.pi
    low_x = high_x = low_y = high_y = 0.0
    for c in range(len(cells)):
        low_x, high_x = (
            min(low_x, cells[c, 0] - cells[c, 2]),
            max(high_x, cells[c, 0] + cells[c, 2]),
        )
        low_y, high_y = (
            min(low_y, cells[c, 1] - cells[c, 3]),
            max(high_y, cells[c, 1] + cells[c, 3]),
        )
    border = rule.taps // 2 + 2
    origin = (border - math.floor(low_x * per_x), border - math.floor(low_y * per_y))
    rows = origin[0] + math.ceil(high_x * per_x) + border
    columns = (origin[1] + math.ceil(high_y * per_y) + border + 2 * LANES) // LANES * LANES
    if float(rows) * columns > MAX_GRID:
        return False
    grid = np.zeros((rows, columns), light.dtype)
    _spread(cells, nodes, light, rule.taps, window, (per_x, per_y), origin, grid)
    _sum_patches(grid, _bright_patches(grid, rule.trim), origin, blocks, out)
    return True


@inlined
def _window(distance: Real, taps: int, coefficients: tuple[float, ...]) -> Real:
    s = maximum(1.0 - distance * distance * (4.0 / taps**2), 0.0)
    value = s * coefficients[0]
    for index in range(1, len(coefficients)):
        value = (value + coefficients[index]) * s
    return value


@inlined
def _spread(
    cells: NDArray,
    nodes: NDArray,
    light: NDArray,
    taps: int,
    window: tuple[float, ...],
    density: tuple[float, float],
    origin: tuple[int, int],
    grid: NDArray,
) -> None:
    """Add each 4 x 4 tile of nodes to the grid, as two small matrix products."""
    per_cell, columns = nodes.shape[1], grid.shape[1]
    weights = np.arange(4 * LANES).astype(grid.dtype)
    ramp = load(weights, 0, LANES)
    for c in range(len(cells)):
        x, y = cells[c, 0] * density[0] + origin[0], cells[c, 1] * density[1] + origin[1]
        half_x, half_y = cells[c, 2] * density[0], cells[c, 3] * density[1]
        for tile in range(0, per_cell, LANES):
            at = np.uintp(c * per_cell + tile)
            first_row = int(x + half_x * nodes[0, tile] - 0.5 * taps) + 1
            end_row = int(x + half_x * nodes[0, tile + 12] + 0.5 * taps) + 1
            column = int(y + half_y * nodes[1, tile] - 0.5 * taps) + 1
            end_column = int(y + half_y * nodes[1, tile + 3] + 0.5 * taps) + 1
            while column < end_column:
                line0 = line1 = line2 = line3 = ramp * 0.0
                for b in range(4):
                    weight = _window(
                        ramp + (column - y - half_y * nodes[1, tile + b]), taps, window
                    )
                    node = at + np.uintp(b)
                    line0 = line0 + weight * light[node]
                    line1 = line1 + weight * light[node + np.uintp(4)]
                    line2 = line2 + weight * light[node + np.uintp(8)]
                    line3 = line3 + weight * light[node + np.uintp(12)]
                row = first_row
                while row < end_row:
                    for a in range(4):
                        distance = ramp + (row - x - half_x * nodes[0, tile + 4 * a])
                        store(weights, a * LANES, _window(distance, taps, window))
                    for r in range(min(LANES, end_row - row)):
                        index = (row + r) * columns + column
                        value = load(grid, index, LANES) + line0 * weights[r]
                        value = value + line1 * weights[LANES + r] + line2 * weights[2 * LANES + r]
                        store(grid, index, value + line3 * weights[3 * LANES + r])
                    row += LANES
                column += LANES


@inlined
def _next_run(profile: NDArray, start: int, floor: float) -> tuple[int, int]:
    """The next stretch of `profile` above the floor; it is empty at the end."""
    while start < len(profile) and profile[start] <= floor:
        start += 1
    end = start
    while end < len(profile) and profile[end] > floor:
        end += 1
    if end - start > LONGEST_RUN:
        end = start + min(LONGEST_RUN, (end - start + 1) // 2)
    return start, end


@inlined
def _bright_patches(grid: NDArray, trim: float) -> list[tuple[int, int, int, int]]:
    """Rectangles (first row, end row, first column, end column) that hold the light."""
    rows, columns = grid.shape
    by_column, by_row = np.zeros(columns, grid.dtype), np.empty(rows, grid.dtype)
    light = 0.0
    for column in range(0, columns, LANES):
        strip = load(by_column, column, LANES)
        for row in range(rows):
            strip = strip + abs(load(grid, row * columns + column, LANES))
        store(by_column, column, strip)
        light += total(strip)
    patches = []
    left, right = _next_run(by_column, 0, trim * light)
    while left < right:
        by_row[:] = 0
        for column in range(left, right):
            for row in range(rows):
                by_row[row] += abs(grid[row, np.uintp(column)])
        top, bottom = _next_run(by_row, 0, trim * light)
        while top < bottom:
            patches.append((top, bottom, left, right))
            top, bottom = _next_run(by_row, bottom, trim * light)
        left, right = _next_run(by_column, right, trim * light)
    return patches


@inlined
def _sum_patches(
    grid: NDArray,
    patches: list[tuple[int, int, int, int]],
    origin: tuple[int, int],
    blocks: NDArray,
    out: NDArray,
) -> None:
    for block in range(len(blocks)):
        at = block * FIELDS * BLOCK
        cos_x, sin_x = load(blocks, at + BLOCK, BLOCK), load(blocks, at + 2 * BLOCK, BLOCK)
        cos_y, sin_y = load(blocks, at + 4 * BLOCK, BLOCK), load(blocks, at + 5 * BLOCK, BLOCK)
        twice_x, twice_y = cos_x * 2.0, cos_y * 2.0
        real = imag = zero = cos_x - cos_x
        for top, bottom, left, right in patches:
            real1 = real2 = imag1 = imag2 = zero
            for row in range(bottom - 1, top - 1, -1):
                line, column = np.uintp(row), right - 1
                near = far = zero
                if (right - left) & 1:
                    near, column = zero + grid[line, np.uintp(column)], column - 1
                while column > left:
                    far = twice_y * near + (grid[line, np.uintp(column)] - far)
                    near = twice_y * far + (grid[line, np.uintp(column - 1)] - near)
                    column -= 2
                real1, real2 = twice_x * real1 + (near - real2 - cos_y * far), real1
                imag1, imag2 = twice_x * imag1 + (sin_y * far - imag2), imag1
            patch_real = real1 - cos_x * real2 - sin_x * imag2
            patch_imag = imag1 - cos_x * imag2 + sin_x * real2
            phase = load(blocks, at, BLOCK) * (top - origin[0])
            phase = phase + load(blocks, at + 3 * BLOCK, BLOCK) * (left - origin[1])
            turn_real, turn_imag = cos(phase), sin(phase)
            real = real + patch_real * turn_real - patch_imag * turn_imag
            imag = imag + patch_real * turn_imag + patch_imag * turn_real
        gain = load(blocks, at + 6 * BLOCK, BLOCK)
        store(out, block * BLOCK, real * gain)
        store(out, out.shape[1] + block * BLOCK, imag * gain)
