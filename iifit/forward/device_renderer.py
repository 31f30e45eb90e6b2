"""The Renderer's job on a torch device."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray

from iifit.errors import InputError
from iifit.forward.renderer import MAG_PER_LN, Rendered, Renderer
from iifit.forward.rules import Rule
from iifit.forward.torch_path import TorchPath
from iifit.targets.system import System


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
        self.device = device
        self.dtype = torch.float32 if rule.single else torch.float64
        if device.type == "mps" and self.dtype == torch.float64:
            raise InputError("these data need the precise model, whose float64 mps lacks; use cpu")
        kinds = self.samplings.layout[:, 0] * len(self.setup.tables) + self.setup.table_of
        self.groups = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]
        like = torch.empty(0, dtype=self.dtype, device=device)
        tables = self.setup.tables[self.setup.table_of]
        self.paths = [
            TorchPath(system.frame, self.uv[group[0]], tables[group[0]], rule, None, like)
            for group in self.groups
        ]

    def __call__(self, rows: NDArray, strict: bool = True) -> Rendered:
        sent = [
            torch.tensor(rows[:, group], dtype=self.dtype, device=self.device)
            for group in self.groups
        ]
        images = [
            path(part.flatten(0, 1), fixed=True)
            for path, part in zip(self.paths, sent, strict=True)
        ]
        vis2: NDArray = np.empty((len(rows), self.points), self.rule.dtype)
        log_flux = np.empty(rows.shape[:2])
        centroid = np.empty((*rows.shape[:2], 2))
        for group, (group_vis2, group_flux, group_centroid) in zip(
            self.groups, images, strict=True
        ):
            columns = self.samplings.layout[group, 2, None] + np.arange(group_vis2.shape[1])
            vis2[:, columns.ravel()] = group_vis2.cpu().numpy().reshape(len(rows), columns.size)
            log_flux[:, group] = group_flux.cpu().numpy().reshape(len(rows), -1)
            centroid[:, group] = group_centroid.cpu().numpy().reshape(len(rows), -1, 2)
        result = Rendered(vis2, MAG_PER_LN * (log_flux - self.reference), centroid @ self.axes)
        if (missing := np.isnan(log_flux).any(1)).any():
            for part, redone in zip(result, super().__call__(rows[missing], strict), strict=True):
                part[missing] = redone
        return result
