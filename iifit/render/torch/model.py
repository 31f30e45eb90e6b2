"""`ForwardModel`: the observables as tensors, with derivatives from the kernel or from torch."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from iifit.errors import InputError
from iifit.given import in_nanometres, in_unit, require_constant
from iifit.physics.lens import FIRST_FIELD, FIRST_LENS
from iifit.render.extended import Diluter
from iifit.render.renderer import (
    MAG_PER_LN,
    Rendered,
    Renderer,
    base_row,
    check_values,
    check_width,
    checked_uv,
    param_columns,
    rows_of,
)
from iifit.render.rules import rule_for
from iifit.render.torch.devices import (
    constant_when_compiled,
    is_host,
    is_linearising,
    is_plain,
    is_traced,
    is_transformed,
    needs_gradient,
    resolve_device,
    working_type,
)
from iifit.render.torch.path import Constants, TorchPath, constant
from iifit.targets.system import System

VALUES_AT_ONCE = 1 << 22
NO_SECOND = (
    "iifit's compiled model has first derivatives only; for a curvature use iifit.fisher_matrix, "
    "or difference the gradient"
)


class KernelModel:
    """One exposure's observables, in numpy, for parameters (n, 1 + 3N)."""

    def __init__(self, renderer: Renderer, wavelength: float) -> None:
        self.renderer = renderer
        self.wavelength = wavelength

    def at_once(self, channels: int) -> int:
        """How many images to hold, with so many sets of outputs for each."""
        return max(1, VALUES_AT_ONCE // (channels * (self.renderer.points + 64)))

    def _rows(self, params: NDArray) -> NDArray:
        check_values(params)
        return rows_of(self.renderer.system, self.wavelength, params)[:, None]

    def values(self, params: NDArray) -> list[NDArray]:
        """vis2 (n, points), delta_mag (n,) and centroid (n, 2)."""
        rows = self._rows(params)
        step = self.at_once(1)
        if 0 < len(rows) <= step:  # the common case needs no copy
            return [
                part.astype(params.dtype, copy=False) for part in _one_exposure(self.renderer(rows))
            ]
        outputs = [
            np.empty((len(params), *shape), params.dtype)
            for shape in ([self.renderer.points], [], [2])
        ]
        for start in range(0, len(rows), step):
            found = _one_exposure(self.renderer(rows[start : start + step]))
            for output, part in zip(outputs, found, strict=True):
                output[start : start + step] = part
        return outputs

    def slopes(self, params: NDArray, wanted: list[int]) -> list[NDArray]:
        """The slopes of each observable in some parameters, (n, wanted, its own size)."""
        columns = np.array(param_columns(params.shape[1]))[wanted].tolist()
        rule = self.renderer.rule.for_gradients()
        vis2, delta_mag, centroid = _one_exposure(
            self.renderer.linearise(self._rows(params), columns, rule)[1]
        )
        parts = vis2, delta_mag[..., None], centroid
        return [np.ascontiguousarray(part, params.dtype) for part in parts]


def _one_exposure(images: Rendered) -> tuple[NDArray, NDArray, NDArray]:
    return images.vis2, images.delta_mag[..., 0], images.centroid[..., 0, :]


def _as_one_batch(function: Any, stacked: Tensor) -> Any:
    """The rule of vmap: three outputs, each with the mapped axis first."""
    found = function(stacked.flatten(0, 1))
    return tuple(part.unflatten(0, stacked.shape[:2]) for part in found), (0, 0, 0)


class Observe(torch.autograd.Function):
    """The observables of parameters (n, 1 + 3N)."""

    @staticmethod
    def forward(kernel: KernelModel, params: Tensor) -> tuple[Tensor, ...]:
        return tuple(
            map(torch.from_numpy, map(np.ascontiguousarray, kernel.values(params.detach().numpy())))
        )

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[KernelModel, Tensor], output: Any) -> None:
        ctx.kernel, params = inputs
        ctx.save_for_backward(params)
        ctx.save_for_forward(params)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[None, Tensor]:
        # The products are torch's own, so that any transform may act on the cotangents.
        (params,) = ctx.saved_tensors
        wanted = list(range(params.shape[1]))
        step = ctx.kernel.at_once(1 + len(wanted))
        vis2, delta_mag, centroid = cotangents
        gradients = []
        for start in range(0, max(len(params), 1), step):
            some = slice(start, start + step)
            slopes = _Slopes.apply(ctx.kernel, wanted, params[some])
            vectors = vis2[some, :, None], delta_mag[some, None, None], centroid[some, :, None]
            gradients.append(torch.stack(list(map(torch.matmul, slopes, vectors))).sum(0))
        return None, torch.cat(gradients)[..., 0]

    @staticmethod
    def jvp(ctx: Any, _: None, tangent: Tensor) -> tuple[Tensor, ...]:
        (params,) = ctx.saved_tensors
        wanted = list(range(params.shape[1]))
        if is_plain(tangent) and tangent.any():  # so that only its own columns are computed
            wanted = tangent.any(0).nonzero()[:, 0].tolist()
            tangent = tangent[:, wanted]
        step = ctx.kernel.at_once(1 + len(wanted))
        parts = []
        for start in range(0, max(len(params), 1), step):
            slopes = _Slopes.apply(ctx.kernel, wanted, params[start : start + step])
            parts.append([tangent[start : start + step].unsqueeze(1) @ slope for slope in slopes])
        vis2, delta_mag, centroid = (
            torch.cat(part).squeeze(1) for part in zip(*parts, strict=True)
        )
        return vis2, delta_mag.squeeze(1), centroid

    @staticmethod
    def vmap(info: Any, dims: tuple[None, int], kernel: KernelModel, params: Tensor) -> Any:
        return _as_one_batch(partial(Observe.apply, kernel), params.movedim(dims[1], 0))


class _Slopes(torch.autograd.Function):
    """`KernelModel.slopes`. Their own derivatives are refused, where torch would give zeros."""

    @staticmethod
    def forward(kernel: KernelModel, wanted: list[int], params: Tensor) -> tuple[Tensor, ...]:
        return tuple(map(torch.from_numpy, kernel.slopes(params.detach().numpy(), wanted)))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> Any:
        raise NotImplementedError(NO_SECOND)

    @staticmethod
    def jvp(ctx: Any, *_: Tensor) -> Any:
        raise NotImplementedError(NO_SECOND)

    @staticmethod
    def vmap(info: Any, dims: tuple, kernel: KernelModel, wanted: list[int], params: Tensor) -> Any:
        return _as_one_batch(partial(_Slopes.apply, kernel, wanted), params.movedim(dims[2], 0))


NO_LINEARISING = "torch.func.linearize cannot record iifit's model; use torch.func.jvp or jacfwd"


class Observables(NamedTuple):
    vis2: Tensor  # (..., points)
    delta_mag: Tensor  # (...), relative to the system's reference flux
    centroid: Tensor  # (..., 2), µas


class ForwardModel:
    """Squared visibilities, magnitude and centroid of a microlensed image, as tensors.

    On the CPU, values and first derivatives come from the compiled kernel, and second derivatives
    are refused. On any other device, and under `torch.compile`, the model is plain torch.
    Derivatives are in the parameters of a call alone; for the macro model, use `fisher_matrix`.

    Args:
        system: the smooth macro lens and the source. Stars add to its convergence.
        uv: spatial frequencies, (points, 2), in rad/µas; u is east and v north.
        wavelength: in nm. Default 570.
        accuracy: "fast" (the default) or "precise". Both refine until their error estimate is met.
        device: a torch device or "auto". By default, that of the parameters of each call.
        max_cells: the torch model's cells for each image, which a batch pools. By default, images
            that find no room are drawn again in a larger pool. With this, a call never waits for
            the device, and the most intricate images are NaN if the pool is full.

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
        wavelength = in_nanometres(wavelength)
        if not (math.isfinite(wavelength) and wavelength > 0):
            raise InputError(f"wavelength must be positive, not {wavelength}")
        self.system = system
        self.wavelength = float(wavelength)
        self.accuracy = accuracy
        require_constant(uv, "uv")
        self.uv = checked_uv(uv.tolist() if isinstance(uv, Tensor) else uv)
        self.device = None if device is None else resolve_device(device)
        self.renderer = Renderer(system, [(self.wavelength, self.uv)], rule_for(accuracy))
        is_accelerated = self.device is not None and self.device.type != "cpu"
        single = is_accelerated and self.renderer.rule.single
        self._plain_type = torch.float32 if single else torch.float64
        self._kernel = KernelModel(self.renderer, self.wavelength)
        table = system.source.table(self.wavelength)
        self._path = TorchPath(
            system.frame, self.renderer.uv[0], table, self.renderer.rule, max_cells
        )
        self._reference = float(self.renderer.reference[0])
        self._diluter = Diluter(system, self.wavelength)
        self._sent: dict[tuple, tuple[Tensor, ...]] = {}

    def __call__(self, params: ArrayLike | Tensor) -> Observables:
        """Evaluate the model. Results have the floating-point type of a tensor of `params`.

        Lists and arrays give float64, or float32 on a GPU with the "fast" rule. A row that is not
        finite, or has a negative mass or size, is refused on the CPU, and is NaN on a GPU.

        Args:
            params: (..., 1 + 3N): theta_src (µas), then mass (M☉), x and y (µas) for each of up to
                100,000 stars. A mass of 0 is no star.

        Returns:
            `vis2` (..., points), `delta_mag` (...) and `centroid` (..., 2) in µas.
        """
        if not isinstance(params, Tensor):
            params = torch.from_numpy(np.array(_in_units(params), dtype=float)).to(self._plain_type)
        if not params.is_floating_point():
            params = params.to(self._plain_type)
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
        disk: Any = Observe.apply(self._kernel, flat) if on_kernel else self._by_torch(flat)
        vis2, delta_mag, centroid = disk
        found: Any = self._diluter.image(Rendered(vis2, delta_mag[:, None], centroid))
        shapes = (*batch, vis2.shape[1]), batch, (*batch, 2)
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
        single = self._path.rule.single and params.dtype != torch.float64
        work = params.to(working_type(single, params.device))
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

    @constant_when_compiled
    def _send(self, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, ...]:
        base = constant(np.array(base_row(self.system, self.wavelength)[1:]), dtype, device)
        axes = constant(self.renderer.axes, dtype, device)
        return base, axes, *self._path.constants(dtype, device)


def _in_units(params: ArrayLike) -> ArrayLike:
    """One row may mix astropy quantities with plain numbers."""
    if not isinstance(params, list | tuple) or not any(hasattr(p, "unit") for p in params):
        return in_unit(params, "", "params")
    return [in_unit(p, "solMass" if i % 3 == 1 else "uas", "params") for i, p in enumerate(params)]
