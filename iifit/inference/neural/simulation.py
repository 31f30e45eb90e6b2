"""Simulating the data of whole fields, for a network of visibilities."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

from iifit.batches import concatenate
from iifit.data.dataset import Dataset
from iifit.inference.neural.compression import Compression
from iifit.model.field_model import STANDARD_COST, FieldModel
from iifit.model.parameters import definition_of
from iifit.model.priors import Priors
from iifit.render.rules import Rule

# Fields that are drawn together: many, since each call of a GPU has a price, or few if costly.
BATCH = 1250
LEAST_BATCH = 500
# Simulations are stored in half precision, whose rounding is far below the noise.
LARGEST_HALF = 6e4


class Simulations(NamedTuple):
    """Noise-free data, with the values behind them.

    Attributes:
        data: whitened, (n, rows), or compressed.
        values: the shared parameters as standard normals, and then the reported quantities.
        starless, unrendered: how many further fields of each batch were left out, and why.
        magnitudes: (n, their rows) if the errors follow them; else it has no columns.
    """

    data: NDArray
    values: NDArray
    starless: NDArray
    unrendered: NDArray
    magnitudes: NDArray


@dataclass(frozen=True)
class Simulator:
    """What a worker needs in order to simulate."""

    design: Dataset
    priors: Priors
    accuracy: str | Rule
    compression: Compression
    device: str = "cpu"


def simulate_fields(
    model: FieldModel, count: int, rng: np.random.Generator, progress: str = ""
) -> Simulations:
    """With `progress`, a bar of that title is shown."""
    size = _batch_size(model)
    starts = tqdm(range(0, count, size), progress, disable=not progress, leave=False)
    return concatenate([_simulate_batch(model, min(size, count - start), rng) for start in starts])


def simulate_compressed(simulator: Simulator, count: int, seed: int) -> dict[str, NDArray]:
    """A task for a `Runner`, which gives the fields of `Simulations`."""
    model = FieldModel(simulator.design, simulator.priors, simulator.accuracy, simulator.device)
    rng = np.random.default_rng(seed)
    parts = []
    size = _batch_size(model)
    for start in range(0, count, size):  # whitened data would take far more memory
        part = _simulate_batch(model, min(size, count - start), rng)
        compressed = simulator.compression(part.data).clip(-LARGEST_HALF, LARGEST_HALF)
        parts.append(part._replace(data=compressed.astype(np.float16)))
    return concatenate(parts)._asdict()


def _batch_size(model: FieldModel) -> int:
    return min(BATCH if model.cost <= 2 * STANDARD_COST else LEAST_BATCH, model.batch)


def _simulate_batch(model: FieldModel, count: int, rng: np.random.Generator) -> Simulations:
    selected = model.selector.draw(count, rng) if model.selector else None
    particles, evaluation = model.observe(
        selected.particles if selected else model.draw(count, rng)
    )
    expected = {kind: score.expected for kind, score in evaluation.scores.items()}
    drawn = model.draw_systematics(expected, model.values(particles), rng)
    if selected:  # whose calibration and variability took part in the selection
        drawn["photometry"] = expected["photometry"].mean + selected.offsets
    white = [drawn[kind] / table.errors for kind, table in model.dataset.tables.items()]
    data = np.concatenate(white, axis=1, dtype=np.float32)

    # A patch with no star has no dominant one.
    starless = np.any([patch.filled == 0 for patch in particles.patches.values()], axis=0)
    is_signed = [definition_of(name).odd for name in model.reported]
    rendered = np.isfinite(data).all(1) & ((particles.reported > 0) | is_signed).all(1)
    kept = rendered & ~starless
    return Simulations(
        data=data[kept],
        values=np.hstack([particles.shared, particles.reported])[kept],
        starless=np.array([starless.sum()]),
        unrendered=np.array([(~rendered & ~starless).sum()]),
        magnitudes=drawn["photometry"][kept, : None if model.dataset._flux_errors else 0],
    )
