"""Whether independent runs have mixed."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iifit.sampling.tempering import Run, Trace

LEAST_ROUNDS = 4  # that are kept, before mixing is judged
MAX_KEPT_ROUNDS = 40
MAX_GAP = 0.1  # between two runs' cumulative probabilities
LEAST_TURNOVER = 1.5  # a particle that keeps its values has not shown that the run mixes
ESS_SHARE = 0.2  # of `Settings.ess`, which is set for chains that cost far less
# A run ends only well inside those limits, so that a lucky moment does not end it.
GAP_MARGIN = 0.6
TURNOVER_MARGIN = 1.3


class Mixing(NamedTuple):
    """Of one quantity.

    Attributes:
        gap: the largest Kolmogorov-Smirnov distance between two runs.
        turnover: how many independent values each particle has had, in the slowest run.
        ess: the effective sample size of all the runs.
    """

    gap: float
    turnover: float
    ess: float


def stacked_traces(runs: Sequence[Run]) -> Trace:
    """The runs' kept draws, (runs, particles, rounds, ...), or else their last populations."""
    traces = [run.trace for run in runs if run.trace is not None]
    length = min(run.kept_rounds for run in runs)
    if length:
        first = length // 4  # the first quarter still remembers the tempering
        thinning = 1 + 3 * length // 4 // MAX_KEPT_ROUNDS
        rounds = np.arange(length - 1, first - 1, -thinning)[::-1]
    else:
        traces = [run.latest_draws() for run in runs]
        rounds = np.array([0])
    values = np.stack([trace.values[:, rounds] for trace in traces])
    return Trace(values, np.stack([trace.log_likelihood[:, rounds] for trace in traces]))


def measure_mixing(runs: Sequence[Run], names: Sequence[str]) -> dict[str, Mixing]:
    """By quantity; empty if too few rounds have been kept."""
    if min(run.kept_rounds for run in runs) < LEAST_ROUNDS:
        return {}
    from scipy.stats import ks_2samp  # slow to import

    found = {}
    for name, by_run in zip(names, np.moveaxis(stacked_traces(runs).values, -1, 0), strict=True):
        pairs = itertools.combinations(by_run.reshape(len(runs), -1), 2)
        gap = max(float(ks_2samp(*pair, method="asymp").statistic) for pair in pairs)
        turnover = min(map(_turnover, by_run))
        found[name] = Mixing(gap, turnover, ess=turnover * by_run[..., 0].size)
    return found


def is_ample(mixing: Mapping[str, Mixing], ess: int) -> bool:
    """Whether sampling may stop."""
    return bool(mixing) and all(
        own.gap < GAP_MARGIN * MAX_GAP
        and own.turnover >= TURNOVER_MARGIN * LEAST_TURNOVER
        and own.ess >= ESS_SHARE * ess
        for own in mixing.values()
    )


def mixing_problems(mixing: Mapping[str, Mixing], ess: int) -> list[str]:
    if not mixing:
        return [
            "the budget ended before the populations reached the posterior; raise sampler.max_calls"
        ]
    remedy = "raise sampler.max_calls to continue, or sampler.particles to start again"
    apart = max(mixing, key=lambda name: mixing[name].gap)
    stuck = min(mixing, key=lambda name: mixing[name].turnover)
    found = []
    if mixing[apart].gap > MAX_GAP:
        found.append(
            f"the field has not mixed: independent runs differ by {mixing[apart].gap:.2f} "
            f"in the cumulative probability of {apart} (needs < {MAX_GAP}); {remedy}"
        )
    if mixing[stuck].turnover < LEAST_TURNOVER:
        found.append(
            f"the field has not mixed: each particle has had only {mixing[stuck].turnover:.1f} "
            f"independent values of {stuck} (needs {LEAST_TURNOVER}); {remedy}"
        )
    elif mixing[stuck].ess < ESS_SHARE * ess:
        found.append(
            f"{stuck} has only {mixing[stuck].ess:.0f} effective samples (needs "
            f"{ESS_SHARE * ess:.0f}); {remedy}"
        )
    return found


def _turnover(trace: NDArray) -> float:
    """From one run's values (particles, rounds). It is 1 if no particle moves."""
    ranks = np.searchsorted(np.sort(trace.ravel()), trace)
    if not ranks.var():
        return float(trace.shape[1])
    return float(ranks.var() / ranks.mean(1).var())
