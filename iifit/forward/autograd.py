"""The CPU kernel and its own derivatives, as functions that torch can differentiate and vmap."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from iifit.forward.devices import is_plain
from iifit.forward.renderer import Rendered, Renderer, param_columns, rows_of
from iifit.forward.validity import check_values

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
        """Of each observable in some parameters, (n, wanted, its own size)."""
        columns = np.array(param_columns(params.shape[1]))[wanted].tolist()
        rule = self.renderer.rule.for_gradients()
        vis2, delta_mag, centroid = _one_exposure(
            self.renderer.linearise(self._rows(params), columns, rule)[1]
        )
        parts = vis2, delta_mag[..., None], centroid
        return [np.ascontiguousarray(part, params.dtype) for part in parts]


def _one_exposure(images: Rendered) -> tuple[NDArray, NDArray, NDArray]:
    return images.vis2, images.delta_mag[..., 0], images.centroid[..., 0, :]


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
        stacked = params.movedim(dims[1], 0)
        found = Observe.apply(kernel, stacked.flatten(0, 1))
        return tuple(part.unflatten(0, stacked.shape[:2]) for part in found), (0, 0, 0)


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
        stacked = params.movedim(dims[2], 0)
        found = _Slopes.apply(kernel, wanted, stacked.flatten(0, 1))
        return tuple(part.unflatten(0, stacked.shape[:2]) for part in found), (0, 0, 0)
