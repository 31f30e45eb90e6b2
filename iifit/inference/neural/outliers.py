"""Whether visibilities are like a network's simulations, and have the right scale.

A wrong calibration moves data along the same patterns that the source's size does, so the posterior
would give a sharp wrong size. A classifier tells that from a split image, which makes fringes too.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, silu
from tqdm import trange

from iifit.cautions import Caution
from iifit.inference.neural.compression import Compression
from iifit.inference.neural.flow import load_weights, own_torch_state
from iifit.inference.neural.noise import Normals, damped
from iifit.progress import pulse

NEIGHBOUR_SIZE = 12  # components of each segment in which data are compared with simulations
# The share of ordinary data that lies beyond each limit. Together they make about 1.3%.
UNUSUAL = 0.001
UNUSUAL_SCALE = 0.012
SCATTER_MARGIN = 0.02  # on either side, for the rough model that the simulations use

WIDTH = 64
STEPS = (300, 6000)  # the least and the most
SIMULATIONS_PER_STEP = 2
BATCH = 256
LEARNING_RATE = 1e-2
# The wrong scales that it learns from. Most are near the least that it must notice.
TOO_LOW = (0.65, 0.0)
TOO_HIGH = (1.35, 3.0)
CROWDING = 3


class ScaleClassifier(nn.Module):
    """ln of the odds that vis2 is scaled, from compressed data (batch, segments + 1, n)."""

    scale: Tensor

    def __init__(self, segments: int, components: int) -> None:
        super().__init__()
        self.register_buffer("scale", torch.ones(segments + 1, components))
        self.place = nn.Parameter(torch.zeros(segments + 1, WIDTH))
        self.read = nn.Linear(components, WIDTH)
        self.code = nn.Linear(WIDTH, WIDTH)
        self.judge = nn.Sequential(nn.Linear(2 * WIDTH, WIDTH), nn.SiLU(), nn.Linear(WIDTH, 1))

    def forward(self, data: Tensor) -> Tensor:
        codes = silu(self.code(silu(self.read(data / self.scale) + self.place)))
        return self.judge(torch.cat([codes[:, :-1].mean(1), codes[:, -1]], 1))[:, 0]


def train_classifier(
    data: NDArray,
    magnitudes: NDArray,
    compression: Compression,
    noise: nn.Module,
    progress: bool = False,
) -> ScaleClassifier:
    """On noise-free compressed simulations, or their leading components, in `own_torch_state`."""
    components = data.shape[2]
    normals = Normals(torch.initial_seed(), torch.device("cpu"))
    brightness = torch.from_numpy(magnitudes).float()
    no_signal = torch.from_numpy(
        compression(np.zeros((1, len(compression.mean))))[0, :, :components]
    )
    inputs = torch.from_numpy(data)
    classifier = ScaleClassifier(data.shape[1] - 1, components)
    classifier.scale[:] = torch.from_numpy(compression.spread_of(data))
    optimiser = torch.optim.AdamW(classifier.parameters(), LEARNING_RATE)
    steps = int(np.clip(len(data) // SIMULATIONS_PER_STEP, *STEPS))
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, LEARNING_RATE, total_steps=steps)
    for _ in trange(steps, desc="learning to check the scale", disable=not progress, leave=False):
        chosen = torch.randint(len(inputs), (BATCH,))
        batch = inputs[chosen].float()
        factor = _draw_factors()
        batch[:, :-1] = no_signal[:-1] + factor[:, None, None] * (batch[:, :-1] - no_signal[:-1])
        batch = noise(batch, brightness[chosen], normals)
        loss = binary_cross_entropy_with_logits(classifier(batch), (factor != 1).float())
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
        pulse()
    return classifier


def _draw_factors() -> Tensor:
    """Half are right, a quarter too low, and a quarter too high."""
    depth = torch.rand(2, BATCH // 4) ** CROWDING
    low = TOO_LOW[0] + depth[0] * (TOO_LOW[1] - TOO_LOW[0])
    high = TOO_HIGH[0] + depth[1] * (TOO_HIGH[1] - TOO_HIGH[0])
    return torch.cat([torch.ones(BATCH // 2), low, high])


class OutlierScores(NamedTuple):
    """Three measures of some data, each (n,)."""

    scatter: NDArray  # outside the patterns that fields make; 1 for pure noise
    distance: NDArray  # from the nearest simulation
    scaled: NDArray  # the classifier's ln odds that vis2 has the wrong scale


class OutlierDetector:
    """Measures whitened data (n, rows).

    Attributes:
        bank: the leading components of some simulations, (simulations, n).
    """

    def __init__(
        self, compression: Compression, bank: NDArray, weights: Mapping[str, NDArray]
    ) -> None:
        self.compression = compression
        self.bank = bank.astype(np.float32)
        rows, self.components = weights["scale"].shape
        with own_torch_state():
            self.classifier = ScaleClassifier(rows - 1, self.components)
        load_weights(self.classifier, weights)

    def __call__(self, data: NDArray, factors: NDArray) -> OutlierScores:
        """`factors` are those on the errors of the visibilities, (n, their rows)."""
        white = np.hstack([factors, np.ones((len(data), data.shape[1] - factors.shape[1]))])
        scatter = self.compression.left_over(data) / (white**2).mean(1)
        data = damped(data, factors, self.compression)
        compressed = self.compression(data)
        leading = compressed[..., :NEIGHBOUR_SIZE].reshape(len(data), -1)
        distance2 = (leading**2).sum(1)[:, None] - 2 * leading @ self.bank.T + (self.bank**2).sum(1)
        distance = distance2.min(1) / self.bank.shape[1]
        return OutlierScores(scatter, distance, self.scaled(compressed))

    def scaled(self, compressed: NDArray) -> NDArray:
        with torch.no_grad():
            return self.classifier(torch.from_numpy(compressed[..., : self.components])).numpy()


class OutlierLimits(NamedTuple):
    """The range of each score that ordinary data keep to."""

    least_scatter: float
    most_scatter: float
    most_distance: float
    most_scaled: float

    @staticmethod
    def of(ordinary: OutlierScores) -> "OutlierLimits":
        low, high = np.quantile(ordinary.scatter, [UNUSUAL, 1 - UNUSUAL]).tolist()
        return OutlierLimits(
            least_scatter=low * (1 - SCATTER_MARGIN),
            most_scatter=high * (1 + SCATTER_MARGIN),
            most_distance=float(np.quantile(ordinary.distance, 1 - UNUSUAL)),
            most_scaled=most_scaled(ordinary.scaled),
        )

    def exceeded(self, found: OutlierScores) -> NDArray:
        """Which data (n,) lie beyond any."""
        scattered = (found.scatter < self.least_scatter) | (found.scatter > self.most_scatter)
        return scattered | (found.distance > self.most_distance) | (found.scaled > self.most_scaled)

    def cautions(self, found: OutlierScores) -> list[Caution]:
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
