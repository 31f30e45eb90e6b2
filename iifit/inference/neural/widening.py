"""Widening the posteriors of a network that is too sure of itself."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iifit.inference.neural.network import Network
from iifit.inference.neural.reading import Reading
from iifit.inference.neural.scales import Scales
from iifit.model.priors import Priors

DRAWS = 400  # from each posterior
LEVEL = 0.9
ENDS = ((1 - LEVEL) / 2, (1 + LEVEL) / 2)
MOST_WIDENING = 2.0  # a network that needs more has not learnt its design, and should say so


class Trial(NamedTuple):
    """Simulations that a network did not train on.

    Attributes:
        inputs: of its estimator, with noise.
        values: the true ones (n, size), as in `Lessons`.
    """

    reading: Reading
    priors: Priors
    inputs: NDArray
    values: NDArray

    def part(self, rows: slice) -> "Trial":
        return self._replace(inputs=self.inputs[rows], values=self.values[rows])


def widened(network: Network, trial: Trial) -> Network:
    """With a factor for each quantity, so that its 90% intervals hold 90% of the trial's truths."""
    drawn = network._draw_unbounded(trial.reading, trial.inputs, DRAWS, seed=0)
    truths = Scales(trial.priors, network.record["reported"]).to_unbounded(trial.values)
    median = np.median(drawn, axis=1)
    low, high = np.quantile(drawn, ENDS, axis=1)
    nearer_end = np.where(truths > median, high, low)
    needed = (truths - median) / (nearer_end - median)
    factors = np.quantile(needed, LEVEL, axis=0).clip(1, MOST_WIDENING)
    return replace(network, arrays={**network.arrays, "widening": factors})
