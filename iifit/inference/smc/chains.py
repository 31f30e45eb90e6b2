"""Chains that start at a mock's truth; see docs/methods.md#chains-from-the-truth.

The truth is an exact draw from the mock's posterior. Chains from it need no search. Their spread
grows towards the posterior's width from below, and their distance from the truth to √2 times that.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr
from threadpoolctl import threadpool_limits

from iifit.batches import take
from iifit.errors import InputError
from iifit.inference.smc.curvature_move import CurvatureMove
from iifit.inference.smc.space import FieldSpace
from iifit.inference.smc.tempering import Move, Run
from iifit.model.field_model import FieldModel
from iifit.model.parameters import BULK
from iifit.model.patch import FieldParticles
from iifit.observing.field_mock import true_fields
from iifit.results.posterior import is_relative, relative_width

COPIES = 48
ROUNDS = 40  # at an effort of 1
CENTRAL = ndtr(1) - ndtr(-1)  # the share of a posterior that lies within its width
STREAM = 22
LEADING = (1, 3)  # the stars in each curvature move
FIRST_STEP = 0.3
RISING = 1.15  # the last quarter's width over the second's


class ChainSpread(NamedTuple):
    """By quantity.

    Attributes:
        widths: the `relative_width` over the last quarter of the rounds.
        distances: the distance from the truth that holds as many of those draws, over √2. It sees
            chains that drift together, but tends to the width only on average over mocks.
        rising: whether the width was still growing.
        draws: those of that quarter, (n,).
    """

    widths: dict[str, float]
    distances: dict[str, float]
    rising: dict[str, bool]
    draws: dict[str, NDArray]


class ChainSpace(FieldSpace):
    """The sampler's moves learn their size from the population, so these add some that do not."""

    def __init__(self, model: FieldModel) -> None:
        super().__init__(model)
        self.move_count += len(LEADING) * len(model.patches)

    def moves(
        self, history: FieldParticles, rng: np.random.Generator
    ) -> Sequence[Move[FieldParticles]]:
        recent = take(history, history.size - 1 - rng.integers(COPIES // 2, size=1) % history.size)
        patches = self.model.patches.values()
        added = [CurvatureMove(self.model, own, k, recent) for own in patches for k in LEADING]
        return [*super().moves(history, rng), *added]


def true_particle(model: FieldModel) -> FieldParticles:
    """A mock's own fields, as one particle."""
    mock = model.design
    priors = model.priors
    if not mock.stars or not {*priors.names, *BULK} <= mock.truth.keys():
        raise InputError("chains start at the truth, so they need a mock with all of it")
    shared = priors.to_normal(np.array([[mock.truth[name] for name in priors.names]]))
    bulk = np.array([[mock.truth[name] for name in BULK]]) / (model.bulk_dispersion or 1.0)
    values = priors.named(priors.from_normal(shared))
    fields = true_fields(priors.system, mock.truth, mock.stars)
    patches = {
        label: patch.cut_from(fields[label], values, patch.surroundings(values, bulk))
        for label, patch in model.patches.items()
    }
    return FieldParticles(shared, bulk, patches, np.full((1, len(model.reported)), np.nan))


def run_chains(model: FieldModel, seed: int, rounds: int = ROUNDS) -> ChainSpread:
    """From the truth of the model's data."""
    space = ChainSpace(model)
    run = Run(space, COPIES, [seed, STREAM])
    start = model.observe(true_particle(model)).particles
    truths = np.append(model.priors.from_normal(start.shared), start.reported)
    run.begin_at_posterior(take(start, np.zeros(COPIES, int)))
    run.step_sizes[:] = FIRST_STEP
    with threadpool_limits(1, "blas"):
        for index in range(rounds):
            if index < rounds // 2:  # the step sizes have far to go, so they keep adapting
                run.progress.settled = 0
            run.advance()
    trace: Any = run.trace
    shared, reported = np.split(trace.values, [len(model.priors.names)], axis=-1)
    own_units = model.priors.from_normal(shared.reshape(COPIES * rounds, -1)).reshape(shared.shape)
    columns = np.concatenate([own_units, reported], axis=-1)

    spread = ChainSpread({}, {}, {}, {})
    for index, name in enumerate([*model.priors.names, *model.reported]):
        _, second, _, last = (part.ravel() for part in np.array_split(columns[..., index], 4, 1))
        spread.widths[name] = relative_width(name, last)
        spread.distances[name] = _distance(name, last, truths[index])
        spread.rising[name] = spread.widths[name] > RISING * relative_width(name, second)
        spread.draws[name] = last
    return spread


def _distance(name: str, draws: NDArray, truth: float) -> float:
    is_in_ln = is_relative(name) and min(draws.min(), truth) > 0
    offsets = np.log(draws / truth) if is_in_ln else draws - truth
    return float(np.quantile(np.abs(offsets), CENTRAL)) / math.sqrt(2)


def rounds_for(effort: float | None) -> int:
    """The chains run on the CPU, so their effort is 1 by default on any device."""
    return round(ROUNDS * (effort or 1.0))


def lower_bounds(widths: Sequence[float], distances: Sequence[float]) -> Sequence[float]:
    """The measure of some fields' chains that has the greater median.

    Taking the greater of each field's two would pick out chance, and so pass the true width.
    """
    return distances if np.median(distances) > np.median(widths) else widths
