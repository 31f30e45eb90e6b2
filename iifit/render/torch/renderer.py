"""The Renderer's job on a torch device, for large batches."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from iifit.errors import warn_input
from iifit.physics.lens import OUTER_KAPPA
from iifit.progress import current_watcher
from iifit.render.kernel.entry import Setup
from iifit.render.renderer import MAG_PER_LN, Rendered, Renderer
from iifit.render.rules import RULES, Rule
from iifit.render.torch.devices import working_type
from iifit.render.torch.path import Constants, Rendering, TorchPath
from iifit.targets.system import System

TIGHTEST = RULES["precise"].tolerance  # that the torch path's fixed rounds can reach


CHUNK_BYTES = 1 << 29  # of the largest temporary among a chunk's derivatives; a few live at once
REMINDER = 10  # the share is given again once there have been so many times more rows


@dataclass
class Tally:
    """How many rows were asked for, and how many of those the CPU had to draw."""

    rows: int = 0
    redone: int = 0
    reported: int = 0

    def add(self, rows: int, redone: int) -> None:
        self.rows += rows
        self.redone += redone
        if redone and self.rows > REMINDER * self.reported:
            self.reported = self.rows
            warn_input(
                f"the CPU drew {self.redone} of the {self.rows} configurations so far "
                f"({self.redone / self.rows:.1%}), which the device could not"
            )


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
        working_type(rule.single, device)  # which refuses what the device lacks, before any work
        self.tally = Tally()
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
            self.tally.add(len(rows), len(rows))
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
        missing = np.isnan(log_flux).any((1, 2))
        self.tally.add(len(rows), int(missing.sum()))
        if missing.any():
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
        dtype = working_type(rule.single, self.device)
        constants = path.constants(dtype, self.device)
        sent = torch.tensor(rows, dtype=dtype, device=self.device).flatten(0, 1)
        if columns:
            found = values_and_slopes(path, constants, sent, columns)
        else:
            found = [value[None] for value in path(sent, constants)]
        return [part.unflatten(1, rows.shape[:2]).transpose(0, 1).cpu().numpy() for part in found]


def values_and_slopes(
    path: TorchPath, constants: Constants, rows: Tensor, columns: Sequence[int]
) -> list[Tensor]:
    """The parts of a `Rendering`, each (1 + columns, images, ...), in chunks of bounded size."""

    def render(some: Tensor) -> Rendering:
        return path(some, constants, gradient=True)

    def along(direction: Tensor, some: Tensor) -> tuple:
        return torch.func.jvp(render, (some,), (direction.expand_as(some),))

    at_once = min(max(CHUNK_BYTES // path.slope_bytes(rows, 1), 1), len(columns))
    images = len(rows)
    while images > 1 and at_once * path.slope_bytes(rows, images) > CHUNK_BYTES:
        images //= 2
    directions = torch.eye(rows.shape[1], dtype=rows.dtype, device=rows.device)[list(columns)]
    by_images = []
    for some in rows.split(images):
        by_directions = []
        for chunk in directions.split(at_once):
            values, slopes = torch.vmap(along, (0, None))(chunk, some)
            by_directions.append(slopes)
        first = [value[:1] for value in values]
        by_images.append([torch.cat(parts) for parts in zip(first, *by_directions, strict=True)])
    return [torch.cat(parts, 1) for parts in zip(*by_images, strict=True)]
