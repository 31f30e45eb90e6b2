"""The public forward model."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from iifit.errors import InputError
from iifit.forward.autograd import KernelModel, Observe
from iifit.forward.devices import is_host, needs_gradient, resolve_device
from iifit.forward.renderer import MAG_PER_LN, Renderer, base_row, rows_of
from iifit.forward.rules import rule_for
from iifit.forward.torch_cells import constant
from iifit.forward.torch_path import TorchPath
from iifit.forward.validity import check_width, checked_uv
from iifit.given import in_unit
from iifit.physics.lens import FIRST_FIELD, FIRST_LENS
from iifit.targets.system import System


class Observables(NamedTuple):
    vis2: Tensor  # (..., points)
    delta_mag: Tensor  # (...), relative to the system's reference flux
    centroid: Tensor  # (..., 2), µas


class ForwardModel:
    """Squared visibilities, magnitude and centroid of a microlensed image, as tensors.

    On the CPU, values and first derivatives come from the compiled kernel, and second derivatives
    are refused. On any other device the model is plain torch with fixed shapes.

    Args:
        system: the smooth macro lens and the source. Stars add to its convergence.
        uv: spatial frequencies, (points, 2), in rad/µas; u is east and v north.
        wavelength: in nm. Default 570.
        accuracy: "fast" (the default) or "precise". Both refine until their error estimate is met.
        device: a torch device or "auto". By default, that of the parameters of each call.
        max_cells: cells per image on an accelerator, by default 2048 (4096 for "precise"). An
            image that needs more comes out as NaN. The CPU adds cells as needed.

    Example:
        >>> model = iifit.ForwardModel(iifit.System(), [[1.0, 2.0], [-3.0, 6.0]])
        >>> model([0.04, 0.4, 0.1, 2.06]).vis2.shape
        torch.Size([2])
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
        wavelength = in_unit(wavelength, "nm", "wavelength")
        if not (math.isfinite(wavelength) and wavelength > 0):
            raise InputError(f"wavelength must be positive, not {wavelength}")
        self.system = system
        self.wavelength = float(wavelength)
        self.accuracy = accuracy
        self.uv = checked_uv(uv.tolist() if isinstance(uv, Tensor) else uv)
        self.device = None if device is None else resolve_device(device)
        self.renderer = Renderer(system, [(self.wavelength, self.uv)], rule_for(accuracy))
        self._kernel = KernelModel(self.renderer, self.wavelength)
        self._max_cells = max_cells
        self._paths: dict[tuple, tuple[TorchPath, Tensor, Tensor]] = {}

    def __call__(self, params: ArrayLike | Tensor) -> Observables:
        """Evaluate the model. Results have the floating-point type of `params`.

        Args:
            params: (..., 1 + 3N): theta_src (µas), then mass (M☉), x and y (µas) for each of up to
                100,000 stars. A mass of 0 is no star.

        Returns:
            `vis2` (..., points), `delta_mag` (...) and `centroid` (..., 2) in µas.
        """
        if not isinstance(params, Tensor):
            params = torch.from_numpy(np.array(_in_units(params), dtype=float))
        if not params.is_floating_point():
            params = params.double()
        if self.device is not None:
            params = params.to(
                self.device, torch.float32 if self.device.type == "mps" else params.dtype
            )
        check_width(params.shape)
        flat = params.reshape(-1, params.shape[-1])
        batch = params.shape[:-1]
        found = Observe.apply(self._kernel, flat) if is_host(flat) else self._by_torch(flat)
        shapes = (*batch, len(self.uv)), batch, (*batch, 2)
        return Observables(
            *(part.reshape(shape) for part, shape in zip(found, shapes, strict=True))
        )

    def rows(self, params: NDArray) -> NDArray:
        """Parameters with the system's own values, one configuration to a row.

        Args:
            params: (n, 1 + 3N).

        Returns:
            (n, 8 + 3N), with the system's own columns filled in.
        """
        rows = rows_of(self.system, self.wavelength, params)
        return np.delete(rows, slice(FIRST_FIELD, FIRST_LENS), axis=1)

    def _by_torch(self, params: Tensor, fixed: bool = False) -> Observables:
        double = not self.renderer.rule.single or params.dtype == torch.float64
        if double and params.device.type == "mps":
            raise InputError("accuracy 'precise' needs float64, which mps lacks; use cpu")
        work = params.to(torch.float64 if double else torch.float32)
        path, base, axes = self._path(work)
        rows = torch.cat([work[:, :1], base.expand(len(work), -1), work[:, 1:]], -1)
        vis2, log_flux, centroid = path(rows, needs_gradient(params), fixed)
        delta_mag = MAG_PER_LN * (log_flux - float(self.renderer.reference[0]))
        return Observables(*(part.to(params.dtype) for part in (vis2, delta_mag, centroid @ axes)))

    def _path(self, like: Tensor) -> tuple[TorchPath, Tensor, Tensor]:
        """The constants for one device and type, which are sent there once."""
        key = (like.device, like.dtype, type(like), torch.is_inference_mode_enabled())
        if key in self._paths:
            return self._paths[key]
        renderer = self.renderer
        table = self.system.source.table(self.wavelength)
        path = TorchPath(
            self.system.frame, renderer.uv[0], table, renderer.rule, self._max_cells, like
        )
        base = constant(like, base_row(self.system, self.wavelength)[1:])
        found = path, base, constant(like, renderer.axes)
        if not torch._C._are_functorch_transforms_active():  # their tensors must not outlive them
            self._paths[key] = found
        return found


def _in_units(params: ArrayLike) -> ArrayLike:
    """One row may mix astropy quantities with plain numbers."""
    if not isinstance(params, list | tuple) or not any(hasattr(p, "unit") for p in params):
        return in_unit(params, "", "params")
    return [in_unit(p, "solMass" if i % 3 == 1 else "uas", "params") for i, p in enumerate(params)]
