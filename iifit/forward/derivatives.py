"""Precise Jacobians of every observable of one image, by autograd."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from iifit.errors import InputError
from iifit.forward.kernel.entry import choose_cells, transform_each
from iifit.forward.kernel.sampling import BLOCK
from iifit.forward.renderer import MAG_PER_LN, TOO_LARGE, Renderer
from iifit.forward.torch_path import unpack
from iifit.physics.lens import FIRST_LENS, image_brightness

ROUNDING = 1e-12  # a derivative this far below the sum of its terms' sizes has cancelled exactly
CELLS_PER_PASS = 256  # small enough to stay in cache, and for torch not to start its own threads


class Linearised(NamedTuple):
    """Observables, and their derivatives along the last axis."""

    vis2: NDArray  # (points,)
    delta_mag: float
    centroid: NDArray  # (2,), µas
    d_vis2: NDArray  # (points, columns)
    d_mag: NDArray  # (columns,)
    d_centroid: NDArray  # (2, columns)


def linearise(
    renderer: Renderer, exposure: int, row: NDArray, columns: Sequence[int], tolerance: float
) -> Linearised:
    """Differentiate one exposure of a precise renderer with respect to some columns of a row."""
    rule, frame = renderer.rule._replace(tolerance=tolerance), renderer.system.frame
    band = tuple(renderer.samplings.bands[exposure].tolist())
    guide = row.copy()
    # A lens of no mass still has a derivative, which needs small cells about it.
    guide[FIRST_LENS::3] = np.maximum(guide[FIRST_LENS::3], 1e-12)
    cells, offset = choose_cells(guide, frame, rule, renderer.nodes, band)
    if not len(cells):
        raise InputError(TOO_LARGE)
    xy = cells.T[:2, :, None] + cells.T[2:, :, None] * renderer.nodes[:2, None]
    area = (cells[:, 2] * cells[:, 3])[:, None] * renderer.nodes[2]
    light = np.empty((1 + len(columns), *area.shape))
    for start in range(0, len(cells), CELLS_PER_PASS):
        part = slice(start, start + CELLS_PER_PASS)
        _node_derivatives(renderer, row, columns, offset, xy[:, part], area[part], light[:, part])
    light = light.reshape(len(light), -1)

    first, points, _ = renderer.samplings.layout[exposure]
    blocks = renderer.samplings.blocks[first : first + points // BLOCK + 1]
    parts = np.empty((len(light), 2, len(blocks) * BLOCK))
    if not transform_each(cells, light, rule, renderer.nodes, renderer.window, band, blocks, parts):
        raise InputError(TOO_LARGE)
    sums = light.sum(1)
    d_log_flux = sums[1:] / sums[0]
    visibility = parts[:, :, 1 : points + 1] / sums[0]
    vis2 = (visibility[0] ** 2).sum(0)
    d_vis2 = 2 * ((visibility[1:] * visibility[0]).sum(1) - np.outer(d_log_flux, vis2))
    moments = np.einsum("cn,an->ca", light, xy.reshape(2, -1)) @ renderer.axes / sums[0]
    d_centroid = moments[1:] - np.outer(d_log_flux, moments[0])

    noise = ROUNDING * np.abs(light[1:]).sum(1) / sums[0]
    d_vis2[np.abs(d_vis2).max(1, initial=0) < noise] = 0
    d_log_flux[np.abs(d_log_flux) < noise] = 0
    delta_mag = MAG_PER_LN * (np.log(sums[0]) - offset - renderer.reference[exposure])
    return Linearised(vis2, delta_mag, moments[0], d_vis2.T, MAG_PER_LN * d_log_flux, d_centroid.T)


def _node_derivatives(
    renderer: Renderer,
    row: NDArray,
    columns: Sequence[int],
    offset: float,
    xy: NDArray,
    area: NDArray,
    out: NDArray,
) -> None:
    """Write each node's flux and its derivatives to `out`.

    Every node gets its own copy of the parameters, so one backward pass gives the whole Jacobian.
    """
    with torch.inference_mode(False), torch.enable_grad():
        values = list(torch.tensor(row))
        for column in columns:
            values[column] = values[column].expand(area.shape).requires_grad_()
        scene, lenses = unpack(values, renderer.system.frame)
        x, y = torch.from_numpy(xy)
        brightness = image_brightness(scene, lenses, torch.tensor(offset, dtype=x.dtype), x, y)
        free = [values[column] for column in columns]
        gradients = torch.autograd.grad(brightness, free, torch.from_numpy(area)) if free else ()
    out[0] = brightness.detach().numpy() * area
    for index, gradient in enumerate(gradients, start=1):
        out[index] = gradient.numpy()
