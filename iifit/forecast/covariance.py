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
        jacobian: of the quantities, (..., m, n); by default they are the parameters.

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
        jacobian: of the quantities, (..., m, n); by default they are the parameters.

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
        slopes: of each quantity in that basis, (n,); infinite for one that is unconstrained.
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
