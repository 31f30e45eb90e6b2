"""The public forward model."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from iifit.errors import InputError
from iifit.forward.devices import is_plain, needs_gradient, peek, require_available, resolve_device
from iifit.forward.renderer import MAG_PER_LN, TOO_LARGE, Renderer, base_row
from iifit.forward.rules import rule_for
from iifit.forward.torch_path import DEVICE_CELLS, TorchPath
from iifit.forward.validity import check_values, check_width, checked_uv
from iifit.physics.system import System


class Observables(NamedTuple):
    vis2: Tensor  # (..., points)
    delta_mag: Tensor  # (...), relative to the system's reference flux
    centroid: Tensor  # (..., 2), µas


class ForwardModel:
    """Squared visibilities, magnitude and centroid of a microlensed image.

    Args:
        system: the macro lens and the disk.
        uv: spatial frequencies, (points, 2), in rad/µas; u is east and v north.
        wavelength: in nm.
        accuracy: "fast" or "precise". Both refine until their error estimate is met.
        device: a torch device or "auto". By default, that of the parameters of each call.
        max_cells: cells per image on an accelerator, where shapes are fixed so that nothing is
            read back. An image that needs more comes out as NaN. The CPU adds cells as needed.
    """

    def __init__(
        self,
        system: System,
        uv: ArrayLike | Tensor,
        wavelength: float = 570.0,
        accuracy: str = "fast",
        *,
        device: str | torch.device | None = None,
        max_cells: int | None = None,
    ) -> None:
        if not (math.isfinite(wavelength) and wavelength > 0):
            raise InputError(f"wavelength must be positive, not {wavelength}")
        self.system, self.wavelength, self.accuracy = system, float(wavelength), accuracy
        self.uv = checked_uv(uv.tolist() if isinstance(uv, Tensor) else uv)
        self.device = None if device is None else resolve_device(device)
        if self.device is not None:
            require_available(self.device)
        self.renderer = Renderer(system, [(self.wavelength, self.uv)], rule_for(accuracy))
        self._max_cells = max_cells or DEVICE_CELLS[self.renderer.rule.order]
        self._base = base_row(system, self.wavelength)[1:]
        self._paths: dict[Any, tuple[TorchPath, Tensor, Tensor]] = {}

    def __call__(self, params: ArrayLike | Tensor) -> Observables:
        """Evaluate (..., 1 + 3N): theta_src (µas), then mass (M☉), x, y (µas) for each lens.

        Results have the floating-point type of `params`. A mass of 0 is no lens.
        """
        if not isinstance(params, Tensor):
            params = torch.from_numpy(np.array(params, dtype=float))
        if not params.is_floating_point():
            params = params.double()
        if self.device is not None:
            single = self.device.type == "mps"
            params = params.to(self.device, torch.float32 if single else params.dtype)
        check_width(params.shape)
        flat, batch = params.reshape(-1, params.shape[-1]), params.shape[:-1]
        plain = is_plain(flat)
        if plain:
            check_values(flat.detach().numpy())
        use_kernel = plain and not (len(flat) and needs_gradient(flat))
        vis2, delta_mag, centroid = self._by_kernel(flat) if use_kernel else self._by_torch(flat)
        return Observables(
            vis2.reshape(*batch, len(self.uv)),
            delta_mag.reshape(batch),
            centroid.reshape(*batch, 2),
        )

    def rows(self, params: NDArray) -> NDArray:
        """Parameters (n, 1 + 3N) as the rows that the renderers take."""
        return np.hstack([params[:, :1], np.tile(self._base, (len(params), 1)), params[:, 1:]])

    def _by_kernel(self, params: Tensor) -> Observables:
        values = params.detach().numpy()
        outputs = [
            np.empty((len(values), *shape), values.dtype) for shape in ([len(self.uv)], [], [2])
        ]
        step = max(1, (1 << 22) // (len(self.uv) + 64))
        for start in range(0, len(values), step):
            chunk = slice(start, start + step)
            vis2, delta_mag, centroid = self.renderer(self.rows(values[chunk])[:, None])
            if step >= len(values) and vis2.dtype == values.dtype:
                outputs[0] = vis2  # the common case needs no copy
            else:
                outputs[0][chunk] = vis2
            outputs[1][chunk], outputs[2][chunk] = delta_mag[:, 0], centroid[:, 0]
        return Observables(*map(torch.from_numpy, outputs))

    def _by_torch(self, params: Tensor) -> Observables:
        double = self.accuracy == "precise" or params.dtype == torch.float64
        if double and params.device.type == "mps":
            raise InputError("accuracy 'precise' needs float64, which mps lacks; use cpu")
        work = params.to(torch.float64 if double else torch.float32)
        path, base, axes = self._path(work)
        vis2, log_flux, centroid = path(
            torch.cat([work[:, :1], base.expand(len(work), -1), work[:, 1:]], -1)
        )
        if peek(log_flux.detach().isnan().sum()):
            raise InputError(TOO_LARGE)
        delta_mag = MAG_PER_LN * (log_flux - float(self.renderer.reference[0]))
        return Observables(*(part.to(params.dtype) for part in (vis2, delta_mag, centroid @ axes)))

    def _path(self, like: Tensor) -> tuple[TorchPath, Tensor, Tensor]:
        """The constants for one device and type, which are sent there once."""
        device, dtype, renderer = like.device, like.dtype, self.renderer
        key = (device, dtype, type(like), torch.is_inference_mode_enabled())
        if key in self._paths:
            return self._paths[key]
        path = TorchPath(
            self.system.frame, renderer.uv[0], renderer.rule, self._max_cells, device, dtype
        )
        base = torch.tensor(self._base, dtype=dtype, device=device)
        constants = path, base, torch.tensor(renderer.axes.tolist(), dtype=dtype, device=device)
        if device.type != "cpu":  # tensors made inside a torch.func transform must not outlive it
            self._paths[key] = constants
        return constants
