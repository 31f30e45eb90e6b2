"""The differentiable forward model: brightness on fixed nodes, and their exact Fourier sum."""

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from iifit.forward.cells import GOOD_ENOUGH, first_allowance, make_gauge, shortfall
from iifit.forward.devices import is_plain, peek
from iifit.forward.kernel.sampling import band_of
from iifit.forward.rules import Rule
from iifit.forward.torch_cells import find_cells
from iifit.physics.lens import FIRST_LENS, Frame, Scene, image_brightness, make_scene, place_lens

DEVICE_CELLS = {4: 1024, 8: 4096}  # per image, by Gauss order, where shapes must be fixed
WORKING_SET = 1 << 22  # elements in the largest temporary tensor


def unpack(columns: Tensor | list[Tensor], frame: Frame) -> tuple[Scene, list[Tensor]]:
    count = (len(columns) - FIRST_LENS) // 3
    lenses = [part for index in range(count) for part in place_lens(columns, index, frame)]
    return make_scene(columns, frame), lenses


class TorchPath:
    """Renders rows of `physics.lens.COLUMNS` at shear-frame uv points, on one device."""

    def __init__(
        self,
        frame: Frame,
        uv: np.ndarray,
        rule: Rule,
        max_cells: int,
        device: torch.device,
        dtype: torch.dtype,
    ) -> None:
        self.frame, self.rule, self.max_cells = frame, rule, max_cells
        self.band = tuple(band_of(uv).tolist())
        nodes, weights = np.polynomial.legendre.leggauss(rule.order)
        self.uv, self.nodes, self.weights = (
            torch.tensor(values.tolist(), dtype=dtype, device=device)
            for values in (uv, nodes, np.outer(weights, weights))
        )
        self.uv = self.uv.reshape(-1, 2)

    def __call__(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """vis2 (batch, points), ln flux (batch,) and shear-frame centroid (batch, 2).

        A row that needs more than `max_cells` cells is NaN.
        """
        typical = 512 if rows.device.type == "cpu" else self.max_cells
        chunks = rows.split(max(1, WORKING_SET // (8 * typical * self.rule.order**2)))
        # Recomputing in the backward pass bounds its memory; torch.func cannot do that.
        recompute = rows.requires_grad and (rows.device.type != "cpu" or is_plain(rows))
        recompute = recompute and len(rows) > 4
        parts = [self._render(chunk, recompute) for chunk in chunks]
        vis2, log_flux, centroid = (torch.cat(part) for part in zip(*parts, strict=True))
        return vis2, log_flux, centroid

    def _render(self, rows: Tensor, recompute: bool) -> tuple[Tensor, Tensor, Tensor]:
        cells, used, whole, offset = self._choose_cells(rows.detach())

        def image(rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            light, x, y = self._shade(rows, cells, used, offset)
            flux = light.sum((1, 2, 3)) / whole * whole  # NaN where cells are missing
            light = light / flux[:, None, None, None]
            centroid = torch.stack([light.sum(3) * x, light.sum(2) * y], -1).sum((1, 2))
            step = max(1, WORKING_SET // x.numel())
            vis2 = torch.cat([run(_power, light, x, y, uv) for uv in self.uv.split(step)], -1)
            return vis2, flux.log() - offset[:, 0], centroid

        def run(function, *args):  # type: ignore[no-untyped-def]
            if not recompute:
                return function(*args)
            return checkpoint(function, *args, use_reentrant=False, preserve_rng_state=False)

        return run(image, rows)

    def _choose_cells(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        scene, lenses = unpack(rows.T[..., None], self.frame)
        gauge = make_gauge(scene, lenses, self.rule.tolerance)

        def search(allowed: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            return find_cells(scene, lenses, gauge, self.rule, allowed, self.band, self.max_cells)

        allowed = first_allowance(gauge, self.rule, self.band)
        cells, used, whole = search(allowed)
        flux = self._shade(rows, cells, used, gauge.offset)[0].sum((1, 2, 3))[:, None]
        factor = shortfall(flux, used.sum(-1, keepdim=True).to(flux.dtype), gauge, self.rule)
        again = factor <= GOOD_ENOUGH
        if peek(again.sum()) != 0:
            cells, used, whole = search(allowed * factor.where(again, 1.0))
        return cells, used, whole, gauge.offset

    def _shade(
        self, rows: Tensor, cells: Tensor, used: Tensor, offset: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Flux at each node (batch, cells, order, order), and x and y (batch, cells, order)."""
        x, y = cells[:2, ..., None] + cells[2:, ..., None] * self.nodes
        scene, lenses = unpack(rows.T[..., None, None, None], self.frame)
        brightness = image_brightness(
            scene, lenses, offset[..., None, None], x[..., :, None], y[..., None, :]
        )
        return brightness * (cells[2] * cells[3] * used)[..., None, None] * self.weights, x, y


def _power(light: Tensor, x: Tensor, y: Tensor, uv: Tensor) -> Tensor:
    """|Σ light exp(i(ux + vy))|², using that each cell's nodes form a product grid."""
    phase_x, phase_y = x[..., None] * uv[:, 0], y[..., None] * uv[:, 1]
    cos_x, sin_x = phase_x.cos(), phase_x.sin()
    cos_y, sin_y = light @ phase_y.cos(), light @ phase_y.sin()
    real = (cos_x * cos_y - sin_x * sin_y).sum((1, 2))
    imag = (sin_x * cos_y + cos_x * sin_y).sum((1, 2))
    return real**2 + imag**2
