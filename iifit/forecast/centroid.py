"""How well the light centroid, and its acceleration, are known."""

import numpy as np
from numpy.typing import NDArray

from iifit.forecast.covariance import propagate


def centroid_precision(covariance: NDArray) -> NDArray:
    """The paper's two metrics (..., 2) of a centroid's precision.

    Args:
        covariance: (..., 2, 2).

    Returns:
        σ1, the geometric mean of the error ellipse's semi-axes, and σ2, the shorter one.
    """
    finite = np.isfinite(covariance).all((-2, -1))[..., None]
    values = np.linalg.eigvalsh(np.where(finite[..., None], covariance, 0)).clip(min=0)
    return np.where(finite, np.stack([values.prod(-1) ** 0.25, values[..., 0] ** 0.5], -1), np.inf)


def _inverse(covariance: NDArray) -> NDArray:
    """An unconstrained centroid has no weight."""
    finite = np.isfinite(covariance).all((-2, -1), keepdims=True)
    return np.linalg.pinv(np.where(finite, covariance, 0), hermitian=True)


def residual_covariance(covariance: NDArray, centroid: NDArray) -> NDArray:
    """(Σ⁻¹ + I/|centroid|²)⁻¹: the error, capped by the shift that it would correct.

    Args:
        covariance: of the centroid, (..., 2, 2), in µas².
        centroid: its shift, (..., 2), in µas.

    Returns:
        (..., 2, 2).
    """
    shift2 = (centroid**2).sum(-1)[..., None, None]
    return shift2 * np.linalg.inv(shift2 * _inverse(covariance) + np.eye(2))


def acceleration_covariance(covariance: NDArray, times: NDArray) -> NDArray:
    """The covariance of the acceleration of a parabola through some centroids.

    Args:
        covariance: of each, (..., epochs, 2, 2), in µas².
        times: (epochs,), in years.

    Returns:
        (..., 2, 2), in µas²/yr⁴.
    """
    basis = np.stack([np.ones_like(times), times, times**2 / 2], -1)
    fisher = np.einsum("ta,tb,...tij->...aibj", basis, basis, _inverse(covariance))
    return propagate(fisher.reshape(*fisher.shape[:-4], 6, 6))[..., 4:, 4:]
