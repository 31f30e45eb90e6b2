"""The Renderer's job on a torch device."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray

from iifit.errors import InputError
from iifit.forward.devices import require_available
from iifit.forward.renderer import MAG_PER_LN, Rendered, Renderer
from iifit.forward.rules import Rule
from iifit.forward.torch_path import DEVICE_CELLS, TorchPath
from iifit.physics.system import System


class DeviceRenderer(Renderer):
    """Sends each batch to the device and reads it back; the CPU redoes images too big for it."""

    def __init__(
        self,
        system: System,
        exposures: Sequence[tuple[float, NDArray]],
        rule: Rule,
        device: torch.device,
    ):
        super().__init__(system, exposures, rule)
        require_available(device)
        self.device, self.dtype = device, torch.float32 if rule.order == 4 else torch.float64
        if device.type == "mps" and self.dtype == torch.float64:
            raise InputError("these data need the precise model, whose float64 mps lacks; use cpu")
        first_blocks = self.samplings.layout[:, 0]
        self.groups = [np.flatnonzero(first_blocks == first) for first in np.unique(first_blocks)]
        cells = DEVICE_CELLS[rule.order]
        self.paths = [
            TorchPath(system.frame, self.uv[group[0]], rule, cells, device, self.dtype)
            for group in self.groups
        ]

    def __call__(self, rows: NDArray, anchors: NDArray | None = None) -> Rendered:
        if anchors is not None:
            return super().__call__(rows, anchors)
        sent = [
            torch.tensor(rows[:, group], dtype=self.dtype, device=self.device)
            for group in self.groups
        ]
        images = [path(part.flatten(0, 1)) for path, part in zip(self.paths, sent, strict=True)]
        vis2: NDArray = np.empty((len(rows), self.points), self.rule.dtype)
        log_flux, centroid = np.empty(rows.shape[:2]), np.empty((*rows.shape[:2], 2))
        for group, (group_vis2, group_flux, group_centroid) in zip(
            self.groups, images, strict=True
        ):
            columns = self.samplings.layout[group, 2, None] + np.arange(group_vis2.shape[1])
            vis2[:, columns.ravel()] = group_vis2.cpu().numpy().reshape(len(rows), columns.size)
            log_flux[:, group] = group_flux.cpu().numpy().reshape(len(rows), -1)
            centroid[:, group] = group_centroid.cpu().numpy().reshape(len(rows), -1, 2)
        result = Rendered(vis2, MAG_PER_LN * (log_flux - self.reference), centroid @ self.axes)
        if (missing := np.isnan(log_flux).any(1)).any():
            for part, redone in zip(result, super().__call__(rows[missing]), strict=True):
                part[missing] = redone
        return result
