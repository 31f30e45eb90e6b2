"""The compiled function that Python calls."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iifit.forward.kernel.cells import make_stack
from iifit.forward.kernel.gauge import make_gauge
from iifit.forward.kernel.gridding import plan_gridding, spread
from iifit.forward.kernel.image import draw, focused_centroid, moments
from iifit.forward.kernel.jit import compiled, inlined
from iifit.forward.kernel.sampling import BLOCK, Samplings
from iifit.forward.kernel.slopes import node_responses, point_responses, point_slopes, shade_slope
from iifit.forward.kernel.stars import place_stars
from iifit.forward.kernel.transform import add_points, transform
from iifit.forward.rules import Rule
from iifit.physics.lens import Frame, make_scene

MAX_CELLS = 1 << 18
ROUNDING = 1e-12  # a derivative this far below the sum of its terms' sizes has cancelled exactly
LEAST_MASS = 1e-12  # a lens of no mass still has a derivative, which needs small cells about it


class Setup(NamedTuple):
    """What every image of a renderer shares."""

    frame: Frame
    nodes: NDArray
    window: tuple[float, ...]
    samplings: Samplings
    tables: NDArray  # (wavelengths, n): the profile's; n is 0 for the disk
    table_of: NDArray  # (exposures,)
    focus: float = 0.0  # µas; if positive, `focused_centroid` is given in place of the centroid


@inlined
def _workspace(capacity: int, nodes: NDArray) -> tuple[NDArray, NDArray]:
    return np.empty((capacity, 4), nodes.dtype), np.empty(capacity * nodes.shape[1], nodes.dtype)


@compiled
def render(
    rows: NDArray,
    start: int,
    end: int,
    columns: NDArray,
    rule: Rule,
    faintest: float,
    setup: Setup,
    vis2: NDArray,
    sums: NDArray,
) -> None:
    """Render images `start` to `end` of rows (batch, exposures, columns).

    Writes vis2 (batch, 1 + k, points), and ln flux and the shear-frame centroid to sums (batch,
    1 + k, exposures, 3). Entry 0 of the second axis is the value, and the rest are its derivatives
    with respect to the k `columns`. An image that is too big keeps the NaN that `sums` came with.
    """
    frame, nodes, window, samplings = setup.frame, setup.nodes, setup.window, setup.samplings
    stack, (cells, light) = make_stack(nodes), _workspace(1024, nodes)
    parts = np.empty((2, 2, samplings.layout[:, 1].max() + BLOCK + 1), nodes.dtype)
    for image in range(start, end):
        item, exposure = divmod(image, rows.shape[1])
        row, table = rows[item, exposure], setup.tables[setup.table_of[exposure]]
        band = (samplings.bands[exposure, 0], samplings.bands[exposure, 1])
        scene = make_scene(row, frame)
        gauge = make_gauge(scene, table, rule.tolerance)
        stars = place_stars(row, frame, LEAST_MASS if len(columns) else 0.0, nodes)
        while True:
            drawing = draw(
                scene, gauge, table, stars, rule, faintest, band, nodes, stack, cells, light
            )
            if drawing.cells >= 0 or len(cells) >= MAX_CELLS:
                break
            cells, light = _workspace(4 * len(cells), nodes)
        if drawing.cells < 0 or not drawing.flux > 0:
            continue
        used, flux = cells[: drawing.cells], drawing.flux
        first, points, column = samplings.layout[exposure]
        blocks = samplings.blocks[first : first + points // BLOCK + 1]
        real, imag = parts[0, 0, 1:], parts[0, 1, 1:]
        plan = plan_gridding(used if points else used[:0], nodes, rule, window, band)
        if not plan.rows:
            continue
        if points:
            transform(spread(plan, light), plan.origin, rule.trim, blocks, parts[0])
            add_points(drawing.points, rule.trim * flux, rule, band, blocks, parts[0])
            out, norm = vis2[item, 0, column:], np.reciprocal(parts[0, 0, 0])
            for point in range(points):
                real[point], imag[point] = real[point] * norm, imag[point] * norm
                out[point] = real[point] * real[point] + imag[point] * imag[point]
        x, y = drawing.moment_x / flux, drawing.moment_y / flux
        if setup.focus > 0:
            x, y = focused_centroid(used, nodes, light, x, y, setup.focus)
        own = sums[item, :, exposure]
        own[0, 0], own[0, 1], own[0, 2] = math.log(flux) - gauge.offset, x, y
        if not len(columns):
            continue

        responses = node_responses(scene, table, stars, gauge.offset, used, nodes)
        movable = point_responses(row, frame, scene, drawing.points, 0.1 * rule.trim * flux)
        for k in range(1, 1 + len(columns)):
            shade_slope(row, columns[k - 1], frame, scene, responses, used, nodes, light)
            change, moment_x, moment_y, size = moments(used, nodes, light)
            moves = point_slopes(row, columns[k - 1], frame, table, movable)
            for move in moves:
                change += move[0]
                moment_x += move[0] * move[1] + move[3]
                moment_y += move[0] * move[2] + move[4]
            noise = ROUNDING * size / flux
            own[k, 0] = change / flux if abs(change / flux) > noise else 0.0
            own[k, 1], own[k, 2] = (moment_x - change * x) / flux, (moment_y - change * y) / flux
            if points:
                transform(spread(plan, light), plan.origin, rule.trim, blocks, parts[1])
                add_points(moves, 0.0, rule, band, blocks, parts[1])
                d_real, d_imag = parts[1, 0, 1:], parts[1, 1, 1:]
                value, out = vis2[item, 0, column:], vis2[item, k, column:]
                norm, large = np.reciprocal(parts[0, 0, 0]), 0
                for point in range(points):
                    half = real[point] * d_real[point] + imag[point] * d_imag[point]
                    half = (half - value[point] * parts[1, 0, 0]) * norm
                    out[point] = half + half
                    large += abs(half) > noise
                if not large:
                    out[:points] = 0
