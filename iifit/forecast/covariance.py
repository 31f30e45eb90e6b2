"""From a Fisher matrix to errors, with singular directions named rather than repaired."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

SINGULAR = 1e-13  # eigenvalues of the correlation-scaled matrix below this are rounding error
INVOLVED = 1e-5  # a quantity that leans this much on a singular direction is unconstrained


def _decompose(fisher: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    scale = np.sqrt(np.diagonal(fisher, axis1=-2, axis2=-1))
    scale = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(fisher / scale[..., :, None] / scale[..., None, :])
    return scale, values, vectors


def propagate(fisher: NDArray, jacobian: NDArray | None = None) -> NDArray:
    """The covariance of some quantities.

    Args:
        fisher: matrices (..., n, n).
        jacobian: the Jacobian of the quantities, (..., m, n); by default they are the parameters.

    Returns:
        (..., m, m). An unconstrained quantity has infinite variance, and NaN for its covariances.
    """
    missing = np.isnan(fisher).any((-2, -1), keepdims=True)
    fisher = np.where(missing, np.eye(fisher.shape[-1]), fisher)
    scale, values, vectors = _decompose(fisher)
    scaled = (np.eye(fisher.shape[-1]) if jacobian is None else jacobian) / scale[..., None, :]
    lean = scaled @ vectors
    singular = (values < SINGULAR)[..., None, :]
    covariance = (lean / np.where(singular, np.inf, values[..., None, :])) @ lean.swapaxes(-1, -2)
    lost = np.linalg.norm(lean * singular, axis=-1) > INVOLVED * np.linalg.norm(lean, axis=-1)
    spoiled = np.where(np.eye(lost.shape[-1], dtype=bool), np.inf, np.nan)
    return np.where(
        missing, np.nan, np.where(lost[..., :, None] | lost[..., None, :], spoiled, covariance)
    )


def marginal_errors(fisher: NDArray, jacobian: NDArray | None = None) -> NDArray:
    """The errors of some quantities.

    Args:
        fisher: matrices (..., n, n).
        jacobian: the Jacobian of the quantities, (..., m, n); by default they are the parameters.

    Returns:
        One-sigma errors (..., m), infinite where unconstrained.
    """
    return np.sqrt(np.diagonal(propagate(fisher, jacobian), axis1=-2, axis2=-1))


@dataclass(frozen=True)
class NoiseScaling:
    """Errors for any multiple of the visibilities' noise, without inverting a matrix again.

    In some basis the total Fisher matrix is the identity, and the visibilities' part is diagonal.

    Attributes:
        shares: that diagonal, (n,).
        slopes: the slopes of each quantity in that basis, (n,); infinite for one that is
            unconstrained.
    """

    shares: NDArray
    slopes: Mapping[str, NDArray]

    @staticmethod
    def of(visibilities: NDArray, rest: NDArray, outputs: Mapping[str, NDArray]) -> "NoiseScaling":
        """From the two parts (n, n) of a Fisher matrix, and each quantity's slopes (n,)."""
        scale, values, vectors = _decompose(visibilities + rest)
        regular = values >= SINGULAR
        whitener = vectors[:, regular] / np.sqrt(values[regular]) / scale[:, None]
        shares, rotation = np.linalg.eigh(whitener.T @ visibilities @ whitener)
        slopes = {}
        for name, slope in outputs.items():
            lean = slope / scale @ vectors
            slopes[name] = slope @ whitener @ rotation
            if np.linalg.norm(lean[~regular]) > INVOLVED * np.linalg.norm(lean):
                slopes[name] = np.full(len(shares), np.inf)
        return NoiseScaling(shares.clip(0, 1), slopes)

    def sigma(self, factor: float) -> dict[str, float]:
        """The errors when every vis2_err is multiplied by `factor`."""
        precision = 1 - self.shares + self.shares / factor**2
        return {name: math.sqrt((own**2 / precision).sum()) for name, own in self.slopes.items()}


@dataclass(frozen=True)
class Fisher:
    """A Fisher matrix with the names of its parameters.

    Args:
        names: n of them.
        matrix: (n, n).
    """

    names: Sequence[str]
    matrix: NDArray

    @property
    def covariance(self) -> NDArray:
        """(n, n), with infinite variances where the matrix is singular."""
        return propagate(self.matrix)

    @property
    def sigma(self) -> dict[str, float]:
        """Marginal errors by name; infinite for a parameter in an unconstrained direction."""
        return dict(zip(self.names, marginal_errors(self.matrix).tolist(), strict=True))

    @property
    def unconstrained(self) -> list[str]:
        """Each direction that carries no information, such as "x" or "0.87 x + 0.49 y"."""
        scale, values, vectors = _decompose(self.matrix)
        directions = []
        for vector in vectors.T[values < SINGULAR]:
            step = np.where(np.abs(vector) > INVOLVED, vector / scale, 0)
            step = step / np.linalg.norm(step) * np.sign(step[np.flatnonzero(step)[0]])
            terms = [(w, name) for w, name in zip(step, self.names, strict=True) if w]
            text = " + ".join(f"{w:.2g} {name}" for w, name in terms).replace("+ -", "- ")
            directions.append(terms[0][1] if len(terms) == 1 else text)
        return directions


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
        covariance: the covariance of the centroid, (..., 2, 2), in µas².
        centroid: the centroid's shift, (..., 2), in µas.

    Returns:
        (..., 2, 2).
    """
    shift2 = (centroid**2).sum(-1)[..., None, None]
    return shift2 * np.linalg.inv(shift2 * _inverse(covariance) + np.eye(2))


def acceleration_covariance(covariance: NDArray, times: NDArray) -> NDArray:
    """The covariance of the acceleration of a parabola through some centroids.

    Args:
        covariance: the covariance of each centroid, (..., epochs, 2, 2), in µas².
        times: (epochs,), in years.

    Returns:
        (..., 2, 2), in µas²/yr⁴.
    """
    basis = np.stack([np.ones_like(times), times, times**2 / 2], -1)
    fisher = np.einsum("ta,tb,...tij->...aibj", basis, basis, _inverse(covariance))
    return propagate(fisher.reshape(*fisher.shape[:-4], 6, 6))[..., 4:, 4:]
