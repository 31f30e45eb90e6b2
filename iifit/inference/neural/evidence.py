"""ln Z of a field from a network's simulations; see docs/methods.md#a-networks-evidence.

The evidence is the mean likelihood of the simulations, but for sharp data that mean rests on one
of them. So it is taken at a lower power of the likelihood, where many count. Those are then treated
as a Gaussian cloud, over which the rest of the power is integrated exactly.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iifit.inference.neural.compression import SPREAD_SAMPLE
from iifit.results.weights import largest_rise, log_mean, normalised

KEPT = 100_000  # simulations
LEADING = 128  # principal components that are kept of each, of about a thousand
NEIGHBOURS = 300  # the effective number in the cloud; twice its dimensions, to give its shape
NEIGHBOURS_SHARE = 0.05  # of a small bank, at most
FEWER = 3  # times fewer give a second estimate, whose difference counts in the error
TAIL = 10  # times the effective number hold nearly all the weight
# The cloud is never quite Gaussian, and less so the more it must add to the plain mean.
LEAST_ERROR = 0.5
DOUBTED_SHARE = 0.5


class Evidence(NamedTuple):
    value: float
    error: float


class _Distances(NamedTuple):
    """The distances of one dataset from the simulations.

    Attributes:
        place: the data along all the axes.
        chi2: from each simulation, whose minor components are taken to be unrelated to the data.
    """

    place: NDArray
    chi2: NDArray


@dataclass(frozen=True)
class EvidenceBank:
    """Noise-free compressed simulations, along their own principal axes.

    Attributes:
        axes, variances: (components, components) and (components,), largest first.
        leading: each simulation along the first axes, (simulations, LEADING).
        minor: the sum of its squares along the others, (simulations,).
    """

    axes: NDArray
    variances: NDArray
    leading: NDArray
    minor: NDArray

    @staticmethod
    def of(compressed: NDArray) -> "EvidenceBank":
        data = compressed[:KEPT].reshape(min(len(compressed), KEPT), -1).astype(np.float32)
        sample = data[:SPREAD_SAMPLE].astype(float)
        variances, axes = np.linalg.eigh(sample.T @ sample / len(sample))
        axes = axes[:, ::-1].astype(np.float32)
        placed = data @ axes
        return EvidenceBank(
            axes=axes,
            variances=variances[::-1].clip(min=0),
            leading=placed[:, :LEADING].astype(np.float16),
            minor=(placed[:, LEADING:] ** 2).sum(1),
        )

    @cached_property
    def _points(self) -> NDArray:
        return self.leading.astype(np.float32)

    def ln_mean_likelihood(self, compressed: NDArray) -> Evidence:
        """ln of the prior's mean of exp(−χ²/2), for one dataset's compressed data."""
        place = (compressed.ravel() @ self.axes).astype(float)
        offsets = self._points - place[:LEADING].astype(np.float32)
        chi2 = np.einsum("ij,ij->i", offsets, offsets) + self.minor + (place[LEADING:] ** 2).sum()
        distances = _Distances(place, chi2)

        neighbours = min(NEIGHBOURS, NEIGHBOURS_SHARE * len(chi2))
        value = self._through_cloud(distances, neighbours)
        second = self._through_cloud(distances, neighbours / FEWER)
        plain, _ = log_mean(-0.5 * chi2)
        error = math.hypot(LEAST_ERROR, value - second, DOUBTED_SHARE * (value - plain))
        return Evidence(value, error)

    def _through_cloud(self, distances: _Distances, neighbours: float) -> float:
        place, chi2 = distances
        count = min(math.ceil(TAIL * neighbours), len(chi2) - 1)
        nearest = np.argpartition(chi2, count)[:count]
        power = largest_rise(-0.5 * chi2[nearest], 1.0, neighbours)
        tempered, _ = log_mean(-0.5 * power * chi2)
        weights = normalised(-0.5 * power * chi2[nearest])
        cloud = self.leading[nearest].astype(float)
        centre = weights @ cloud
        variances, axes = np.linalg.eigh((cloud - centre).T * weights @ (cloud - centre))

        # Along the minor axes, the cloud has the whole bank's shape and its own total variance.
        shape = self.variances[LEADING:] / max(self.variances[LEADING:].sum(), np.finfo(float).tiny)
        variances = np.concatenate([variances, weights @ self.minor[nearest] * shape])
        offsets = np.concatenate([(place[:LEADING] - centre) @ axes, place[LEADING:]])
        widening = 1 + (1 - power) * variances
        return float(
            tempered - 0.5 * (np.log(widening) + (1 - power) * offsets**2 / widening).sum()
        )
