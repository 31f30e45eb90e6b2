"""The populations of one fit: how each is run, which are done, and whether they are enough.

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

from iifit.errors import LIMITS
from iifit.files import under, with_prefix
from iifit.inference.smc import stored
from iifit.inference.smc.pooling import Pool, PoolDiagnostics
from iifit.inference.smc.space import FieldSpace
from iifit.inference.smc.stored import Arrays, FieldRun, Outcome
from iifit.inference.smc.tempering import Run
from iifit.model.field_model import FieldModel

STREAM = 21
# A fit that may give up does so after this share of its budget, if it needs so many budgets more.
PATIENT_SHARE = 0.4
HOPELESS = 4.0
LEAST_TO_JUDGE = 10  # populations; the cost that fewer predict can be wrong tenfold


class ReplicateSpec(NamedTuple):
    """What one independent SMC replicate, a population, is to do.

    Attributes:
        calls: the number after which it stops, even unfinished.
        start: the stored arrays, if the population has been begun.
    """

    number: int
    calls: float
    start: Arrays


@dataclass(frozen=True)
class SMCWorker:
    """All that a worker needs in spec to run any population of a fit."""

    model: FieldModel
    particles: int

    @cached_property
    def space(self) -> FieldSpace:
        return FieldSpace(self.model)

    def __reduce__(self) -> tuple:
        return SMCWorker, (self.model, self.particles)

    def run_for(self, spec: ReplicateSpec, seed: int) -> FieldRun:
        run = Run(self.space, self.particles, [seed, STREAM, spec.number])
        if spec.start:
            stored.restore_run(run, self.model, spec.start)
        return run

    def run(
        self,
        spec: ReplicateSpec,
        seed: int,
        after_round: Callable[[FieldRun], object] | None = None,
    ) -> dict[str, NDArray]:
        """Run one independent SMC replicate, and return its arrays, finished or not."""
        run = self.run_for(spec, seed)
        while not run.is_finished and run.progress.calls < spec.calls:
            run.advance()
            if after_round:
                after_round(run)
        return stored.store_outcome(Outcome.of(run)) if run.is_finished else stored.store_run(run)


def run_on_worker(worker: SMCWorker, spec: ReplicateSpec, seed: int) -> dict[str, NDArray]:
    """A task for a `Runner`."""
    with threadpool_limits(1, "blas"):
        return worker.run(spec, seed)


class StoppingRule(NamedTuple):
    """When a fit ends.

    Attributes:
        least: populations. They share the budget, so that a small one is never far exceeded.
        may_give_up: whether it ends early once convergence is out of its budget's reach.
    """

    least: int
    ess: int
    calls: int
    may_give_up: bool


def is_out_of_reach(spent: float, shortfall: float, populations: int) -> bool:
    """Whether a fit that has `spent` a share of its budget clearly needs many times all of it."""
    is_clear = spent > PATIENT_SHARE and populations >= LEAST_TO_JUDGE
    return is_clear and spent * shortfall > HOPELESS


class ReplicateSet:
    """Every population's arrays, by number.

    Attributes:
        counted: the outcomes of the first populations, as far as they are done and needed.
        diagnostics: on those, once there are enough to judge.
        is_complete: whether the fit needs no more.
    """

    def __init__(self, worker: SMCWorker, stopping: StoppingRule, seed: int, state: Arrays) -> None:
        self.worker = worker
        self.model = worker.model
        self.stopping = stopping
        self.seed = seed
        numbers = {int(found[1]) for name in state if (found := re.match(r"run(\d+)_", name))}
        self.arrays = {number: under(f"run{number}_", state) for number in sorted(numbers)}
        self.counted: list[Outcome] = []
        self.diagnostics: PoolDiagnostics | None = None
        self.is_complete = False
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

    def specs(self) -> Iterator[ReplicateSpec]:
        """For all the populations that may yet be needed."""
        for number in range(len(self.counted), LIMITS["runs"]):
            if not self._is_done(number):
                yield self._spec(number)

    def record(self, number: int, arrays: Arrays) -> None:
        self.arrays[number] = dict(arrays)
        self._count()

    def _spec(self, number: int) -> ReplicateSpec:
        calls = (
            self.stopping.calls / self.stopping.least if number < self.stopping.least else math.inf
        )
        return ReplicateSpec(number, calls, self.arrays.get(number, {}))

    def _is_done(self, number: int) -> bool:
        spec = self._spec(number)
        if not spec.start:
            return False
        spent = stored.restore_progress(spec.start).calls >= spec.calls
        return spent or stored.is_finished(spec.start)

    def _count(self) -> None:
        while not self.is_complete and self._is_done(number := len(self.counted)):
            spec = self._spec(number)
            if stored.is_finished(spec.start):
                self.counted.append(stored.restore_outcome(spec.start, self.model))
            else:
                self.counted.append(Outcome.of(self.worker.run_for(spec, self.seed)))
            if len(self.counted) >= self.stopping.least:
                self._diagnose()

    def _diagnose(self) -> None:
        if not self.has_reached_posterior:
            self.is_complete = True
            return
        names = [*self.model.priors.names, *self.model.reported]
        values = np.concatenate([outcome.values for outcome in self.counted])
        quantities = dict(zip(names, values.T, strict=True))
        self.diagnostics = PoolDiagnostics.of(self.pool, quantities, self.stopping.ess)

        spent = self.calls_counted / self.stopping.calls
        is_hopeless = is_out_of_reach(spent, self.diagnostics.shortfall, len(self.counted))
        self.is_complete = (
            not self.diagnostics.faults
            or spent >= 1
            or (self.stopping.may_give_up and is_hopeless)
            or len(self.counted) == LIMITS["runs"]
        )
