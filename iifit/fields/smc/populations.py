"""The populations of one fit: how each is grown, which are done, and whether they are enough.

Populations are numbered, and a fit uses the fewest first ones that converge or spend the budget.
So its result does not depend on how many workers ran, and does not favour quick populations.
"""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from iifit.fields.model import FieldModel
from iifit.fields.smc import stored
from iifit.fields.smc.space import FieldSpace
from iifit.fields.smc.stored import Arrays, FieldRun, Outcome
from iifit.limits import LIMITS
from iifit.model.likelihood import Likelihood
from iifit.sampling.pooling import Pool, Verdict
from iifit.sampling.tempering import Run
from iifit.storage import under, with_prefix

STREAM = 21
# A fit that may give up does so after this share of its budget, if it needs so many budgets more.
PATIENT_SHARE = 0.4
HOPELESS = 4.0


class Order(NamedTuple):
    """For one population.

    Attributes:
        calls: after which it stops, even unfinished.
        start: its arrays, if it has been begun.
    """

    number: int
    calls: float
    start: Arrays


@dataclass(frozen=True)
class Nursery:
    """All that a worker needs in order to grow any population of a fit."""

    likelihood: Likelihood
    particles: int

    @cached_property
    def space(self) -> FieldSpace:
        return FieldSpace(FieldModel(self.likelihood))

    def __reduce__(self) -> tuple:
        return Nursery, (self.likelihood, self.particles)

    def run_for(self, order: Order, seed: int) -> FieldRun:
        run = Run(self.space, self.particles, [seed, STREAM, order.number])
        if order.start:
            stored.restore_run(run, self.space.model, order.start)
        return run

    def grow(
        self, order: Order, seed: int, after_round: Callable[[FieldRun], object] | None = None
    ) -> dict[str, NDArray]:
        """The arrays of the finished population, or of where it stopped."""
        run = self.run_for(order, seed)
        while not run.is_finished and run.progress.calls < order.calls:
            run.advance()
            if after_round:
                after_round(run)
        return stored.store_outcome(Outcome.of(run)) if run.is_finished else stored.store_run(run)


def grow_on_worker(nursery: Nursery, order: Order, seed: int) -> dict[str, NDArray]:
    """A task for a `Runner`."""
    with threadpool_limits(1, "blas"):
        return nursery.grow(order, seed)


class Goal(NamedTuple):
    """When a fit ends.

    Attributes:
        least: populations. They share the budget, so that a small one is never far exceeded.
        may_give_up: whether it ends early once convergence is out of its budget's reach.
    """

    least: int
    ess: int
    calls: int
    may_give_up: bool


class Ledger:
    """Every population's arrays, by number.

    Attributes:
        counted: the outcomes of the first populations, as far as they are done and needed.
        verdict: on those, once there are enough to judge.
        is_closed: whether the fit needs no more.
    """

    def __init__(self, nursery: Nursery, goal: Goal, seed: int, state: Arrays) -> None:
        self.nursery = nursery
        self.model = nursery.space.model
        self.goal = goal
        self.seed = seed
        numbers = {int(found[1]) for name in state if (found := re.match(r"run(\d+)_", name))}
        self.arrays = {number: under(f"run{number}_", state) for number in sorted(numbers)}
        self.counted: list[Outcome] = []
        self.verdict: Verdict | None = None
        self.is_closed = False
        self._count()

    @property
    def state(self) -> dict[str, NDArray]:
        """For the checkpoint."""
        state: dict[str, NDArray] = {}
        for number, arrays in self.arrays.items():
            state |= with_prefix(f"run{number}_", arrays)
        return state

    @property
    def calls_made(self) -> int:
        """By all the populations, counted or not."""
        return sum(stored.restore_progress(arrays).calls for arrays in self.arrays.values())

    @property
    def calls_counted(self) -> int:
        return sum(outcome.progress.calls for outcome in self.counted)

    @property
    def has_reached_posterior(self) -> bool:
        return all(outcome.progress.inverse_temperature == 1 for outcome in self.counted)

    @property
    def pool(self) -> Pool:
        """Short of the posterior, the evidences do not compare, and so count alike."""
        ln_evidences = [outcome.progress.ln_evidence for outcome in self.counted]
        if not self.has_reached_posterior:
            ln_evidences = [0.0] * len(ln_evidences)
        return Pool(ln_evidences, [len(outcome.values) for outcome in self.counted])

    def orders(self) -> Iterator[Order]:
        """For all the populations that may yet be needed."""
        for number in range(len(self.counted), LIMITS["runs"]):
            if not self._is_done(number):
                yield self._order(number)

    def record(self, number: int, arrays: Arrays) -> None:
        self.arrays[number] = dict(arrays)
        self._count()

    def _order(self, number: int) -> Order:
        calls = self.goal.calls / self.goal.least if number < self.goal.least else math.inf
        return Order(number, calls, self.arrays.get(number, {}))

    def _is_done(self, number: int) -> bool:
        order = self._order(number)
        if not order.start:
            return False
        spent = stored.restore_progress(order.start).calls >= order.calls
        return spent or stored.is_finished(order.start)

    def _count(self) -> None:
        while not self.is_closed and self._is_done(number := len(self.counted)):
            order = self._order(number)
            if stored.is_finished(order.start):
                self.counted.append(stored.restore_outcome(order.start, self.model))
            else:
                self.counted.append(Outcome.of(self.nursery.run_for(order, self.seed)))
            if len(self.counted) >= self.goal.least:
                self._judge()

    def _judge(self) -> None:
        if not self.has_reached_posterior:
            self.is_closed = True
            return
        names = [*self.model.priors.names, *self.model.reported]
        values = np.concatenate([outcome.values for outcome in self.counted])
        quantities = dict(zip(names, values.T, strict=True))
        self.verdict = Verdict.of(self.pool, quantities, self.goal.ess)

        spent = self.calls_counted / self.goal.calls
        is_hopeless = spent > PATIENT_SHARE and spent * self.verdict.shortfall > HOPELESS
        self.is_closed = (
            not self.verdict.faults
            or spent >= 1
            or (self.goal.may_give_up and is_hopeless)
            or len(self.counted) == LIMITS["runs"]
        )
