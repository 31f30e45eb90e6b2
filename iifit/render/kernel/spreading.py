"""The first half of a non-uniform FFT: spreading the Gauss nodes onto a grid, through a window.

The transform is of type 3, from scattered points to scattered frequencies (Lee and Greengard 2005),
with a Kaiser-Bessel window (Jackson et al. 1991). The grid is so small that `transform` sums it
directly, which is quicker than an FFT and a second interpolation.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iifit.physics.ops import Real, maximum, minimum
from iifit.render.kernel.jit import called, inlined
from iifit.render.kernel.simd import LANES, load, shuffler, store
from iifit.render.rules import Rule

MAX_GRID = 1 << 24
WINDOWS = 4 * LANES  # values in one entry of the weights
MEMO = 512  # slots for the sides that have been seen
SCRAMBLE = np.float32(40503.7)  # any large number, to scatter the sides over those slots
_halves_twice = shuffler([2, 3, 2, 3])


class Sides(NamedTuple):
    """The windows along one axis. Cells come from halving, so many tiles share each side.

    Attributes:
        of_tile: the side of each 4 x 4 tile of nodes.
        spans: (sides, 3): the first and end grid lines that it reaches, and its first weights.
        weights: (n, 4, LANES): the windows of its four nodes, over LANES lines at a time.
    """

    of_tile: NDArray
    spans: NDArray
    weights: NDArray


class Plan(NamedTuple):
    """How the nodes of some cells spread onto a grid. It serves the light and all its slopes."""

    rows: int  # 0 if the grid would be too big
    columns: int
    origin: tuple[int, int]
    down: Sides
    across: Sides


@called
def plan_spreading(
    cells: NDArray, nodes: NDArray, rule: Rule, window: tuple[float, ...], band: tuple[float, float]
) -> Plan:
    per_x = rule.oversampling * band[0] / math.pi
    per_y = rule.oversampling * band[1] / math.pi
    bounds = _bounds(cells)
    border = rule.taps // 2 + 2
    origin = (border - math.floor(bounds[0] * per_x), border - math.floor(bounds[1] * per_y))
    rows = origin[0] + math.ceil(bounds[4] * per_x) + border
    columns = (origin[1] + math.ceil(bounds[5] * per_y) + border + 2 * LANES) // LANES * LANES
    if float(rows) * columns > MAX_GRID:
        rows = 0
        cells = cells[:0]
    down = _sides(cells, nodes, np.intp(0), per_x, origin[0], rule.taps, window)
    across = _sides(cells, nodes, np.intp(1), per_y, origin[1], rule.taps, window)
    return Plan(rows, columns, origin, down, across)


@called
def _sides(
    cells: NDArray,
    nodes: NDArray,
    axis: int,
    scale: float,
    origin: int,
    taps: int,
    window: tuple[float, ...],
) -> Sides:
    tiles = len(cells) * (nodes.shape[1] // LANES)
    along = np.uintp(axis)
    one = np.uintp(1)
    of_tile = np.empty(tiles, np.uint32)
    memo = np.zeros(MEMO, np.uint32)
    keys = np.empty((tiles + 2, 2), cells.dtype)  # each side's first node and its cell's half-width
    keys[0] = np.nan
    starts = np.empty(tiles + 2, np.uint32)
    count = one
    at = np.uintp(0)
    for c in range(len(cells)):
        centre = cells[c, along]
        half = cells[c, along + np.uintp(2)]
        for tile in range(0, nodes.shape[1], LANES):
            first = centre + half * nodes[along, np.uintp(tile)]
            slot = np.uintp(int(first * SCRAMBLE) & (MEMO - 1))
            side = np.uintp(memo[slot])
            keys[count, 0] = first
            keys[count, 1] = half
            new = np.uintp((keys[side, 0] != first) | (keys[side, 1] != half))
            starts[count] = tile
            memo[slot] = of_tile[at] = side + new * (count - side)  # a branch would cost more
            count = count + new
            at = at + one
    spans = np.empty((count, 3), np.int32)
    offsets = np.empty((count, 4), cells.dtype)
    used = 0
    for side in range(one, count):  # type: ignore[assignment]
        first = keys[side, 0] * scale + origin
        half = keys[side, 1] * scale
        start = int(first - 0.5 * taps) + 1
        node = np.uintp(starts[side])
        for k in range(4):
            step = nodes[along, node + np.uintp((4 - 3 * axis) * k)] - nodes[along, node]
            offsets[side, k] = start - first - half * step
        end = start + int(0.5 * taps - offsets[side, 3]) + 1
        spans[side, 0] = start
        spans[side, 1] = end
        spans[side, 2] = used
        used += (end - start + LANES - 1) // LANES
    weights = np.empty((used, 4, LANES), cells.dtype)
    ramp = load(np.arange(LANES).astype(cells.dtype), 0, LANES)
    used = 0
    for side in range(one, count):  # type: ignore[assignment]
        for line in range(0, spans[side, 1] - spans[side, 0], LANES):
            for k in range(4):
                store(weights, used + k * LANES, ramp + (offsets[side, k] + np.float32(line)))
            used += WINDOWS
    for entry in range(0, used, WINDOWS):
        store(weights, entry, _window(load(weights, entry, WINDOWS), taps, window))
    return Sides(of_tile, spans, weights)


@called
def spread(plan: Plan, light: NDArray) -> NDArray:
    """The grid (rows, columns) of some node values. Each tile is two small matrix products."""
    grid = np.zeros((plan.rows, plan.columns), light.dtype)
    down = plan.down
    across = plan.across
    for tile in range(len(down.of_tile)):
        rows = down.of_tile[tile]
        columns = across.of_tile[tile]
        top = down.spans[rows, 0]
        height = down.spans[rows, 1] - down.spans[rows, 0]
        column = across.spans[columns, 0]
        entry = WINDOWS * across.spans[columns, 2]
        while column < across.spans[columns, 1]:
            line0 = line1 = line2 = line3 = load(across.weights, entry, LANES) * 0.0
            for b in range(4):
                weight = load(across.weights, entry + b * LANES, LANES)
                node = LANES * tile + b
                line0 = line0 + weight * light[np.uintp(node)]
                line1 = line1 + weight * light[np.uintp(node + 4)]
                line2 = line2 + weight * light[np.uintp(node + 8)]
                line3 = line3 + weight * light[np.uintp(node + 12)]
            index = top * plan.columns + column
            own = np.uintp(down.spans[rows, 2])
            left = height
            while left > 0:
                for r in range(min(left, LANES)):
                    value = line0 * down.weights[own, 0, r] + line1 * down.weights[own, 1, r]
                    value = value + line2 * down.weights[own, 2, r]
                    value = value + line3 * down.weights[own, 3, r]
                    store(grid, index, load(grid, index, LANES) + value)
                    index += plan.columns
                own = own + np.uintp(1)
                left = left - LANES
            column = column + LANES
            entry = entry + WINDOWS
    return grid


@inlined
def _bounds(cells: NDArray) -> NDArray:
    """The least x and y of any cell at 0 and 1, and the greatest at 4 and 5."""
    bounds = np.zeros(8, cells.dtype)
    if len(cells):
        low = high = load(cells, 0, 4)
        for c in range(len(cells)):
            cell = load(cells, 4 * c, 4)
            halves = _halves_twice(cell, cell)
            low = minimum(low, cell - halves)
            high = maximum(high, cell + halves)
        store(bounds, 0, low)
        store(bounds, 4, high)
    return bounds


@inlined
def _window(distance: Real, taps: int, coefficients: tuple[float, ...]) -> Real:
    s = maximum(1.0 - distance * distance * (4.0 / taps**2), 0.0)
    value = s * coefficients[0]
    for index in range(1, len(coefficients)):
        value = (value + coefficients[index]) * s
    return value
