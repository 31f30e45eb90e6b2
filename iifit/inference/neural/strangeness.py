"""Whether data are like a network's simulations."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from iifit.cautions import Caution
from iifit.inference.neural.compression import Compression
from iifit.inference.neural.critic import Critic
from iifit.inference.neural.flow import load_weights
from iifit.inference.neural.precision import own_torch_state

NEIGHBOUR_SIZE = 12  # components of each segment in which data are compared with simulations
# The share of ordinary data that lies beyond each limit. Together they make about 1.3%.
UNUSUAL = 0.001
UNUSUAL_SCALE = 0.012
SCATTER_MARGIN = 0.02  # on either side, for the rough model that the simulations use


class Strangeness(NamedTuple):
    """Three measures of some data, each (n,)."""

    scatter: NDArray  # outside the patterns that fields make; 1 for pure noise
    distance: NDArray  # from the nearest simulation
    scaled: NDArray  # the critic's ln odds that vis2 has the wrong scale


class Inspector:
    """Measures whitened data (n, rows).

    Attributes:
        bank: the leading components of some simulations, (simulations, n).
    """

    def __init__(
        self, compression: Compression, bank: NDArray, critic: Mapping[str, NDArray]
    ) -> None:
        self.compression = compression
        self.bank = bank.astype(np.float32)
        rows, self.components = critic["scale"].shape
        with own_torch_state():
            self.critic = Critic(rows - 1, self.components)
        load_weights(self.critic, critic)

    def __call__(self, data: NDArray) -> Strangeness:
        compressed = self.compression(data)
        leading = compressed[..., :NEIGHBOUR_SIZE].reshape(len(data), -1)
        distance2 = (leading**2).sum(1)[:, None] - 2 * leading @ self.bank.T + (self.bank**2).sum(1)
        distance = distance2.min(1) / self.bank.shape[1]
        return Strangeness(self.compression.left_over(data), distance, self.scaled(compressed))

    def scaled(self, compressed: NDArray) -> NDArray:
        with torch.no_grad():
            return self.critic(torch.from_numpy(compressed[..., : self.components])).numpy()


class Limits(NamedTuple):
    """Of ordinary data."""

    least_scatter: float
    most_scatter: float
    most_distance: float
    most_scaled: float

    @staticmethod
    def of(ordinary: Strangeness) -> "Limits":
        low, high = np.quantile(ordinary.scatter, [UNUSUAL, 1 - UNUSUAL]).tolist()
        return Limits(
            least_scatter=low * (1 - SCATTER_MARGIN),
            most_scatter=high * (1 + SCATTER_MARGIN),
            most_distance=float(np.quantile(ordinary.distance, 1 - UNUSUAL)),
            most_scaled=most_scaled(ordinary.scaled),
        )

    def exceeded(self, found: Strangeness) -> NDArray:
        """Which data (n,) lie beyond any."""
        scattered = (found.scatter < self.least_scatter) | (found.scatter > self.most_scatter)
        return scattered | (found.distance > self.most_distance) | (found.scaled > self.most_scaled)

    def cautions(self, found: Strangeness) -> list[Caution]:
        """For one dataset."""
        scatter, distance, scaled = (float(measure[0]) for measure in found)
        reasons = []
        if scaled > self.most_scaled:
            reasons.append("their vis2 is too high or too low throughout, as if miscalibrated")
        if not self.least_scatter <= scatter <= self.most_scatter:
            reasons.append(
                f"their scatter outside the patterns that fields make is {scatter:.3g}, against "
                f"{self.least_scatter:.3g} to {self.most_scatter:.3g}"
            )
        if distance > self.most_distance:
            reasons.append(
                f"their distance from the nearest simulation is {distance:.3g}, against at most "
                f"{self.most_distance:.3g}"
            )
        if not reasons:
            return []
        message = (
            f"these data are unlike the network's simulations ({'; '.join(reasons)}), so its "
            "posterior cannot be trusted; check the calibration, the errors and the priors, or use "
            "the exact sampler"
        )
        return [Caution(kind="unlike_training", message=message)]


def most_scaled(ordinary: NDArray) -> float:
    return float(np.quantile(ordinary, 1 - UNUSUAL_SCALE))
