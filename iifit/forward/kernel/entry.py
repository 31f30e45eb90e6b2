"""The compiled functions that Python calls."""

import math

import numpy as np
from numpy.typing import NDArray

from iifit.forward.cells import MAX_CELLS
from iifit.forward.kernel.image import STACK, draw, read_row, shade
from iifit.forward.kernel.jit import compiled, inlined
from iifit.forward.kernel.sampling import BLOCK, Samplings
from iifit.forward.kernel.transform import transform
from iifit.forward.rules import Rule
from iifit.physics.lens import Frame


@inlined
def _workspace(capacity: int, nodes: NDArray) -> tuple[NDArray, NDArray]:
    return np.empty((capacity, 4), nodes.dtype), np.empty(capacity * nodes.shape[1], nodes.dtype)


@inlined
def _new_stack(nodes: NDArray) -> NDArray:
    stack = np.empty((4, STACK), nodes.dtype)
    stack[:, :256] = 1  # idle lanes read ahead, and garbage could be a slow denormal
    return stack


@compiled
def render(
    rows: NDArray,
    anchors: NDArray,
    start: int,
    end: int,
    frame: Frame,
    rule: Rule,
    nodes: NDArray,
    window: tuple[float, ...],
    samplings: Samplings,
    vis2: NDArray,
    moments: NDArray,
) -> bool:
    """Render images `start` to `end` of rows (batch, exposures, columns); False if one is too big.

    Writes vis2 (batch, points), and ln flux and the shear-frame centroid to moments (batch,
    exposures, 3). Unless `anchors` is empty, its rows choose the cells.
    """
    stack, (cells, light) = _new_stack(nodes), _workspace(1024, nodes)
    parts = np.empty((2, samplings.layout[:, 1].max() + BLOCK + 1), nodes.dtype)
    for image in range(start, end):
        item, exposure = divmod(image, rows.shape[1])
        band = (samplings.bands[exposure, 0], samplings.bands[exposure, 1])
        guide = anchors[item, exposure] if len(anchors) else rows[item, exposure]
        while True:
            count, offset, sums = draw(guide, frame, rule, band, nodes, stack, cells, light)
            if count >= 0:
                break
            if len(cells) >= MAX_CELLS:
                return False
            cells, light = _workspace(4 * len(cells), nodes)
        if len(anchors):
            scene, lenses = read_row(rows[item, exposure], frame)
            sums = shade(scene, lenses, offset, cells[:count], nodes, light)
        moments[item, exposure, 0] = math.log(np.float64(sums[0])) - offset
        moments[item, exposure, 1] = sums[1] / sums[0]
        moments[item, exposure, 2] = sums[2] / sums[0]
        first, points, column = samplings.layout[exposure]
        if points:
            blocks = samplings.blocks[first : first + points // BLOCK + 1]
            if not transform(cells[:count], nodes, light, rule, window, band, blocks, parts):
                return False
            real, imag, out = parts[0, 1:], parts[1, 1:], vis2[item, column:]
            flux2 = parts[0, 0] * parts[0, 0]
            for point in range(points):
                out[point] = (real[point] * real[point] + imag[point] * imag[point]) / flux2
    return True


@compiled
def choose_cells(
    row: NDArray, frame: Frame, rule: Rule, nodes: NDArray, band: tuple[float, float]
) -> tuple[NDArray, float]:
    """The cells (n, 4) of one row, none if they are too many, and its brightness offset."""
    stack, capacity = _new_stack(nodes), 2048
    while True:
        cells, light = _workspace(capacity, nodes)
        count, offset, _ = draw(row, frame, rule, band, nodes, stack, cells, light)
        if count >= 0 or capacity >= MAX_CELLS:
            return cells[: max(count, 0)], offset
        capacity = min(4 * capacity, MAX_CELLS)


@compiled
def transform_each(
    cells: NDArray,
    channels: NDArray,
    rule: Rule,
    nodes: NDArray,
    window: tuple[float, ...],
    band: tuple[float, float],
    blocks: NDArray,
    out: NDArray,
) -> bool:
    """Transform several sets of node values, (channels, nodes), into out (channels, 2, points)."""
    for index in range(len(channels)):
        if not transform(cells, nodes, channels[index], rule, window, band, blocks, out[index]):
            return False
    return True
