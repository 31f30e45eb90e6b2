"""Training a network on simulated light curves."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from tqdm import tqdm

from iifit.inference.neural.curve_encoder import CurveEstimator
from iifit.inference.neural.curve_model import CurveDraws, CurveModel, microlens_stratum
from iifit.inference.neural.curve_reading import UNUSUAL, measures
from iifit.inference.neural.learning import Effort, Lessons, learn, require_simulated
from iifit.inference.neural.network import CURVES, Network
from iifit.inference.neural.precision import own_torch_state
from iifit.inference.neural.validation import with_coverage
from iifit.inference.neural.widening import Trial
from iifit.store.runner import Runner

# These take about a quarter of an hour of one core, for four images.
SIMULATIONS = 200_000
STEPS = 4000
SIMULATIONS_PER_MAP = 8000  # with more, the network would learn the maps themselves
HELD_OUT = 2000
HELD_OUT_MAPS = 8
BANK = 20_000  # simulations that the network keeps, to compare data with
AT_ONCE = 20_000
TRAINING_STREAM = 41
HELD_OUT_STREAM = 42


def default_effort(scale: float = 1.0) -> Effort:
    return Effort.of(int(scale * SIMULATIONS), STEPS)


def train_on_curves(
    model: CurveModel, work: Path, effort: Effort, seed: int, runner: Runner
) -> Network:
    """Its test is on maps of its own, so that it would show any that were learnt by heart."""
    curves = model.curves
    maps = -(-effort.simulations // SIMULATIONS_PER_MAP)
    runner = replace(runner, folder=work / "simulations")
    data, values = _simulate(model, effort.simulations, maps, [seed, TRAINING_STREAM], runner)
    with own_torch_state(seed):
        estimator = CurveEstimator(curves, values.shape[1])
        estimator.centre_levels[:] = torch.from_numpy(data.mean(0, float) @ curves.to_levels)
    lessons = Lessons(model.dataset, model.priors, model.reported, data, curves.errors, values)
    network = learn(
        estimator, lessons, effort.steps, seed, work, bool(runner.progress), model.device
    )
    bank = curves.differences(data[:BANK]).astype(np.float16)
    network = Network({**network.record, "kind": CURVES}, {**network.arrays, "bank": bank})

    entropy = [seed, HELD_OUT_STREAM]
    count = min(HELD_OUT, effort.simulations)
    data, values = _simulate(model, count, min(HELD_OUT_MAPS, maps), entropy, runner)
    noisy = data + curves.errors * np.random.default_rng(entropy).standard_normal(data.shape)
    reading = network._reading(model.dataset, model.priors)
    trial = Trial(reading, model.priors, noisy.astype(np.float32), values)
    # These share a few maps, so a shortfall could be those maps' own.
    network = with_coverage(network, trial, may_widen=False)
    ordinary = measures(curves, noisy, bank)
    tested = {
        "maps": maps,
        "limits": {name: np.quantile(found, 1 - UNUSUAL) for name, found in ordinary.items()},
    }
    return replace(network, record={**network.record, **tested})


def _simulate(
    model: CurveModel, count: int, maps: int, entropy: list[int], runner: Runner
) -> tuple[NDArray, NDArray]:
    """Noise-free entries, and the values behind them, with so many sets of maps for each image."""
    shared = {"count": count, "strata": maps, "entropy": entropy}
    tasks: dict[str, dict[str, Any]] = {
        f"curves-{entropy[-1]}-{count}-{image}{stratum}": shared
        | {"image": image, "stratum": stratum}
        for image in model.priors.fields
        for stratum in range(maps)
        if len(model.entries_of(image))
    }
    outcomes = runner.run(microlens_stratum, model, tasks, entropy[0])
    require_simulated(outcomes)
    data = np.zeros((count, len(model.curves.errors)), np.float32)
    for name, outcome in outcomes.done.items():
        data[np.ix_(outcome["rows"], model.entries_of(tasks[name]["image"]))] = outcome["curves"]

    rng = np.random.default_rng(entropy)
    draws = model.draw(count, rng)
    starts = range(0, count, AT_ONCE)
    for start in tqdm(starts, "adding variability", disable=not runner.progress, leave=False):
        part = slice(start, start + AT_ONCE)
        data[part] = model.observe(
            CurveDraws(draws.shared[part], draws.bulk[part]), data[part], rng
        )
    return data, model.targets(draws)
