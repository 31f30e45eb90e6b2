"""Fisher matrices of single epochs, for batches of configurations."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from tqdm import tqdm

from iifit.errors import InputError
from iifit.forecast.refinement import refine
from iifit.forward.choosing import renderer_for
from iifit.forward.renderer import TOO_LARGE, TooLarge, param_columns, rows_of
from iifit.forward.rules import RULES
from iifit.forward.validity import check_values, check_width
from iifit.given import in_unit
from iifit.targets.system import System

if TYPE_CHECKING:
    from torch import Tensor

    from iifit.forward.model import ForwardModel

SLOPES_AT_ONCE = 1 << 20
# The transform's error is smooth in uv and a part in 1e9, far below the quadrature's.
FISHER_RULE = RULES["precise"]._replace(taps=10, oversampling=1.7, trim=1e-11)


class Information(NamedTuple):
    """What one epoch says about each of a batch of configurations with n = 1 + 3N parameters.

    Args:
        interferometry: the Fisher matrices of the visibilities, (..., n, n).
        photometry: those of the magnitude, (..., n, n).
        vis2: (..., points).
        delta_mag: (...).
        centroid: (..., 2), in µas.
        centroid_jacobian: (..., 2, n).
        converged: whether each matrix had settled, (...).
    """

    interferometry: NDArray
    photometry: NDArray
    vis2: NDArray
    delta_mag: NDArray
    centroid: NDArray
    centroid_jacobian: NDArray
    converged: NDArray

    @property
    def total(self) -> NDArray:
        """The matrices of all the data."""
        return self.interferometry + self.photometry


def _as_array(values: "ArrayLike | Tensor") -> NDArray:
    return np.asarray(values.tolist() if hasattr(values, "detach") else values, dtype=float)  # type: ignore[union-attr]


def _weights(errors: ArrayLike | None, size: int, name: str) -> NDArray:
    if errors is None:
        return np.zeros(size)
    values = _as_array(in_unit(errors, "mag" if name == "mag_err" else "", name))
    if values.size not in (1, size):
        raise InputError(f"{name} must be one number or {size}, not {values.size}")
    if not (values > 0).all():
        raise InputError(f"{name} must be positive")
    return np.broadcast_to(1 / values.ravel(), size)


def epoch_information(
    system: System,
    uv: NDArray,
    wavelength: float,
    params: NDArray,
    vis2_err: ArrayLike | None,
    mag_err: float | None,
    progress: bool = False,
    device: str = "cpu",
) -> Information:
    """`information`, with NaN for each configuration that cannot be rendered."""
    vis2_weight = _weights(vis2_err, len(uv), "vis2_err")
    mag_weight = _weights(mag_err, 1, "mag_err")
    renderer = renderer_for(system, [(wavelength, uv)], FISHER_RULE, device)
    columns = param_columns(params.shape[-1])
    rows = rows_of(system, wavelength, params.reshape(-1, params.shape[-1]))[:, None]

    def settled(chunk: NDArray) -> list[NDArray]:
        def compute(tolerance: float, items: NDArray) -> tuple[NDArray, ...]:
            image, slopes = renderer.linearise(
                chunk[items], columns, FISHER_RULE._replace(tolerance=tolerance), strict=False
            )
            parts = [
                white @ white.swapaxes(1, 2)
                for white in (slopes.vis2 * vis2_weight, slopes.delta_mag * mag_weight)
            ]
            judged = np.stack([parts[0], sum(parts)], 1)
            return (
                judged,
                *parts,
                image.vis2,
                image.delta_mag[:, 0],
                image.centroid[:, 0],
                slopes.centroid[:, :, 0].swapaxes(1, 2),
            )

        found, converged = refine(compute, len(chunk))
        bar.update(len(chunk))
        return [*found[1:], converged]

    step = max(2, SLOPES_AT_ONCE // (len(columns) * (len(uv) + 64)))
    with tqdm(total=len(rows), desc="Fisher matrices", disable=not progress, leave=False) as bar:
        parts = map(
            np.concatenate,
            zip(*map(settled, np.split(rows, range(step, len(rows), step))), strict=True),
        )
    return Information(*(part.reshape(params.shape[:-1] + part.shape[1:]) for part in parts))


def information(
    model: "ForwardModel",
    params: ArrayLike,
    *,
    vis2_err: ArrayLike | None = None,
    mag_err: float | None = None,
    progress: bool = False,
) -> Information:
    """Converged Fisher matrices and centroid Jacobians. The model's own accuracy is not used.

    Args:
        model: for the system, the uv points and the wavelength.
        params: (..., 1 + 3N), as the model takes them.
        vis2_err: one error, or one for each uv point; None for photometry alone.
        mag_err: the error of delta_mag; None for interferometry alone.
        progress: show a progress bar. Default False.

    Returns:
        The matrices, with the observables.
    """
    if vis2_err is None and mag_err is None:
        raise InputError("give vis2_err, mag_err or both")
    values = _as_array(params)
    check_width(values.shape)
    check_values(values)
    if not values.size:
        raise InputError("params is empty")
    found = epoch_information(
        model.system, model.uv, model.wavelength, values, vis2_err, mag_err, progress
    )
    if np.isnan(found.delta_mag).any():
        raise TooLarge(TOO_LARGE)
    return found


def fisher_matrix(
    model: "ForwardModel",
    params: "ArrayLike | Tensor",
    *,
    vis2_err: ArrayLike | None = None,
    mag_err: float | None = None,
) -> "Tensor":
    """The converged Fisher matrix, in float64.

    Args:
        model: for the system, the uv points and the wavelength.
        params: (..., n), as the model takes them.
        vis2_err: one error, or one for each uv point; None for photometry alone.
        mag_err: the error of delta_mag; None for interferometry alone.

    Returns:
        A tensor (..., n, n).
    """
    import torch  # slow to import

    matrix = torch.from_numpy(
        information(model, _as_array(params), vis2_err=vis2_err, mag_err=mag_err).total
    )
    # mps has no float64.
    return (
        matrix.to(params.device)
        if isinstance(params, torch.Tensor) and params.device.type != "mps"
        else matrix
    )
