"""Fitting the estimator to simulations, with checkpoints."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from numpy.typing import NDArray
from torch.optim.swa_utils import AveragedModel
from tqdm import tqdm

from iifit.errors import InputError, warn_input
from iifit.files import UNREADABLE, read_arrays, require_format, under, with_prefix, write_arrays
from iifit.inference.neural.encoder import TrainingSet
from iifit.inference.neural.flow import Estimator, load_weights, weights_of, zuko_series
from iifit.inference.neural.noise import Normals
from iifit.inference.neural.schedule import TrainingSize
from iifit.progress import pulse

FORMAT_VERSION = 3
LEARNING_RATE = 2e-3  # over the root of the width
ADAMW: dict[str, Any] = {"betas": (0.9, 0.98), "weight_decay": 0.05, "fused": True}
WARM_UP = 200  # steps
DECAY = 1.5  # the rate falls to 0 over the last 1 / DECAY of the steps
MAX_GRADIENT = 2.0  # a rare extreme field would otherwise undo many steps
STEPS_PER_CHECKPOINT = 500
AVERAGED_SHARE = 0.2  # of the first half of the steps, at its end
SEED_SPACING = 1_000_003  # between the streams of two seeds; more than any number of steps


class Optimiser:
    """Trains an estimator on its own device, and goes on from any checkpoint at `path`.

    Attributes:
        step: how many it has taken.
        halfway: the mean of the weights just before half of the steps. Averaging them acts as a
            falling rate does (Izmailov et al. 2018), so it stands for a training of half the work.
    """

    def __init__(
        self,
        estimator: Estimator,
        noise: torch.nn.Module,
        size: TrainingSize,
        seed: int,
        path: Path,
    ) -> None:
        self.device = next(estimator.parameters()).device
        self.estimator = estimator
        self.halfway = AveragedModel(estimator)
        self.noise = noise.to(self.device)
        self.size = size
        self.seed = seed
        self.path = path
        self._adam = torch.optim.AdamW(estimator.parameters(), **ADAMW)
        self._identity = [size.simulations, size.steps, seed]
        self.step = self._resume()
        self._saved_step = self.step

    def run(self, training: TrainingSet, until: int, bar: tqdm) -> None:
        """Take steps on simulations with standardised values. Every batch gets fresh noise."""
        data = torch.from_numpy(training.data).to(self.device)
        targets = torch.from_numpy(training.values).float().to(self.device)
        magnitudes = torch.from_numpy(training.magnitudes).float().to(self.device)
        normals = Normals(self.seed * SEED_SPACING + self.step, self.device)
        shape = (until - self.step, self.size.batch)
        batches = torch.from_numpy(normals.rng.integers(len(data), size=shape)).to(self.device)
        summed = torch.zeros((), device=self.device)
        for chosen in batches:
            noisy = self.noise(data[chosen].float(), magnitudes[chosen], normals)
            loss = -self.estimator.log_density(targets[chosen], noisy).mean()
            self._descend(loss)
            summed += loss.detach()
            bar.update()
            pulse()
        bar.set_postfix_str(f"loss {summed / len(batches):.3f}")
        if self.step - self._saved_step >= STEPS_PER_CHECKPOINT:
            self.save()

    def _descend(self, loss: torch.Tensor) -> None:
        rising = min(1.0, (self.step + 1) / WARM_UP)
        falling = min(1.0, DECAY * (1 - self.step / self.size.steps))
        self._adam.param_groups[0]["lr"] = LEARNING_RATE * rising * falling / self.size.width**0.5
        self._adam.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(self.estimator.parameters(), MAX_GRADIENT)
        self._adam.step()
        self.step += 1
        if 1 - AVERAGED_SHARE < self.step / self.size.halfway <= 1:
            self.halfway.update_parameters(self.estimator)

    def save(self) -> None:
        """Write the checkpoint, unless it holds this step already."""
        if self.step == self._saved_step:
            return
        arrays = {
            "format_version": FORMAT_VERSION,
            "identity": self._identity,
            "step": self.step,
            "zuko": zuko_series(),
        }
        arrays |= with_prefix("weights ", weights_of(self.estimator))
        arrays |= with_prefix("halfway ", weights_of(self.halfway))
        for index, moments in self._adam.state_dict()["state"].items():
            on_host = {name: tensor.cpu().numpy() for name, tensor in moments.items()}
            arrays |= with_prefix(f"moments {index} ", on_host)
        write_arrays(self.path, arrays)
        self._saved_step = self.step

    def _resume(self) -> int:
        """Load any checkpoint of this optimisation, and return the steps that it has taken."""
        path = self.path
        if not path.exists():
            return 0
        try:
            stored = read_arrays(path)
        except UNREADABLE:
            raise InputError(
                f"{path} is damaged; delete it, and the simulations are kept"
            ) from None
        require_format(stored["format_version"].item(), FORMAT_VERSION, path)
        weights = under("weights ", stored)
        same_zuko = stored.get("zuko", zuko_series()) == zuko_series()
        if (
            stored["identity"].tolist() != self._identity
            or not same_zuko
            or _shapes(weights) != _shapes(weights_of(self.estimator))
        ):
            warn_input(
                f"{path} was made with another effort, steps, simulations or zuko, "
                "so the optimiser starts again; the stored simulations are kept"
            )
            return 0

        load_weights(self.estimator, weights)
        if halfway := under("halfway ", stored):  # which formats 1 and 2 lack
            load_weights(self.halfway, halfway)
        state = {}
        for index in range(len(list(self.estimator.parameters()))):
            if moments := under(f"moments {index} ", stored):
                state[index] = {name: torch.from_numpy(array) for name, array in moments.items()}
        self._adam.load_state_dict(self._adam.state_dict() | {"state": state})
        return int(stored["step"])


def _shapes(weights: Mapping[str, NDArray]) -> dict[str, tuple[int, ...]]:
    return {name: array.shape for name, array in weights.items()}
