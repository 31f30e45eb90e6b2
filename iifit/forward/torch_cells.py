"""The adaptive cells of a batch of configurations, in torch, on any device."""

import torch
from torch import Tensor

from iifit.forward.cells import MAX_CELLS, ROOT_SPLIT, Gauge, judge_cells
from iifit.forward.devices import peek
from iifit.forward.rules import Rule
from iifit.physics.lens import Scene

DEVICE_LEVELS = {4: 16, 8: 32}  # rounds of splitting, by Gauss order, where we may not look
HOST_LEVELS = 100


def find_cells(
    scene: Scene,
    lenses: list[Tensor],
    gauge: Gauge,
    rule: Rule,
    allowed: Tensor,
    band: tuple[float, float],
    max_cells: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """Cells (4, batch, n), which of them are in use (batch, n), and which rows are whole (batch,).

    All inputs are (batch, 1). On the host n is as large as it needs to be. On a device it is
    `max_cells`, so that no shape depends on a value, and a row that needs more is not whole.
    """
    slots = torch.arange(ROOT_SPLIT**2, device=allowed.device)
    half_x, half_y = gauge.half_x / ROOT_SPLIT, gauge.half_y / ROOT_SPLIT
    x = (2 * (slots // ROOT_SPLIT) + 1 - ROOT_SPLIT) * half_x
    y = (2 * (slots % ROOT_SPLIT) + 1 - ROOT_SPLIT) * half_y
    cells = torch.stack([x, y, half_x.expand_as(x), half_y.expand_as(x)])
    used = torch.ones_like(x, dtype=torch.bool)
    whole = used[:, 0]
    on_host = peek(allowed.sum()) is not None
    for _ in range(HOST_LEVELS if on_host else DEVICE_LEVELS[rule.order]):
        cell = x, y, half_x, half_y = cells[0], cells[1], cells[2], cells[3]
        keep, in_x, in_y = judge_cells(scene, lenses, gauge, rule, allowed, band, cell)
        keep = keep & used
        unfinished = (keep & (in_x | in_y)).any(-1)
        children = keep * (1 + in_x) * (1 + in_y)
        ends = children.cumsum(-1)
        count = ends[:, -1:]
        size = max(int(count.max()), 1) if on_host else max_cells
        if on_host and size > MAX_CELLS:
            return cells, used, torch.zeros_like(whole)
        whole = whole & (count[:, 0] <= size)

        slots = torch.arange(size, device=allowed.device) + torch.zeros_like(count)
        parent = torch.searchsorted(ends, slots, right=True).clamp(max=ends.shape[-1] - 1)
        child = slots - (ends - children).gather(-1, parent)
        dx, dy = (0.5 * half_x * in_x).gather(-1, parent), (0.5 * half_y * in_y).gather(-1, parent)
        sign_x, sign_y = 2 * (child % 2) - 1, 2 * ((child + child // 2) % 2) - 1
        shift = torch.stack([sign_x * dx, sign_y * dy, -dx, -dy])
        cells = cells.gather(-1, parent.expand(4, -1, -1)) + shift
        used = slots < count
        if on_host and not unfinished.any():
            break
    return cells, used, whole & ~unfinished
