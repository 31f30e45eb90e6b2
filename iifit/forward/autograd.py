"""The CPU kernel and its own derivatives, as functions that torch can differentiate and vmap."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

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

    def _chunks(self, params: NDArray, channels: int) -> list[tuple[slice, NDArray]]:
        check_values(params)
        step = max(1, VALUES_AT_ONCE // (channels * (self.renderer.points + 64)))
        rows = rows_of(self.renderer.system, self.wavelength, params)[:, None]
        return [(slice(i, i + step), rows[i : i + step]) for i in range(0, len(params), step)]

    def values(self, params: NDArray) -> list[NDArray]:
        """vis2 (n, points), delta_mag (n,) and centroid (n, 2)."""
        chunks = self._chunks(params, 1)
        if len(chunks) == 1:  # the common case needs no copy
            return [
                part.astype(params.dtype, copy=False)
                for part in _one_exposure(self.renderer(chunks[0][1]))
            ]
        outputs = [
            np.empty((len(params), *shape), params.dtype)
            for shape in ([self.renderer.points], [], [2])
        ]
        for chunk, rows in chunks:
            for output, part in zip(outputs, _one_exposure(self.renderer(rows)), strict=True):
                output[chunk] = part
        return outputs

    def product(self, params: NDArray, vectors: list[NDArray]) -> list[NDArray]:
        """The Jacobian times one tangent (k, n, 1 + 3N), or cotangents (k, n, ...) times it."""
        rule = self.renderer.rule.for_gradients()
        forward = len(vectors) == 1
        columns = np.array(param_columns(params.shape[1]))
        wanted = vectors[0].any((0, 1)) if forward else np.ones(len(columns), bool)
        shapes = ([self.renderer.points], [], [2]) if forward else ([len(columns)],)
        outputs = [np.zeros((*vectors[0].shape[:2], *shape), params.dtype) for shape in shapes]
        for chunk, rows in self._chunks(params, 1 + wanted.sum()):
            slopes = self.renderer.linearise(rows, columns[wanted].tolist(), rule)[1]
            for index, slope in enumerate(_one_exposure(slopes)):
                slope = slope if slope.ndim == 3 else slope[..., None]
                vector = vectors[0 if forward else index][:, chunk].swapaxes(0, 1)
                if forward:
                    found = (vector[..., wanted] @ slope).swapaxes(0, 1)
                    outputs[index][:, chunk] = found.reshape(outputs[index][:, chunk].shape)
                else:
                    vector = vector if vector.ndim == 3 else vector[..., None]
                    outputs[0][:, chunk] += (vector @ slope.swapaxes(1, 2)).swapaxes(0, 1)
        return outputs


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
        (gradient,) = _Product.apply(ctx.kernel, *ctx.saved_tensors, *(c[None] for c in cotangents))
        return None, gradient[0]

    @staticmethod
    def jvp(ctx: Any, _: None, tangent: Tensor) -> tuple[Tensor, ...]:
        return tuple(
            part[0] for part in _Product.apply(ctx.kernel, *ctx.saved_tensors, tangent[None])
        )

    @staticmethod
    def vmap(info: Any, dims: tuple[None, int], kernel: KernelModel, params: Tensor) -> Any:
        stacked = params.movedim(dims[1], 0)
        found = Observe.apply(kernel, stacked.flatten(0, 1))
        return tuple(part.unflatten(0, stacked.shape[:2]) for part in found), (0, 0, 0)


class _Product(torch.autograd.Function):
    """`KernelModel.product`. Its own derivatives are refused, where torch would give zeros."""

    @staticmethod
    def forward(kernel: KernelModel, params: Tensor, *vectors: Tensor) -> tuple[Tensor, ...]:
        arrays = [vector.detach().numpy() for vector in vectors]
        return tuple(map(torch.from_numpy, kernel.product(params.detach().numpy(), arrays)))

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
    def vmap(info: Any, dims: tuple[int | None, ...], kernel: KernelModel, *tensors: Tensor) -> Any:
        params, *vectors = (
            tensor.expand(info.batch_size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)
            for tensor, dim in zip(tensors, dims[1:], strict=True)
        )
        if dims[1] is None:  # many vectors share one Jacobian
            found = _Product.apply(kernel, params[0], *(v.flatten(0, 1) for v in vectors))
            return tuple(p.unflatten(0, vectors[0].shape[:2]) for p in found), (0,) * len(found)
        merged = (vector.movedim(0, 1).flatten(1, 2) for vector in vectors)
        found = _Product.apply(kernel, params.flatten(0, 1), *merged)
        return tuple(p.unflatten(1, params.shape[:2]) for p in found), (1,) * len(found)
