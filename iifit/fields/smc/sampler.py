"""The exact sampler of a field: independent tempered populations, run until they agree."""

import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

from iifit.data.dataset import Dataset
from iifit.fields.model import FieldModel
from iifit.fields.particles import STAR_SIZE
from iifit.fields.sampler import FieldSampler
from iifit.fields.smc.mixing import Mixing, is_ample, measure_mixing
from iifit.fields.smc.result import assemble
from iifit.fields.smc.space import FieldSpace
from iifit.fields.smc.stored import FieldRun, restore_runs, store_runs
from iifit.forward.threads import thread_map
from iifit.limits import require_within_limit
from iifit.model.likelihood import Likelihood
from iifit.model.priors import Priors
from iifit.progress import watching
from iifit.results.result import Result
from iifit.sampling.checkpoint import Journal
from iifit.sampling.settings import Settings, require_at_least
from iifit.sampling.tempering import CROWD, HISTORY_SWEEPS, Run

STREAM = 21
DEFAULT_CALLS = 1_100_000  # under ten minutes on two cores, for nine epochs
# ln L of a stored particle may differ by this much, if only a mock's last digits have changed.
SAME_LIKELIHOOD = 1.0


@dataclass(frozen=True)
class Tempered(FieldSampler):
    """Sequential Monte Carlo over the stars themselves.

    Attributes:
        particles: in each population.
        runs: independent populations, whose agreement is the test of convergence.
    """

    name = "smc"
    particles: int = 300
    runs: int = 2

    def __post_init__(self) -> None:
        require_at_least(self, particles=40, runs=2)
        require_within_limit("particles", self.particles, "sampler.particles")
        require_within_limit("runs", self.runs, "sampler.runs")

    def fit(
        self,
        dataset: Dataset,
        priors: Priors,
        seed: int,
        settings: Settings,
        device: str,
        journal: Journal,
        bar: tqdm,
    ) -> Result:
        model = FieldModel(Likelihood._settled(dataset, priors, settings.accuracy, device))
        self._require_memory(model)
        budget = settings.changed().get("max_calls", DEFAULT_CALLS)
        monitor = _Monitor(journal, bar, budget)
        # The matrices are small, and their threads would fight the kernel's.
        with threadpool_limits(1, "blas"), watching(monitor):
            space = FieldSpace(model)
            runs = [Run(space, self.particles, [seed, STREAM, index]) for index in range(self.runs)]
            restore_runs(runs, model, journal.state)
            journal.vouch(lambda: _has_these_data(runs[0]))
            monitor.follow(runs)

            names = [*priors.names, *model.reported]
            mixing = measure_mixing(runs, names)
            while monitor.calls < budget and not is_ample(mixing, settings.ess):
                monitor.advance(_hindmost(runs))
                journal.state = store_runs(runs, model)
                journal.tick()
                mixing = measure_mixing(runs, names)
                bar.set_postfix_str(_status(runs, mixing), refresh=False)

            journal.save()
            bar.set_postfix_str("checking the draws", refresh=False)
            rng = np.random.default_rng([seed, STREAM])
            return assemble(model, runs, mixing, self.name, seed, settings, rng)

    def _require_memory(self, model: FieldModel) -> None:
        """Each particle's stars are held in its history, and in its rows at every exposure."""
        numbers = sum(
            patch.slots * (STAR_SIZE * HISTORY_SWEEPS + 3 * len(patch.view.time))
            for patch in model.patches.values()
        )
        megabytes = 8e-6 * numbers * CROWD * self.particles * self.runs
        place = "with this field.radius, sampler.particles and sampler.runs"
        require_within_limit("megabytes of particles", int(megabytes), place)


class _Monitor:
    """Watches the runs from inside their rounds, which can take minutes, and stops them there."""

    def __init__(self, journal: Journal, bar: tqdm, budget: int) -> None:
        self.journal = journal
        self.bar = bar
        self.runs: Sequence[FieldRun] = ()
        self._abandoned = threading.Event()
        self._lock = threading.Lock()
        bar.total = budget  # so that it estimates the longest that the fit can take
        bar.miniters = 0
        bar.set_postfix_str("drawing from the prior")

    def follow(self, runs: Sequence[FieldRun]) -> None:
        self.runs = runs
        self.bar.n = self.bar.last_print_n = self.bar.initial = self.calls

    @property
    def calls(self) -> int:
        return sum(run.progress.calls for run in self.runs)

    def __call__(self, images: int) -> None:
        self.journal.stop_if_asked()
        if self._abandoned.is_set():
            raise KeyboardInterrupt
        with self._lock:
            self.bar.update(min(self.calls, self.bar.total) - self.bar.n)

    def advance(self, runs: Sequence[FieldRun]) -> None:
        """One round of each, side by side."""

        def watched(run: FieldRun) -> None:
            with watching(self):
                run.advance()

        try:
            thread_map(watched, runs)
        except BaseException:
            self._abandoned.set()  # or the other threads would finish their rounds
            raise


def _hindmost(runs: Sequence[FieldRun]) -> list[FieldRun]:
    """A run that is ahead waits, so that all the traces have one length."""
    least = min(run.kept_rounds for run in runs)
    return [run for run in runs if run.kept_rounds == least]


def _has_these_data(run: FieldRun) -> bool:
    stored = run.population
    now = run.space.evaluate(stored.particles)
    with np.errstate(invalid="ignore"):
        return bool(
            np.nanmedian(np.abs(now.log_likelihood - stored.log_likelihood)) < SAME_LIKELIHOOD
        )


def _status(runs: Sequence[FieldRun], mixing: Mapping[str, Mixing]) -> str:
    if mixing:
        return f"mixing, runs differ by {max(own.gap for own in mixing.values()):.2f}"
    least = min(run.progress.inverse_temperature for run in runs)
    return f"tempering, inverse temperature {least:.2g}" if least < 1 else "burning in"
