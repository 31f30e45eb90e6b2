"""Mixtures of Student-t distributions, as proposals."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri, gammaln, ndtri

from iifit.results.weights import log_sum

DEGREES = 6.0  # of freedom: tails heavy enough to cover a skewed mode


class Mixture:
    """Weights (k,), centres (k, n) and scale matrices (k, n, n)."""

    def __init__(self, weights: NDArray, centres: NDArray, scales: NDArray) -> None:
        self.weights = weights / weights.sum()
        self.centres = centres
        self.scales = scales
        self.size = size = centres.shape[1]
        self._edges = np.cumsum(self.weights)[:-1]
        self._roots = np.linalg.cholesky(scales)
        whiteners = np.linalg.inv(self._roots)
        self._whiten = whiteners.transpose(2, 1, 0).reshape(size, -1)
        self._shift = np.einsum("kij,kj->ik", whiteners, centres).ravel()
        norm = (
            gammaln((DEGREES + size) / 2)
            - gammaln(DEGREES / 2)
            - size / 2 * math.log(DEGREES * math.pi)
        )
        log_volume = np.log(np.diagonal(self._roots, 0, 1, 2)).sum(1)
        self._log_peak = np.log(self.weights + 1e-300) + norm - log_volume

    @staticmethod
    def blend(parts: Sequence[tuple[float, "Mixture"]]) -> "Mixture":
        return Mixture(
            np.concatenate([share * part.weights for share, part in parts]),
            np.concatenate([part.centres for _, part in parts]),
            np.concatenate([part.scales for _, part in parts]),
        )

    def mirrored(self, signs: NDArray | None) -> "Mixture":
        """With every component's twin; twins follow all the originals."""
        if signs is None:
            return self
        twin = Mixture(self.weights, self.centres * signs, self.scales * np.outer(signs, signs))
        return Mixture.blend([(1, self), (1, twin)])

    def distances2(self, z: NDArray) -> NDArray:
        """Squared distances (batch, k) in units of each component's scale."""
        white = (z @ self._whiten - self._shift).reshape(len(z), self.size, -1)
        return np.einsum("bik,bik->bk", white, white)

    def log_terms(self, z: NDArray) -> NDArray:
        """ln of each component's weighted density, (batch, k)."""
        return self._log_peak - (DEGREES + self.size) / 2 * np.log1p(self.distances2(z) / DEGREES)

    def log_density(self, z: NDArray) -> NDArray:
        return np.concatenate(
            [log_sum(self.log_terms(z[i : i + 1024])) for i in range(0, len(z), 1024)]
        )

    def from_cube(self, cube: NDArray) -> NDArray:
        """Draws (batch, n) from uniforms (batch, n + 2): a component, a radius, and a normal."""
        cube = cube.clip(1e-15, 1 - 1e-15)
        which = np.searchsorted(self._edges, cube[:, 0])
        steps = ndtri(cube[:, 2:]) * np.sqrt(DEGREES / chdtri(DEGREES, cube[:, 1:2]))
        return self.centres[which] + np.einsum("bij,bj->bi", self._roots[which], steps)

    def sample(self, count: int, rng: np.random.Generator | np.random.RandomState) -> NDArray:
        return self.from_cube(rng.random((count, self.size + 2)))

    def wander(self, z: NDArray, steps: NDArray, held: int, rng: np.random.Generator) -> NDArray:
        """A Crank-Nicolson step from each point, which is reversible with respect to the mixture.

        A step of 1 is a fresh draw from the point's own component, given its first `held`
        coordinates.
        """
        rows = np.arange(len(z))
        which = (self.log_terms(z) + rng.gumbel(size=(len(z), len(self.weights)))).argmax(1)
        spread = (DEGREES + self.distances2(z)[rows, which]) / rng.chisquare(
            DEGREES + self.size, len(z)
        )
        white = (z @ self._whiten - self._shift).reshape(len(z), self.size, -1)[rows, :, which]
        kicks = (steps * np.sqrt(spread))[:, None] * rng.standard_normal(z.shape)
        white[:, held:] = (np.sqrt(1 - steps**2)[:, None] * white + kicks)[:, held:]
        return self.centres[which] + np.einsum("bij,bj->bi", self._roots[which], white)


def fit_mixture(
    z: NDArray, weights: NDArray, start: Mixture, mirror: NDArray | None, iterations: int = 12
) -> Mixture:
    """Improve a mixture on weighted points by expectation-maximisation.

    With `mirror`, the points are shared between each component and its twin. Scales shrink towards
    their last value where few points support them, so no component collapses.
    """
    mixture = start
    size = z.shape[1]
    weights = weights / weights.sum()
    both = z if mirror is None else np.concatenate([z, z * mirror])
    shares = np.tile(weights, len(both) // len(z))[:, None]
    one, other = np.triu_indices(size)
    products = z[:, one] * z[:, other]
    flips = np.ones((1, size)) if mirror is None else np.stack([np.ones(size), mirror])
    for _ in range(iterations):
        terms = mixture.log_terms(both).reshape(-1, len(z), len(mixture.weights))
        total = log_sum(np.hstack(list(terms)))
        duty = np.exp(terms - total[:, None]).reshape(len(both), -1) * shares
        mass = duty.sum(0) + 1e-100
        support = (mass**2 / ((duty**2).sum(0) + 1e-100))[:, None, None]
        centres = duty.T @ both / mass[:, None]
        sums = duty.reshape(len(flips), len(z), -1).swapaxes(1, 2) @ products
        moments = (sums * (flips[:, one] * flips[:, other])[:, None]).sum(0) / mass[:, None]
        scatter = np.empty((len(mass), size, size))
        scatter[:, one, other] = scatter[:, other, one] = moments
        scatter -= centres[:, :, None] * centres[:, None, :]
        scales = (support * scatter + 2 * size * mixture.scales) / (support + 2 * size)
        alive = mass > 1e-4
        mixture = Mixture(mass[alive], centres[alive], scales[alive] + 1e-13 * np.eye(size))
    return mixture
