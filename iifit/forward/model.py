"""The public forward model."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from iifit.errors import InputError
from iifit.forward.autograd import KernelModel, Observe
from iifit.forward.devices import (
    is_host,
    is_linearising,
    is_traced,
    is_transformed,
    needs_gradient,
    resolve_device,
)
from iifit.forward.renderer import MAG_PER_LN, Renderer, base_row, rows_of
from iifit.forward.rules import rule_for
from iifit.forward.tensors.path import Constants, TorchPath, constant
from iifit.forward.validity import check_width, checked_uv
from iifit.given import in_unit
from iifit.physics.lens import FIRST_FIELD, FIRST_LENS
from iifit.targets.system import System

NO_LINEARISING = "torch.func.linearize cannot record iifit's model; use torch.func.jvp or jacfwd"


class Observables(NamedTuple):
    vis2: Tensor  # (..., points)
    delta_mag: Tensor  # (...), relative to the system's reference flux
    centroid: Tensor  # (..., 2), µas


class ForwardModel:
    """Squared visibilities, magnitude and centroid of a microlensed image, as tensors.

    On the CPU, values and first derivatives come from the compiled kernel, and second derivatives
    are refused. On any other device, and under `torch.compile`, the model is plain torch with fixed
    shapes.

    Args:
        system: the smooth macro lens and the source. Stars add to its convergence.
        uv: spatial frequencies, (points, 2), in rad/µas; u is east and v north.
        wavelength: in nm. Default 570.
        accuracy: "fast" (the default) or "precise". Both refine until their error estimate is met.
        device: a torch device or "auto". By default, that of the parameters of each call.
        max_cells: the torch model's cells for each image, which a batch pools. By default there are
            380 for one star and more for many, with some spare. An image that finds no room comes
            out as NaN, so give a dense field about 20,000. The kernel adds cells as needed.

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
        table = system.source.table(self.wavelength)
        self._path = TorchPath(
            system.frame, self.renderer.uv[0], table, self.renderer.rule, max_cells
        )
        self._reference = float(self.renderer.reference[0])
        self._sent: dict[tuple, tuple[Tensor, ...]] = {}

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
        if is_linearising(flat):
            raise NotImplementedError(NO_LINEARISING)
        # A trace would take the kernel's results for constants.
        on_kernel = not is_traced() and is_host(flat)
        found = Observe.apply(self._kernel, flat) if on_kernel else self._by_torch(flat)
        shapes = (*batch, found[0].shape[1]), batch, (*batch, 2)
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

    def _by_torch(self, params: Tensor) -> Observables:
        double = not self._path.rule.single or params.dtype == torch.float64
        if double and params.device.type == "mps":
            raise InputError("accuracy 'precise' needs float64, which mps lacks; use cpu")
        work = params.to(torch.float64 if double else torch.float32)
        base, axes, *constants = self._constants(work)
        rows = torch.cat([work[:, :1], base.expand(len(work), -1), work[:, 1:]], -1)
        vis2, log_flux, centroid = self._path(rows, Constants(*constants), needs_gradient(params))
        delta_mag = MAG_PER_LN * (log_flux - self._reference)
        return Observables(*(part.to(params.dtype) for part in (vis2, delta_mag, centroid @ axes)))

    def _constants(self, like: Tensor) -> tuple[Tensor, ...]:
        """They are sent once to each device, unless they would belong to a trace or a transform."""
        if is_traced() or is_transformed():
            return self._send(like.dtype, like.device)
        key = (like.device, like.dtype, type(like), torch.is_inference_mode_enabled())
        if key not in self._sent:
            self._sent[key] = self._send(like.dtype, like.device)
        return self._sent[key]

    def _send(self, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, ...]:
        base = constant(np.array(base_row(self.system, self.wavelength)[1:]), dtype, device)
        axes = constant(self.renderer.axes, dtype, device)
        return base, axes, *self._path.constants(dtype, device)

    # What torch.compiler.assume_constant_result sets. Calling that would import the whole compiler.
    _send._dynamo_marked_constant = True  # type: ignore[attr-defined]


def _in_units(params: ArrayLike) -> ArrayLike:
    """One row may mix astropy quantities with plain numbers."""
    if not isinstance(params, list | tuple) or not any(hasattr(p, "unit") for p in params):
        return in_unit(params, "", "params")
    return [in_unit(p, "solMass" if i % 3 == 1 else "uas", "params") for i, p in enumerate(params)]
