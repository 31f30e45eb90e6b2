"""The exact sampler of a field: independent tempered populations, pooled by their evidence."""

import threading
from contextlib import closing
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from iifit.errors import InputError, require_within_limit
from iifit.inference.engine import Engine, FitContext
from iifit.inference.settings import require_at_least
from iifit.inference.smc.populations import (
    STREAM,
    ReplicateSet,
    ReplicateSpec,
    SMCWorker,
    StoppingRule,
    run_on_worker,
)
from iifit.inference.smc.result import assemble
from iifit.inference.smc.stored import Arrays, FieldRun, store_run
from iifit.inference.smc.tempering import CROWD, HISTORY_SWEEPS
from iifit.model.field_model import FieldModel
from iifit.model.patch import STAR_SIZE
from iifit.progress import watching
from iifit.render.choosing import FEW_AT_A_TIME, warn_of_idle_device
from iifit.render.threads import core_count, thread_map
from iifit.results.result import Result
from iifit.store.checkpoint import Journal
from iifit.store.runner import Job, Runner

DEFAULT_CALLS = 1_350_000  # under ten minutes on two cores, for nine epochs
COPIES = 2  # of a population's history, while it is extended


@dataclass(frozen=True)
class SMCEngine(Engine):
    """Sequential Monte Carlo over the stars themselves.

    Attributes:
        particles: in each population.
        runs: the least number of populations. More are added until their pool converges.
    """

    name = "smc"
    particles: int = 150
    runs: int = 2

    def __post_init__(self) -> None:
        require_at_least(self, particles=40, runs=2)
        require_within_limit("particles", self.particles, "sampler.particles")
        require_within_limit("runs", self.runs, "sampler.runs")

    def _run(self, model: FieldModel, context: FitContext) -> Result:
        warn_of_idle_device(context.device, f"{self.name}, {FEW_AT_A_TIME}")
        budget = context.settings.changed().get("max_calls", DEFAULT_CALLS)
        stopping = StoppingRule(self.runs, context.settings.ess, budget, may_give_up=False)
        return self.sample(model, stopping, context)

    def sample(self, model: FieldModel, stopping: StoppingRule, context: FitContext) -> Result:
        self._require_memory(model)
        journal = context.journal
        # The matrices are small, and their threads would fight the kernel's.
        with threadpool_limits(1, "blas"), watching(lambda _: journal.stop_if_asked()):
            worker = SMCWorker(model, self.particles)
            replicates = ReplicateSet(worker, stopping, context.seed, journal.state)
            ReplicateRunner(replicates, journal, context.bar).run(context.runner)
            context.bar.set_postfix_str("checking the draws")
            rng = np.random.default_rng([context.seed, STREAM])
            return assemble(replicates, self.name, context.settings, rng)

    def _require_memory(self, model: FieldModel) -> None:
        """Each particle's stars are held in its history, and in its rows at every exposure."""
        numbers = sum(
            patch.slots * (COPIES * STAR_SIZE * HISTORY_SWEEPS + 3 * len(patch.view.time))
            for patch in model.patches.values()
        )
        megabytes = 8e-6 * numbers * CROWD * self.particles * MOST_THREADS
        place = "with this field.radius and sampler.particles"
        require_within_limit("megabytes of particles", int(megabytes), place)


MOST_THREADS = 4  # a third of a population's time is Python's, which threads cannot share


class _NotNeeded(Exception):
    """Stops a population in flight."""


class ReplicateRunner:
    """Runs populations, on threads or on Dask, until there are enough."""

    def __init__(self, replicates: ReplicateSet, journal: Journal, bar: tqdm) -> None:
        self.replicates = replicates
        self.journal = journal
        self.bar = bar
        self._lock = threading.RLock()
        self._abandoned = False
        bar.total = (
            replicates.stopping.calls
        )  # so that it estimates the longest that the fit can take
        bar.n = bar.last_print_n = bar.initial = min(replicates.calls_made, bar.total)
        bar.miniters = 0
        bar.set_postfix_str("drawing from the prior")

    def run(self, runner: Runner | None) -> None:
        if self.replicates.is_complete:
            return
        if runner is None:
            self._on_threads(min(core_count(), MOST_THREADS))
        elif runner.workers == 0 and runner.scheduler is None:
            self._on_threads(1)
        else:
            self._on_dask(runner)
        self.journal.save()

    def _on_threads(self, count: int) -> None:
        """Each round is saved, so a killed run loses almost nothing."""
        specs = self.replicates.specs()

        def next_spec() -> ReplicateSpec | None:
            with self._lock:
                return None if self.replicates.is_complete else next(specs, None)

        def work(_: int) -> None:
            try:
                with watching(self._watch):
                    while spec := next_spec():
                        self._run_here(spec)
            except _NotNeeded:
                pass
            except BaseException:
                self._abandoned = True  # or the other threads would go on
                raise

        thread_map(work, range(count))

    def _run_here(self, spec: ReplicateSpec) -> None:
        def after_round(run: FieldRun) -> None:
            if not run.is_finished:
                self._record(spec.number, store_run(run))
            if self.replicates.diagnostics is None:
                status = f"inverse temperature {run.progress.inverse_temperature:.2g}"
                self.bar.set_postfix_str(status, refresh=False)

        self._record(
            spec.number, self.replicates.worker.run(spec, self.replicates.seed, after_round)
        )

    def _on_dask(self, runner: Runner) -> None:
        """Each population is saved as it ends."""
        replicates = self.replicates
        jobs = {str(spec.number): Job(spec, replicates.seed) for spec in replicates.specs()}
        self.bar.set_postfix_str("waiting for the first runs")
        ended = runner._execute(run_on_worker, replicates.worker, jobs)
        with watching(self._watch), closing(ended):
            for name, record in ended:
                if "error" in record:
                    raise InputError(f"a run failed ({record['error']}); run again to resume")
                self._record(int(name), record["outcome"])
                self.journal.save()
                if replicates.is_complete:
                    break

    def _record(self, number: int, arrays: Arrays) -> None:
        with self._lock:
            self.replicates.record(number, arrays)
            self.journal.state = self.replicates.state
            self.journal.tick()
            if diagnostics := self.replicates.diagnostics:
                status = f"{diagnostics.populations} runs, error {diagnostics.error:.3f}"
                self.bar.set_postfix_str(
                    f"{status} (needs {diagnostics.allowed:.3f})", refresh=False
                )
            self.bar.update(min(self.replicates.calls_made, self.bar.total) - self.bar.n)

    def _watch(self, images: int) -> None:
        """Called from inside rounds, which can take minutes."""
        self.journal.stop_if_asked()
        if self._abandoned or self.replicates.is_complete:
            raise _NotNeeded
        with self._lock:
            self.bar.update(0)
