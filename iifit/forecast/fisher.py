"""Fisher matrices of single epochs, refined until their errors stop changing."""

import warnings
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor
from tqdm import tqdm

from iifit.errors import ConvergenceWarning, InputError
from iifit.forecast.covariance import marginal_errors
from iifit.forward.derivatives import linearise
from iifit.forward.model import ForwardModel
from iifit.forward.renderer import Renderer
from iifit.forward.rules import RULES
from iifit.forward.threads import thread_map
from iifit.forward.validity import check_values, check_width
from iifit.physics.lens import FIRST_LENS

TOLERANCES = (1e-6, 1e-8, 1e-10, 1e-12, 1e-14)
AGREEMENT = 3e-3  # between the errors at two tolerances in a row; the finer one is returned

Extra = TypeVar("Extra")


def refine(compute: Callable[[float], tuple[NDArray, Extra]]) -> tuple[NDArray, Extra, bool]:
    """Tighten the quadrature until the Fisher matrices that `compute(tolerance)` gives settle.

    Quadrature error passes for information about a far lens, so no fixed rule can be trusted.
    Returns the matrices, what came with them, and whether they settled.
    """
    previous = None
    for tolerance in TOLERANCES:
        try:
            matrices, extra = compute(tolerance)
        except InputError:  # too many cells
            if previous is None:
                raise
            break
        errors = marginal_errors(matrices)
        if previous is not None and np.allclose(errors, previous, rtol=AGREEMENT, atol=0):
            return matrices, extra, True
        previous = errors
    warnings.warn(
        "a Fisher matrix did not converge: it is so nearly singular that its largest errors are "
        "lower limits",
        ConvergenceWarning,
        stacklevel=2,
    )
    return matrices, extra, False


class Information(NamedTuple):
    """What one epoch says about each of a batch of configurations with n = 1 + 3N parameters."""

    interferometry: NDArray  # (..., n, n)
    photometry: NDArray  # (..., n, n)
    vis2: NDArray  # (..., points)
    delta_mag: NDArray  # (...)
    centroid: NDArray  # (..., 2), µas
    centroid_jacobian: NDArray  # (..., 2, n)
    converged: NDArray  # (...)

    @property
    def total(self) -> NDArray:
        return self.interferometry + self.photometry


def _weights(errors: ArrayLike | None, size: int, name: str) -> NDArray:
    if errors is None:
        return np.zeros(size)
    values = np.asarray(errors.tolist() if isinstance(errors, Tensor) else errors, dtype=float)
    if values.size not in (1, size):
        raise InputError(f"{name} must be one number or {size}, not {values.size}")
    if not (values > 0).all():
        raise InputError(f"{name} must be positive")
    return np.broadcast_to(1 / values.ravel(), size)


def information(
    model: ForwardModel,
    params: ArrayLike,
    *,
    vis2_err: ArrayLike | None = None,
    mag_err: float | None = None,
    progress: bool = False,
) -> Information:
    """Converged Fisher matrices and centroid Jacobians for params (..., 1 + 3N).

    Leave out an error to leave out that kind of data. The model's own accuracy is not used.
    """
    if vis2_err is None and mag_err is None:
        raise InputError("give vis2_err, mag_err or both")
    values = np.asarray(params, dtype=float)
    check_width(values.shape)
    check_values(values)
    if not values.size:
        raise InputError("params is empty")
    vis2_weight = _weights(vis2_err, len(model.uv), "vis2_err")
    mag_weight = _weights(mag_err, 1, "mag_err")
    renderer = Renderer(model.system, [(model.wavelength, model.uv)], RULES["precise"])
    rows = model.rows(values.reshape(-1, values.shape[-1]))
    columns = [0, *range(FIRST_LENS, rows.shape[1])]

    def one(row: NDArray) -> tuple:
        def compute(tolerance: float) -> tuple[NDArray, tuple]:
            image = linearise(renderer, 0, row, columns, tolerance)
            vis2, mag = image.d_vis2 * vis2_weight[:, None], image.d_mag * mag_weight
            parts = vis2.T @ vis2, np.outer(mag, mag)
            return np.stack([parts[0], sum(parts)]), (*parts, *image[:3], image.d_centroid)

        _, found, converged = refine(compute)
        bar.update()
        return *found, converged

    with tqdm(total=len(rows), desc="Fisher matrices", disable=not progress, leave=False) as bar:
        fields = map(np.array, zip(*thread_map(one, list(rows)), strict=True))
    return Information(*(part.reshape(values.shape[:-1] + part.shape[1:]) for part in fields))


def fisher_matrix(
    model: ForwardModel,
    params: ArrayLike | Tensor,
    *,
    vis2_err: ArrayLike | None = None,
    mag_err: float | None = None,
) -> Tensor:
    """The Fisher matrix (..., n, n) of params (..., n), converged, in float64.

    Args:
        vis2_err: error on vis2, one number or one per uv point; None for photometry alone.
        mag_err: error on delta_mag; None for interferometry alone.
    """
    values = params.tolist() if isinstance(params, Tensor) else params
    matrix = torch.from_numpy(information(model, values, vis2_err=vis2_err, mag_err=mag_err).total)
    follows = isinstance(params, Tensor) and params.device.type != "mps"  # mps has no float64
    return matrix.to(params.device) if isinstance(params, Tensor) and follows else matrix
