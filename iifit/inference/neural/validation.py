"""A network's own test, on simulations that it did not train on."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iifit.batches import take
from iifit.inference.neural.bias import measured_biases
from iifit.inference.neural.encoder import HeldOut
from iifit.inference.neural.network import Network
from iifit.inference.neural.scales import UnboundedScale
from iifit.model.field_model import FieldModel

DRAWS = 400  # from each posterior
GAIN_DRAWS = 100  # fewer, since a gain is a mean over the whole test
LEVEL = 0.9
ENDS = ((1 - LEVEL) / 2, (1 + LEVEL) / 2)
MOST_WIDENING = 2.0  # a network that needs more has not learnt its design, and should say so
COVERAGE_SLACK = 0.02  # that a network may fall short by, besides three standard errors


def interval_scores(low: NDArray, high: NDArray, truth: NDArray) -> dict[str, float]:
    """The coverage of 90% intervals, their median width, and Gneiting and Raftery's score."""
    miss = np.maximum(low - truth, 0) + np.maximum(truth - high, 0)
    return {
        "coverage_90": float((miss == 0).mean()),
        "median_width": float(np.median(high - low)),
        "interval_score": float((high - low + 2 / (1 - LEVEL) * miss).mean()),
    }


def with_coverage(
    network: Network,
    model: FieldModel,
    test: HeldOut,
    may_widen: bool,
    training: NDArray,
    halfway: Network | None = None,
) -> Network:
    """With its scores. One that is widened on half of the test is scored on the other half.

    Args:
        training: the values that it was trained on.
        halfway: the same network after half of the work, on which each score's `gain` is measured.
    """
    answers = _answers(network, model, test)
    scores = _scores(network, model, answers)
    gains = _gains(answers, halfway, model, test) if halfway else {}
    worst = min(row["coverage_90"] for row in scores.values())
    notes = list(network.record["notes"])
    if may_widen and worst < least_by_chance(len(test.values)):
        half = len(test.values) // 2
        network = widened(network, model, take(test, slice(half)))
        test = take(test, slice(half, None))
        answers = _answers(network, model, test)
        scores = _scores(network, model, answers)
        notes.append(
            f"its 90% intervals held as few as {worst:.0%} of the truths, so they are widened by "
            f"up to {network.arrays['widening'].max():.2f} times; a greater "
            "effort gives sharper ones"
        )
    priors = model.priors
    selected = priors.from_normal(training[:, : len(priors.names)]) if model.selector else None
    tested = {
        "bias": measured_biases(priors, answers.truths, answers.drawn, selected),
        "validation": {name: row | gains.get(name, {}) for name, row in scores.items()},
        "held_out": len(test.values),
        "problems": [*coverage_problems(scores, len(test.values)), *network.record["problems"]],
        "notes": notes,
    }
    return replace(network, record={**network.record, **tested})


def _gains(
    answers: "_Answers", halfway: Network, model: FieldModel, test: HeldOut
) -> dict[str, dict[str, float]]:
    """The share by which each interval score fell over the last doubling of the work."""
    before = _scores(halfway, model, _answers(halfway, model, test, GAIN_DRAWS))
    after = _scores(halfway, model, answers._replace(drawn=answers.drawn[:, :GAIN_DRAWS]))
    return {
        name: {"gain": 1 - after[name]["interval_score"] / before[name]["interval_score"]}
        for name in before
    }


def widened(network: Network, model: FieldModel, test: HeldOut) -> Network:
    """With a factor for each quantity, so that its 90% intervals hold 90% of the test's truths.

    This is split conformal prediction.
    """
    drawn = network._draw_unbounded(model, test.inputs, DRAWS, seed=0)
    truths = UnboundedScale(model.priors, network.record["reported"]).to_unbounded(test.values)
    median = np.median(drawn, axis=1)
    low, high = np.quantile(drawn, ENDS, axis=1)
    nearer_end = np.where(truths > median, high, low)
    needed = (truths - median) / (nearer_end - median)
    factors = np.quantile(needed, LEVEL, axis=0).clip(1, MOST_WIDENING)
    return replace(network, arrays={**network.arrays, "widening": factors})


def least_by_chance(count: int) -> float:
    """The coverage that is three standard errors short of the right one."""
    return LEVEL - 3 * math.sqrt(LEVEL * (1 - LEVEL) / count)


def coverage_problems(scores: dict[str, dict[str, float]], count: int) -> list[str]:
    least = least_by_chance(count) - COVERAGE_SLACK
    return [
        f"the network's 90% intervals held only {row['coverage_90']:.0%} of the true {name} in its "
        "own test; train with a greater effort"
        for name, row in scores.items()
        if row["coverage_90"] < least
    ]


class _Answers(NamedTuple):
    """A test's true values (n, size) and its posteriors (n, draws, size), in their own units."""

    truths: NDArray
    drawn: NDArray


def _answers(network: Network, model: FieldModel, test: HeldOut, draws: int = DRAWS) -> _Answers:
    scales = UnboundedScale(model.priors, network.record["reported"])
    drawn = network._draw(model, test.inputs, draws, seed=0)
    return _Answers(scales.in_own_units(test.values), scales.in_own_units(drawn))


def _scores(network: Network, model: FieldModel, answers: _Answers) -> dict[str, dict[str, float]]:
    """By quantity, in ln where it is positive, and beside those of the prior alone."""
    priors = model.priors
    reported = network.record["reported"]
    truths, drawn = answers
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
