"""The fits of one comparison, each with a checkpoint of its own."""

import shutil
import warnings
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iifit.analysis.fitting import run_fit
from iifit.analysis.reweighting import move_to
from iifit.data.dataset import Dataset
from iifit.errors import InputWarning
from iifit.inference.sampling import sample
from iifit.inference.settings import Settings
from iifit.inference.smc.sampler import SMCEngine
from iifit.model.model import Model
from iifit.model.priors import Priors
from iifit.results.result import Result
from iifit.results.review import MAX_MODEL_ERROR
from iifit.store.checkpoint import Journal, rivals_folder
from iifit.store.runner import Runner

VARIANT_ESS = 300  # gives ln Z to about 0.06, which is enough for a side question
RESTARTS = 12  # draws of one fit, from which another's search begins
FARTHEST_RESTART = 2.5  # sigma of the new prior
PRECISE_DRAWS = 400
Evidence = tuple[float, float]  # ln Z and its error


@dataclass
class Fitter:
    """Fits one dataset under several priors. The arguments are those of `compare`."""

    dataset: Dataset
    seed: int
    settings: Settings
    checkpoint: str | Path | None
    device: str
    progress: bool
    runner: Runner | None
    effort: float | None
    for_fields: SMCEngine | None = field(default=None, init=False)

    def fit_first(self, priors: Priors, sampler: Any) -> Result:
        """The fit with stars."""
        if self.checkpoint is not None and not Path(self.checkpoint).exists():
            shutil.rmtree(rivals_folder(self.checkpoint), ignore_errors=True)  # another run's
        # A network knows one set of fields, so rivals with others take the default.
        self.for_fields = sampler if isinstance(sampler, SMCEngine) else None
        settings = self.settings
        if priors.fields:  # its sampler has no search, whose settings are for the rivals
            settings = replace(settings, starts=Settings.starts, symmetry=True)
        return self._run(priors, sampler, settings, self.checkpoint)

    def fit_rival(self, name: str, priors: Priors, ess: int) -> tuple[Result | None, Evidence]:
        """The fit of another model, if it has anything to sample, and its evidence."""
        settings = replace(self.settings, ess=ess)
        if not priors.names and not priors.fields:
            (ln_evidence,) = Model(self.dataset, priors, "precise").log_likelihood(np.empty((1, 0)))
            return None, (float(ln_evidence), 0.0)
        with warnings.catch_warnings(action="ignore", category=InputWarning):  # of idle options
            if priors.fields:
                result = self._run(priors, self.for_fields, settings, self._path(name))
                return result, result.evidence()
            shown = self.progress and priors.lensed
            path = self._path(name)
            result = run_fit(
                self.dataset, priors, "importance", self.seed, settings, path, progress=shown
            )
        # Gauss-Newton can stall on a model that fits badly; the draws then show where to start.
        if not result.converged:
            best = result.points[np.argsort(-result.log_likelihood.ravel())[:RESTARTS]]
            model = Model(self.dataset, priors, settings.accuracy)
            result = self._from_starts(f"{name}-again", model, settings, priors.to_normal(best))
        # Where a model fits very badly, its large residuals magnify the fast model's small errors.
        if result.checks["model_error_ln_l"] > MAX_MODEL_ERROR:
            result = move_to(result, {}, precise=True, draws=PRECISE_DRAWS)
        return result, result.evidence()

    def fit_variant(self, name: str, priors: Priors, first: Result) -> Result:
        """The `first` fit's model under other priors."""
        model = Model(self.dataset, priors, self.settings.accuracy)
        # A broad posterior is cheap to find again; a narrow one is followed from where it is.
        starts = None
        if model.imaging.exposures > 1:
            starts = priors.to_normal(first.points[first.pick(RESTARTS)])
            starts = starts.clip(-FARTHEST_RESTART, FARTHEST_RESTART)
        return self._from_starts(name, model, replace(self.settings, ess=VARIANT_ESS), starts)

    def _run(
        self, priors: Priors, sampler: Any, settings: Settings, path: str | Path | None
    ) -> Result:
        return run_fit(
            self.dataset,
            priors,
            sampler,
            self.seed,
            settings,
            path,
            self.device,
            self.progress,
            self.runner,
            self.effort,
        )

    def _from_starts(
        self, name: str, model: Model, settings: Settings, starts: NDArray | None
    ) -> Result:
        with Journal(self._path(name), settings.checkpoint_seconds) as journal:
            journal.claim(model.identity() | {"seed": self.seed})
            (result,) = sample(model, ["importance"], self.seed, settings, starts, journal)
        return result

    def _path(self, name: str) -> Path | None:
        return None if self.checkpoint is None else rivals_folder(self.checkpoint) / f"{name}.npz"
