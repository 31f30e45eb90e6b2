"""A network's own test, on simulations that it did not train on."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from iifit.files import under
from iifit.inference.neural.network import Network
from iifit.inference.neural.scales import Scales
from iifit.inference.neural.simulation import Simulations
from iifit.inference.neural.strangeness import Inspector, Limits
from iifit.inference.neural.widening import DRAWS, ENDS, LEVEL, Trial, widened
from iifit.model.field_prior import FieldModel

COVERAGE_SLACK = 0.02  # that a network may fall short by, besides three standard errors
MISCALIBRATION = 0.4  # the error in the scale of vis2 that a network should notice
ENOUGH_NOTICED = 0.9
MOST_LEFT_OUT = 0.01  # of the simulations; more would change the prior


def interval_scores(low: NDArray, high: NDArray, truth: NDArray) -> dict[str, float]:
    """Of 90% intervals: the coverage, the median width, and the score of Gneiting and Raftery."""
    miss = np.maximum(low - truth, 0) + np.maximum(truth - high, 0)
    return {
        "coverage_90": float((miss == 0).mean()),
        "median_width": float(np.median(high - low)),
        "interval_score": float((high - low + 2 / (1 - LEVEL) * miss).mean()),
    }


def validate_network(
    network: Network,
    model: FieldModel,
    held_out: Simulations,
    rng: np.random.Generator,
    may_widen: bool,
) -> Network:
    """The network, whose record gains its scores, problems and limits of ordinary data."""
    noise = rng.standard_normal(held_out.data.shape)
    compression = network._tools.compression
    reading = network._reading(model.likelihood.dataset, model.priors)
    trial = Trial(reading, model.priors, compression(held_out.data + noise), held_out.values)
    network = with_coverage(network, trial, may_widen)
    problems = list(network.record["problems"])
    notes = list(network.record["notes"])

    inspector = Inspector(compression, network.arrays["bank"], under("critic ", network.arrays))
    limits = Limits.of(inspector(held_out.data + noise))
    noticed = []
    for factor in (1 - MISCALIBRATION, 1 + MISCALIBRATION):
        scaled = held_out.data.copy()
        scaled[:, : len(model.likelihood.dataset.visibilities)] *= factor
        noticed.append(float(limits.exceeded(inspector(scaled + noise)).mean()))

    if min(noticed) < ENOUGH_NOTICED and "vis2_scale" not in model.priors.by_key:
        notes.append(
            f"it notices only {min(noticed):.0%} of data whose vis2 is off by "
            f"{MISCALIBRATION:.0%}, so check their calibration yourself"
        )
    left_out = network.record["left_out"]
    share = sum(left_out.values()) / (network.record["simulations"] + sum(left_out.values()))
    text = (
        f"{left_out['starless']} simulated fields had no star within field.radius, and "
        f"{left_out['unrendered']} could not be rendered, so {100 * share:.2g}% of the prior "
        "was left out"
    )
    if share > MOST_LEFT_OUT:
        problems.append(f"{text}; raise field.radius, and train again")
    elif share:
        notes.append(text)
    tested = {
        "limits": limits._asdict(),
        "miscalibration_noticed": min(noticed),
        "problems": problems,
        "notes": notes,
    }
    return replace(network, record={**network.record, **tested})


def with_coverage(network: Network, trial: Trial, may_widen: bool) -> Network:
    """With its scores. One that is widened on half of the trial is scored on the other half."""
    scores = score_network(network, trial)
    worst = min(row["coverage_90"] for row in scores.values())
    notes = []
    if may_widen and worst < least_by_chance(len(trial.values)):
        half = len(trial.values) // 2
        network = widened(network, trial.part(slice(half)))
        trial = trial.part(slice(half, None))
        scores = score_network(network, trial)
        notes.append(
            f"its 90% intervals held as few as {worst:.0%} of the truths, so they are widened by "
            f"up to {network.arrays['widening'].max():.2f} times; `iifit train` with more "
            "simulations gives sharper ones"
        )
    tested = {
        "validation": scores,
        "held_out": len(trial.values),
        "problems": coverage_problems(scores, len(trial.values)),
        "notes": notes,
    }
    return replace(network, record={**network.record, **tested})


def least_by_chance(count: int) -> float:
    """The coverage that is three standard errors short of the right one."""
    return LEVEL - 3 * math.sqrt(LEVEL * (1 - LEVEL) / count)


def coverage_problems(scores: dict[str, dict[str, float]], count: int) -> list[str]:
    least = least_by_chance(count) - COVERAGE_SLACK
    return [
        f"the network's 90% intervals held only {row['coverage_90']:.0%} of the true {name} in its "
        "own test; train on more simulations"
        for name, row in scores.items()
        if row["coverage_90"] < least
    ]


def score_network(network: Network, trial: Trial) -> dict[str, dict[str, float]]:
    """By quantity, in ln where it is positive, and beside those of the prior alone."""
    reading, priors, inputs, values = trial
    reported = network.record["reported"]
    scales = Scales(priors, reported)
    drawn = scales.in_own_units(network._draw(reading, priors, inputs, DRAWS, seed=0))
    truths = scales.in_own_units(reading.completed(values))
    scores = {}
    for column, name in enumerate([*priors.names, *reported]):
        own = drawn[..., column]
        truth = truths[:, column]
        if min(own.min(), truth.min()) > 0:
            own = np.log(own)
            truth = np.log(truth)
        low, high = np.quantile(own, ENDS, axis=1)
        scores[name] = interval_scores(low, high, truth)
        scores[name]["prior_width"] = float(np.ptp(np.quantile(truth, ENDS)))
    return scores
