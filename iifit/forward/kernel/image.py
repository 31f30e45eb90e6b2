"""Cells and their brightness for one configuration, sixteen at a time."""

import numpy as np
from numpy.typing import NDArray

from iifit.forward.cells import (
    GOOD_ENOUGH,
    ROOT_SPLIT,
    Gauge,
    first_allowance,
    judge_cells,
    make_gauge,
    shortfall,
)
from iifit.forward.kernel.jit import inlined
from iifit.forward.kernel.simd import bits, load, store, total
from iifit.forward.rules import Rule
from iifit.physics.lens import FIRST_LENS, Frame, Scene, image_brightness, make_scene, place_lens

LANES = 16
STACK = 4096  # cells waiting to be judged; each level of splitting leaves at most 48


@inlined
def read_row(row: NDArray, frame: Frame) -> tuple[Scene, NDArray]:
    lenses = np.empty(len(row) - FIRST_LENS)
    for index in range(len(lenses) // 3):
        first = 3 * index
        lenses[first], lenses[first + 1], lenses[first + 2] = place_lens(row, index, frame)
    return make_scene(row, frame), lenses


@inlined
def find_cells(
    scene: Scene,
    lenses: NDArray,
    gauge: Gauge,
    rule: Rule,
    allowed: float,
    band: tuple[float, float],
    stack: NDArray,
    cells: NDArray,
) -> int:
    """Fill `cells` (n, 4) and return how many there are, or -1 if they do not fit."""
    waiting = 0
    for i in range(ROOT_SPLIT):
        for j in range(ROOT_SPLIT):
            half_x, half_y = gauge.half_x / ROOT_SPLIT, gauge.half_y / ROOT_SPLIT
            x, y = (2 * i + 1 - ROOT_SPLIT) * half_x, (2 * j + 1 - ROOT_SPLIT) * half_y
            _put(stack, waiting, x, y, half_x, half_y)
            waiting += 1
    found, spare = 0, STACK - LANES
    while waiting:
        if found + LANES > len(cells) or waiting + 4 * LANES > spare:
            return -1
        taken = min(waiting, LANES)
        waiting -= taken
        batch = (
            load(stack, waiting, LANES),
            load(stack, STACK + waiting, LANES),
            load(stack, 2 * STACK + waiting, LANES),
            load(stack, 3 * STACK + waiting, LANES),
        )
        for field in range(4):  # children overwrite their parents, so set these aside
            store(stack, field * STACK + spare, batch[field])
        verdict = judge_cells(scene, lenses, gauge, rule, allowed, band, batch)
        keep, split_x, split_y = bits(verdict[0]), bits(verdict[1]), bits(verdict[2])
        # Every candidate is written and the counters decide which stay: branches cost more.
        for lane in range(taken):
            kept, in_x, in_y = keep >> lane & 1, split_x >> lane & 1, split_y >> lane & 1
            x, y = stack[0, spare + lane], stack[1, spare + lane]
            half_x, half_y = stack[2, spare + lane], stack[3, spare + lane]
            cells[found, 0], cells[found, 1], cells[found, 2], cells[found, 3] = (
                x,
                y,
                half_x,
                half_y,
            )
            found += kept & ~(in_x | in_y)
            dx, dy = 0.5 * half_x * in_x, 0.5 * half_y * in_y
            _put(stack, waiting, x - dx, y - dy, half_x - dx, half_y - dy)
            _put(stack, waiting + 1, x + dx, y + dy, half_x - dx, half_y - dy)
            _put(stack, waiting + 2, x - dx, y + dy, half_x - dx, half_y - dy)
            _put(stack, waiting + 3, x + dx, y - dy, half_x - dx, half_y - dy)
            waiting += 2 * kept * (in_x + in_y)
    return found


@inlined
def _put(stack: NDArray, at: int, x: float, y: float, half_x: float, half_y: float) -> None:
    slot = np.uintp(at)
    stack[0, slot], stack[1, slot], stack[2, slot], stack[3, slot] = x, y, half_x, half_y


@inlined
def shade(
    scene: Scene, lenses: NDArray, offset: float, cells: NDArray, nodes: NDArray, light: NDArray
) -> tuple[float, float, float]:
    """Write the flux of each node to `light`; return the total and its moments in x and y."""
    per_cell = nodes.shape[1]
    flux = moment_x = moment_y = load(nodes, 0, LANES) * 0.0
    for c in range(len(cells)):
        for tile in range(0, per_cell, LANES):
            x = load(nodes, tile, LANES) * cells[c, 2] + cells[c, 0]
            y = load(nodes, per_cell + tile, LANES) * cells[c, 3] + cells[c, 1]
            area = load(nodes, 2 * per_cell + tile, LANES) * (cells[c, 2] * cells[c, 3])
            value = area * image_brightness(scene, lenses, offset, x, y)
            store(light, c * per_cell + tile, value)
            flux, moment_x, moment_y = flux + value, moment_x + value * x, moment_y + value * y
    return total(flux), total(moment_x), total(moment_y)


@inlined
def draw(
    row: NDArray,
    frame: Frame,
    rule: Rule,
    band: tuple[float, float],
    nodes: NDArray,
    stack: NDArray,
    cells: NDArray,
    light: NDArray,
) -> tuple[int, float, tuple[float, float, float]]:
    """Find and shade the cells of a row: their number (-1 if too many), offset and moments."""
    scene, lenses = read_row(row, frame)
    gauge = make_gauge(scene, lenses, rule.tolerance)
    allowed, final = first_allowance(gauge, rule, band), False
    while True:
        count = find_cells(scene, lenses, gauge, rule, allowed, band, stack, cells)
        moments = shade(scene, lenses, gauge.offset, cells[: max(count, 0)], nodes, light)
        factor = shortfall(moments[0], float(count), gauge, rule)
        if final or count < 0 or factor > GOOD_ENOUGH:
            return count, gauge.offset, moments
        allowed, final = allowed * factor, True
