"""The fresh noise that every batch of simulations gets, on the device that learns from it."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from iifit.data.brightness import FluxErrors, error_factor
from iifit.data.dataset import Dataset
from iifit.data.measurements import LARGEST_DELTA_MAG
from iifit.inference.neural.compression import Compression

# On a CPU, drawing a batch's normals costs as much as a step, so batches share a store of them.
STORED_BATCHES = 64
MOST_STORED = 1 << 25
LEAST_BATCHES = 4


class Normals:
    """Standard normals, each lot of which is a random stretch of one store.

    Attributes:
        rng: for choices that are made on the host.
    """

    def __init__(self, seed: int, device: torch.device) -> None:
        self.rng = np.random.default_rng(seed)
        self._generator = torch.Generator(device).manual_seed(seed)
        self._store = torch.empty(0, device=device)

    def __call__(self, *shape: int) -> Tensor:
        size = math.prod(shape)
        stored = max(min(STORED_BATCHES * size, MOST_STORED), LEAST_BATCHES * size)
        if len(self._store) < stored:
            self._store = torch.randn(stored, generator=self._generator, device=self._store.device)
        start = self.rng.integers(len(self._store) - size + 1)
        return self._store[start : start + size].view(shape)


class FixedNoise(torch.nn.Module):
    """Adds noise with a standard deviation for each number of one simulation."""

    spread: Tensor

    def __init__(self, spread: NDArray) -> None:
        super().__init__()
        self.register_buffer("spread", torch.tensor(spread, dtype=torch.float32))

    def forward(self, clean: Tensor, magnitudes: Tensor, normals: Normals) -> Tensor:
        return torch.addcmul(clean, normals(*clean.shape), self.spread)


def damped(white: NDArray, factors: NDArray, compression: Compression) -> NDArray:
    """Whitened data (n, rows), with any segment that is noisier than 1 scaled down to that.

    Args:
        factors: on the errors of the visibilities, (n, their rows).
    """
    centred = white - compression.mean
    for part in compression.segments[:-1]:
        centred[:, part] /= np.sqrt((factors[:, part] ** 2).mean(1, keepdims=True)).clip(min=1)
    return compression.mean + centred


class FluxNoise(torch.nn.Module):
    """Adds noise whose errors follow the measured magnitudes, and scales the data as `damped` does.

    The data are whitened by the errors at the macro-image's flux. An exposure whose errors are f
    times those, and whose rows of the basis are B = QR, adds f Rᵀ ε to its segment's components.

    Args:
        dataset: the sorted design.
    """

    mixing: Tensor  # (segments, k, components): the R of each exposure of a segment, stacked
    exposure: Tensor  # (segments, k): the exposure of each of those rows
    weights: Tensor  # (exposures, segments): an exposure's share of a segment's visibilities
    other_basis: Tensor
    errors: Tensor
    magnitude: Tensor
    share: Tensor

    def __init__(self, dataset: Dataset, rule: FluxErrors, compression: Compression) -> None:
        super().__init__()
        *segments, others = compression.segments
        weights = np.zeros((len(rule.share), len(segments)))
        blocks = []
        owners = []
        for place, part in enumerate(segments):
            of_row = rule.exposure[part]
            exposures, counts = np.unique(of_row, return_counts=True)
            weights[exposures, place] = counts / len(of_row)
            roots = [np.linalg.qr(compression.basis[part][of_row == k], "r") for k in exposures]
            blocks.append(torch.from_numpy(np.vstack(roots)))
            owners.append(torch.from_numpy(exposures.repeat([len(root) for root in roots])))
        pad = torch.nn.utils.rnn.pad_sequence
        self.register_buffer("mixing", pad(blocks, batch_first=True).float())
        self.register_buffer("exposure", pad(owners, batch_first=True))
        self.register_buffer("magnitude", torch.from_numpy(rule.magnitude))
        arrays = {
            "weights": weights,
            "other_basis": compression.basis[others],
            "errors": dataset.photometry.delta_mag_err,
            "share": rule.share,
        }
        for name, array in arrays.items():
            self.register_buffer(name, torch.tensor(array, dtype=torch.float32))

    def forward(self, clean: Tensor, magnitudes: Tensor, normals: Normals) -> Tensor:
        """From compressed simulations (batch, segments + 1, n), and their noise-free magnitudes."""
        others = normals(len(clean), len(self.other_basis))
        measured = magnitudes + self.errors * others[:, : len(self.errors)]
        seen = torch.nn.functional.pad(measured, (0, 1))[:, self.magnitude]
        factors = error_factor(seen * (seen.abs() <= LARGEST_DELTA_MAG), self.share)
        scaled = normals(len(clean), *self.exposure.shape) * factors[:, self.exposure]
        fringes = clean[:, :-1] + torch.einsum("bsk,skc->bsc", scaled, self.mixing)
        damping = (factors**2 @ self.weights).sqrt().clamp(min=1)
        last = clean[:, -1] + others @ self.other_basis
        return torch.cat([fringes / damping[..., None], last[:, None]], 1)
