"""The Renderer's job on a torch device, for large batches."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from iifit.errors import InputError
from iifit.physics.lens import OUTER_KAPPA
from iifit.progress import current_watcher
from iifit.render.kernel.entry import Setup
from iifit.render.renderer import MAG_PER_LN, Rendered, Renderer
from iifit.render.rules import RULES, Rule
from iifit.render.torch.path import Rendering, TorchPath
from iifit.targets.system import System

TIGHTEST = RULES["precise"].tolerance  # that the torch path's fixed rounds can reach


class DeviceRenderer(Renderer):
    """Sends each batch to the device and reads it back. The kernel redoes what it cannot draw."""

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
            raise InputError("this needs the precise model, whose float64 mps lacks; use cpu")
        # Exposures that share their uv points and their wavelength go together.
        kinds = self.samplings.layout[:, 0] * len(self.setup.tables) + self.setup.table_of
        self.groups = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]

    def _run(
        self,
        rows: NDArray,
        columns: Sequence[int],
        rule: Rule,
        faintest: float,
        strict: bool,
        setup: Setup,
    ) -> tuple[Rendered, Rendered]:
        if setup.focus or rule.tolerance < TIGHTEST or not len(rows):
            return super()._run(rows, columns, rule, faintest, strict, setup)
        shape = (len(rows), 1 + len(columns))
        vis2: NDArray = np.empty((*shape, self.points), rule.dtype)
        log_flux = np.empty((*shape, rows.shape[1]))
        centroid = np.empty((*shape, rows.shape[1], 2))
        for group in self.groups:
            found = self._group(rows[:, group], group[0], columns, rule, setup)
            points = self.samplings.layout[group, 2, None] + np.arange(found[0].shape[-1])
            vis2[..., points.ravel()] = found[0].reshape(*shape, points.size)
            log_flux[..., group] = found[1]
            centroid[:, :, group] = found[2]
            current_watcher()(len(rows) * len(group))

        log_flux[:, 0] -= self.reference
        parts = vis2, MAG_PER_LN * log_flux, centroid @ self.axes
        image = Rendered(*(part[:, 0] for part in parts))
        slopes = Rendered(*(part[:, 1:] for part in parts))
        if (missing := np.isnan(log_flux).any((1, 2))).any():
            redone = super()._run(rows[missing], columns, rule, faintest, strict, setup)
            for part, own in zip((*image, *slopes), (*redone[0], *redone[1]), strict=True):
                part[missing] = own
        return image, slopes

    def _group(
        self, rows: NDArray, exposure: int, columns: Sequence[int], rule: Rule, setup: Setup
    ) -> list[NDArray]:
        """vis2, ln flux and the centroid, each (batch, 1 + columns, exposures, ...)."""
        table = setup.tables[setup.table_of[exposure]]
        has_edge = bool(rows[..., OUTER_KAPPA].any())
        path = TorchPath(setup.frame, self.uv[exposure], table, rule, has_edge=has_edge)
        constants = path.constants(self.dtype, self.device)
        sent = torch.tensor(rows, dtype=self.dtype, device=self.device).flatten(0, 1)

        def render(rows: Tensor) -> Rendering:
            return path(rows, constants, gradient=bool(columns))

        def along(direction: Tensor) -> tuple:
            return torch.func.jvp(render, (sent,), (direction.expand_as(sent),))

        if columns:
            directions = torch.eye(sent.shape[1], dtype=self.dtype, device=self.device)[
                list(columns)
            ]
            values, slopes = torch.vmap(along)(directions)
            found = [
                torch.cat([value[:1], slope]) for value, slope in zip(values, slopes, strict=True)
            ]
        else:
            found = [value[None] for value in render(sent)]
        return [part.unflatten(1, rows.shape[:2]).transpose(0, 1).cpu().numpy() for part in found]
