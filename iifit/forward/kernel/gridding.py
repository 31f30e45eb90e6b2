"""Spreading the values at Gauss nodes onto a coarse grid, through a window."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iifit.forward.kernel.jit import called, inlined
from iifit.forward.kernel.simd import LANES, load, shuffler, store
from iifit.forward.rules import Rule
from iifit.physics.ops import Real, maximum, minimum

MAX_GRID = 1 << 24
WINDOWS = 4 * LANES  # values in one entry of the weights
MEMO = 512  # slots for the sides that have been seen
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
def plan_gridding(
    cells: NDArray, nodes: NDArray, rule: Rule, window: tuple[float, ...], band: tuple[float, float]
) -> Plan:
    per_x, per_y = rule.oversampling * band[0] / math.pi, rule.oversampling * band[1] / math.pi
    bounds, border = _bounds(cells), rule.taps // 2 + 2
    origin = (border - math.floor(bounds[0] * per_x), border - math.floor(bounds[1] * per_y))
    rows = origin[0] + math.ceil(bounds[4] * per_x) + border
    columns = (origin[1] + math.ceil(bounds[5] * per_y) + border + 2 * LANES) // LANES * LANES
    if float(rows) * columns > MAX_GRID:
        rows, cells = 0, cells[:0]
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
    tiles, along, one = len(cells) * (nodes.shape[1] // LANES), np.uintp(axis), np.uintp(1)
    of_tile, memo = np.empty(tiles, np.uint32), np.zeros(MEMO, np.uint32)
    keys = np.empty((tiles + 2, 2), cells.dtype)  # each side's first node and its cell's half-width
    keys[0], starts, count, at = np.nan, np.empty(tiles + 2, np.uint32), one, np.uintp(0)
    for c in range(len(cells)):
        centre, half = cells[c, along], cells[c, along + np.uintp(2)]
        for tile in range(0, nodes.shape[1], LANES):
            first = centre + half * nodes[along, np.uintp(tile)]
            slot = np.uintp(int(first * np.float32(40503.7)) & (MEMO - 1))
            side, keys[count, 0], keys[count, 1] = np.uintp(memo[slot]), first, half
            new, starts[count] = np.uintp((keys[side, 0] != first) | (keys[side, 1] != half)), tile
            memo[slot] = of_tile[at] = side + new * (count - side)  # a branch would cost more
            count, at = count + new, at + one
    spans, offsets, used = np.empty((count, 3), np.int32), np.empty((count, 4), cells.dtype), 0
    for side in range(one, count):  # type: ignore[assignment]
        first, half = keys[side, 0] * scale + origin, keys[side, 1] * scale
        start, node = int(first - 0.5 * taps) + 1, np.uintp(starts[side])
        for k in range(4):
            step = nodes[along, node + np.uintp((4 - 3 * axis) * k)] - nodes[along, node]
            offsets[side, k] = start - first - half * step
        end = start + int(0.5 * taps - offsets[side, 3]) + 1
        spans[side, 0], spans[side, 1], spans[side, 2] = start, end, used
        used += (end - start + LANES - 1) // LANES
    weights = np.empty((used, 4, LANES), cells.dtype)
    ramp, used = load(np.arange(LANES).astype(cells.dtype), 0, LANES), 0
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
    grid, down, across = np.zeros((plan.rows, plan.columns), light.dtype), plan.down, plan.across
    for tile in range(len(down.of_tile)):
        rows, columns = down.of_tile[tile], across.of_tile[tile]
        top, height = down.spans[rows, 0], down.spans[rows, 1] - down.spans[rows, 0]
        column, entry = across.spans[columns, 0], WINDOWS * across.spans[columns, 2]
        while column < across.spans[columns, 1]:
            line0 = line1 = line2 = line3 = load(across.weights, entry, LANES) * 0.0
            for b in range(4):
                weight, node = load(across.weights, entry + b * LANES, LANES), LANES * tile + b
                line0 = line0 + weight * light[np.uintp(node)]
                line1 = line1 + weight * light[np.uintp(node + 4)]
                line2 = line2 + weight * light[np.uintp(node + 8)]
                line3 = line3 + weight * light[np.uintp(node + 12)]
            index, own, left = top * plan.columns + column, np.uintp(down.spans[rows, 2]), height
            while left > 0:
                for r in range(min(left, LANES)):
                    value = line0 * down.weights[own, 0, r] + line1 * down.weights[own, 1, r]
                    value = value + line2 * down.weights[own, 2, r]
                    value = value + line3 * down.weights[own, 3, r]
                    store(grid, index, load(grid, index, LANES) + value)
                    index += plan.columns
                own, left = own + np.uintp(1), left - LANES
            column, entry = column + LANES, entry + WINDOWS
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
            low, high = minimum(low, cell - halves), maximum(high, cell + halves)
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
