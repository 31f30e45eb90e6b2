"""From the flux at Gauss nodes to complex visibilities.

The nodes are spread onto a coarse grid, and the bright patches of that grid are summed at each uv
point with Goertzel's recurrence, which needs no table of phases.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iifit.forward.kernel.jit import called, inlined
from iifit.forward.kernel.sampling import BLOCK, FIELDS
from iifit.forward.kernel.simd import LANES, load, store, total
from iifit.forward.rules import Rule
from iifit.physics.ops import Real, cos, maximum, sin, where

MAX_GRID, MAX_PIECES = 1 << 24, 1 << 19
LONGEST_RUN = 32  # the recurrence's rounding error grows as the square of its length


class Plan(NamedTuple):
    """How the nodes of some cells spread onto a grid. It serves the light and all its slopes."""

    rows: int  # 0 if the grid would be too big
    columns: int
    origin: tuple[int, int]
    pieces: NDArray  # (n, 3): first node of a 4 x 4 tile, its place in the grid, and its rows
    weights: NDArray  # (n, 8, LANES): the window across columns, then down rows, for each node


@called
def plan_transform(
    cells: NDArray, nodes: NDArray, rule: Rule, window: tuple[float, ...], band: tuple[float, float]
) -> Plan:
    per_x, per_y = rule.oversampling * band[0] / math.pi, rule.oversampling * band[1] / math.pi
    low_x = high_x = cells[0, 0] if len(cells) else 0.0
    low_y = high_y = cells[0, 1] if len(cells) else 0.0
    taps, per_cell, most = rule.taps, nodes.shape[1], 0
    for c in range(len(cells)):
        low_x, high_x = (
            min(low_x, cells[c, 0] - cells[c, 2]),
            max(high_x, cells[c, 0] + cells[c, 2]),
        )
        low_y, high_y = (
            min(low_y, cells[c, 1] - cells[c, 3]),
            max(high_y, cells[c, 1] + cells[c, 3]),
        )
        most += (int(2 * cells[c, 2] * per_x + taps) // LANES + 1) * (
            int(2 * cells[c, 3] * per_y + taps) // LANES + 1
        )
    border = taps // 2 + 2
    origin = (border - math.floor(low_x * per_x), border - math.floor(low_y * per_y))
    rows = origin[0] + math.ceil(high_x * per_x) + border
    columns = (origin[1] + math.ceil(high_y * per_y) + border + 2 * LANES) // LANES * LANES
    if float(rows) * columns > MAX_GRID or most > MAX_PIECES:
        rows = most = 0
    most *= per_cell // LANES
    pieces, weights = np.empty((most, 3), np.int64), np.empty((most, 8, LANES), nodes.dtype)
    ramp, count = load(np.arange(LANES).astype(nodes.dtype), 0, LANES), 0
    for c in range(len(cells) if rows else 0):
        x, y = cells[c, 0] * per_x + origin[0], cells[c, 1] * per_y + origin[1]
        half_x, half_y = cells[c, 2] * per_x, cells[c, 3] * per_y
        for tile in range(0, per_cell, LANES):
            first_row = int(x + half_x * nodes[0, tile] - 0.5 * taps) + 1
            end_row = int(x + half_x * nodes[0, tile + 12] + 0.5 * taps) + 1
            column = int(y + half_y * nodes[1, tile] - 0.5 * taps) + 1
            end_column = int(y + half_y * nodes[1, tile + 3] + 0.5 * taps) + 1
            while column < end_column:
                row = first_row
                while row < end_row:
                    at = np.uintp(count)
                    pieces[at, 0], pieces[at, 1] = c * per_cell + tile, row * columns + column
                    pieces[at, 2] = min(LANES, end_row - row)
                    for k in range(4):
                        across = column - y - half_y * nodes[1, tile + k]
                        store(weights, (8 * count + k) * LANES, ramp + across)
                        down = row - x - half_x * nodes[0, tile + 4 * k]
                        store(weights, (8 * count + 4 + k) * LANES, ramp + down)
                    count, row = count + 1, row + LANES
                column += LANES
    for first in range(0, 8 * LANES * count, BLOCK):
        store(weights, first, _window(load(weights, first, BLOCK), taps, window))
    return Plan(rows, columns, origin, pieces[:count], weights)


@called
def transform(plan: Plan, light: NDArray, trim: float, blocks: NDArray, out: NDArray) -> None:
    """Write the real and imaginary parts of some node values' transform to `out` (2, points)."""
    grid, weights = np.zeros((plan.rows, plan.columns), light.dtype), plan.weights
    for piece in range(len(plan.pieces)):  # each tile is two small matrix products
        at = np.uintp(piece)
        node, index = np.uintp(plan.pieces[at, 0]), plan.pieces[at, 1]
        line0 = line1 = line2 = line3 = load(weights, 8 * LANES * piece, LANES) * 0.0
        for b in range(4):
            weight, first = load(weights, (8 * piece + b) * LANES, LANES), node + np.uintp(b)
            line0 = line0 + weight * light[first]
            line1 = line1 + weight * light[first + np.uintp(4)]
            line2 = line2 + weight * light[first + np.uintp(8)]
            line3 = line3 + weight * light[first + np.uintp(12)]
        for row in range(plan.pieces[at, 2]):
            r = np.uintp(row)
            value = line0 * weights[at, 4, r] + line1 * weights[at, 5, r]
            value = value + line2 * weights[at, 6, r] + line3 * weights[at, 7, r]
            store(grid, index, load(grid, index, LANES) + value)
            index += plan.columns
    _sum_patches(grid, _bright_patches(grid, trim), plan.origin, blocks, out)


@called
def add_points(
    images: NDArray,
    floor: float,
    rule: Rule,
    band: tuple[float, float],
    blocks: NDArray,
    out: NDArray,
) -> None:
    """Add point images (n, 5: flux, x, y, dipole) to `out`. Faint ones add to the flux alone."""
    per_x, per_y = rule.oversampling * band[0] / math.pi, rule.oversampling * band[1] / math.pi
    faint = 0.0
    for image in range(len(images)):
        flux, x, y = images[image, 0], images[image, 1] * per_x, images[image, 2] * per_y
        dipole_x, dipole_y = images[image, 3] * per_x, images[image, 4] * per_y
        if abs(flux) + abs(dipole_x) + abs(dipole_y) < floor:
            faint += flux
            continue
        for block in range(len(blocks)):
            at, real, imag = block * FIELDS * BLOCK, block * BLOCK, out.shape[1] + block * BLOCK
            u, v = load(blocks, at, BLOCK), load(blocks, at + 3 * BLOCK, BLOCK)
            along, across, lag = cos(u * x + v * y), sin(u * x + v * y), u * dipole_x + v * dipole_y
            store(out, real, load(out, real, BLOCK) + along * flux - across * lag)
            store(out, imag, load(out, imag, BLOCK) + across * flux + along * lag)
    for block in range(len(blocks) if faint else 0):
        at = block * FIELDS * BLOCK
        u, v = load(blocks, at, BLOCK), load(blocks, at + 3 * BLOCK, BLOCK)
        at_origin = maximum(1.0 - (u * u + v * v) * 1e12, 0.0)
        store(out, block * BLOCK, load(out, block * BLOCK, BLOCK) + at_origin * faint)


@inlined
def _window(distance: Real, taps: int, coefficients: tuple[float, ...]) -> Real:
    s = maximum(1.0 - distance * distance * (4.0 / taps**2), 0.0)
    value = s * coefficients[0]
    for index in range(1, len(coefficients)):
        value = (value + coefficients[index]) * s
    return value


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
    patches, ramp = [], np.arange(LANES).astype(grid.dtype)
    left, right = _next_run(by_column, 0, trim * light)
    while left < right:
        for row in range(rows):
            strip = abs(load(grid, row * columns + left, LANES)) * 0.0
            for column in range(left, right, LANES):
                inside = (right - column) > load(ramp, 0, LANES)
                strip = strip + where(
                    inside, abs(load(grid, row * columns + column, LANES)), strip * 0.0
                )
            by_row[row] = total(strip)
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
