"""The size of a training, and the order in which it makes and reads its simulations.

It makes them a stage at a time on disk, and reads them a block at a time. So neither its memory
nor its folder grows with the effort.
"""

import itertools
import math
from typing import NamedTuple

BATCH = 512  # simulations in a step, up to an effort of 1
BATCH_MULTIPLE = 64
# Powers of the effort. The simulations follow it, and with these so does the optimiser's time on a
# CPU, near an effort of 1. A GPU has time to spare for wide layers.
SAMPLES_POWER = 0.8
WIDTH_POWER = 0.3
BATCH_POWER = 0.4  # a GPU takes a large batch in the time of a small one
SIMULATIONS_PER_STEP = 16  # with more steps, the network would learn its simulations by heart
FEW_STEPS = 500  # too few for that, so a training of up to so many takes twice as many
LEAST_SIMULATIONS = 200
BLOCK = 150_000  # simulations that are in memory together
STEPS_PER_BLOCK = 500  # at most


class TrainingSize(NamedTuple):
    """The work of one training.

    Attributes:
        batch: the simulations in each step of the optimiser.
        width: that of the network's layers, as a multiple of the default.
    """

    effort: float
    simulations: int
    steps: int
    batch: int
    width: float

    @staticmethod
    def of(effort: float, simulations: int, standard: int, steps: int) -> "TrainingSize":
        """For a kind of network that takes `standard` simulations and `steps` at an effort of 1."""
        simulations = max(simulations, LEAST_SIMULATIONS)
        # With fewer than the standard simulations, a larger network would learn them by heart.
        growth = min(effort, max(1.0, simulations / standard))
        batch = BATCH_MULTIPLE * round(BATCH * max(growth, 1) ** BATCH_POWER / BATCH_MULTIPLE)
        steps = round(steps * growth**SAMPLES_POWER * BATCH / batch)
        most = simulations // SIMULATIONS_PER_STEP
        most = max(most, min(2 * simulations // SIMULATIONS_PER_STEP, FEW_STEPS))
        steps = min(steps, most)
        return TrainingSize(effort, simulations, steps, batch, round(growth**WIDTH_POWER, 3))

    @property
    def halfway(self) -> int:
        """The step up to which only the first half of the simulations is read."""
        return self.steps // 2


class TrainingBlock(NamedTuple):
    """Some simulations, by their numbers, and the step until which the optimiser reads them."""

    simulations: range
    until: int


def stages_of(size: TrainingSize, largest: int) -> list[range]:
    """The numbers of the simulations that lie on disk together."""
    edges = [*range(0, size.simulations, largest), size.simulations]
    return [range(start, stop) for start, stop in itertools.pairwise(edges)]


def blocks_of(size: TrainingSize, stage: range) -> list[TrainingBlock]:
    """A stage's share of the steps, which pass over its parts in turn."""
    first = size.steps * stage.start // size.simulations
    last = size.steps * stage.stop // size.simulations
    length = min(math.ceil(size.steps * BLOCK / size.simulations), STEPS_PER_BLOCK)
    edges = {*range(first, last, length), last}
    if first < size.halfway < last:
        edges.add(size.halfway)

    blocks = []
    for turn, until in enumerate(sorted(edges)[1:]):
        available = stage
        if until <= size.halfway:
            available = range(stage.start, min(stage.stop, size.simulations // 2))
        parts = math.ceil(len(available) / BLOCK)
        start = len(available) * (turn % parts) // parts
        stop = len(available) * (turn % parts + 1) // parts
        blocks.append(TrainingBlock(available[start:stop], until))
    return blocks
