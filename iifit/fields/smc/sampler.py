"""The exact sampler of a field: independent tempered populations, pooled by their evidence."""

from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from iifit.data.dataset import Dataset
from iifit.fields.model import FieldModel
from iifit.fields.particles import STAR_SIZE
from iifit.fields.sampler import FieldSampler
from iifit.fields.smc.growing import MOST_THREADS, Grower
from iifit.fields.smc.populations import STREAM, Goal, Ledger, Nursery
from iifit.fields.smc.result import assemble
from iifit.fields.smc.stored import restore_population
from iifit.forward.choosing import warn_of_idle_device
from iifit.limits import require_within_limit
from iifit.model.likelihood import Likelihood
from iifit.model.priors import Priors
from iifit.progress import watching
from iifit.results.result import Result
from iifit.sampling.checkpoint import Journal
from iifit.sampling.settings import Settings, require_at_least
from iifit.sampling.tempering import CROWD, HISTORY_SWEEPS
from iifit.tasks.runner import Runner

DEFAULT_CALLS = 1_350_000  # under ten minutes on two cores, for nine epochs
# ln L of a stored particle may differ by this much, if only a mock's last digits have changed.
SAME_LIKELIHOOD = 1.0
COPIES = 2  # of a population's history, while it is extended


@dataclass(frozen=True)
class Tempered(FieldSampler):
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

    def fit(
        self,
        dataset: Dataset,
        priors: Priors,
        seed: int,
        settings: Settings,
        device: str,
        journal: Journal,
        bar: tqdm,
        runner: Runner | None = None,
    ) -> Result:
        warn_of_idle_device(device, self.name)
        likelihood = Likelihood._settled(dataset, priors, settings.accuracy)
        budget = settings.changed().get("max_calls", DEFAULT_CALLS)
        goal = Goal(self.runs, settings.ess, budget, may_give_up=False)
        return self.sample(likelihood, goal, seed, settings, journal, bar, runner)

    def sample(
        self,
        likelihood: Likelihood,
        goal: Goal,
        seed: int,
        settings: Settings,
        journal: Journal,
        bar: tqdm,
        runner: Runner | None,
    ) -> Result:
        self._require_memory(FieldModel(likelihood))
        # The matrices are small, and their threads would fight the kernel's.
        with threadpool_limits(1, "blas"), watching(lambda _: journal.stop_if_asked()):
            ledger = Ledger(Nursery(likelihood, self.particles), goal, seed, journal.state)
            journal.vouch(lambda: _has_these_data(ledger))
            Grower(ledger, journal, bar).grow(runner)
            bar.set_postfix_str("checking the draws")
            return assemble(ledger, self.name, settings, np.random.default_rng([seed, STREAM]))

    def _require_memory(self, model: FieldModel) -> None:
        """Each particle's stars are held in its history, and in its rows at every exposure."""
        numbers = sum(
            patch.slots * (COPIES * STAR_SIZE * HISTORY_SWEEPS + 3 * len(patch.view.time))
            for patch in model.patches.values()
        )
        megabytes = 8e-6 * numbers * CROWD * self.particles * MOST_THREADS
        place = "with this field.radius and sampler.particles"
        require_within_limit("megabytes of particles", int(megabytes), place)


def _has_these_data(ledger: Ledger) -> bool:
    stored = restore_population(next(iter(ledger.arrays.values())), ledger.model)
    now = ledger.nursery.space.evaluate(stored.particles)
    with np.errstate(invalid="ignore"):
        change = np.abs(now.log_likelihood - stored.log_likelihood)
    return bool(np.nanmedian(change) < SAME_LIKELIHOOD)
