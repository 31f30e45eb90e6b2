"""The outcome of a fit, with everything that is needed to judge or repeat it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iifit.data.dataset import Dataset
from iifit.inference.folding import choose_fold, fold
from iifit.inference.priors import Priors
from iifit.inference.weights import normalised, quantiles, resample
from iifit.physics.derived import derive

LEVELS = {"q05": 0.05, "q16": 0.16, "q50": 0.5, "q84": 0.84, "q95": 0.95}


def named(priors: Priors, x: NDArray) -> dict[str, NDArray]:
    """The columns of x (batch, n) by name, and those derived quantities that are not fixed."""
    values = dict(zip(priors.names, x.T, strict=True))
    derived = derive(priors.system, priors.fixed | values)
    return values | {name: column for name, column in derived.items() if np.ndim(column)}


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """Weighted draws of the full posterior, with both twins.

    Attributes:
        draws: (chains, draws, priors.names). emcee's chains are ensembles, walker after walker.
        log_likelihood, log_weight: (chains, draws).
        problems: why the fit has not converged; empty if it has.
        modes: those that the search found, with their shares of the posterior.
        checks: the fast model's error in ln L, the posterior-predictive check, and the
            posteriors of parameters that were integrated out.
    """

    dataset: Dataset
    priors: Priors
    sampler: str
    seed: int
    draws: NDArray
    log_likelihood: NDArray
    log_weight: NDArray
    ln_evidence: float | None = None
    ln_evidence_err: float | None = None
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    problems: tuple[str, ...] = ()
    modes: tuple[Mapping[str, Any], ...] = ()
    checks: Mapping[str, Any] = field(default_factory=dict)
    settings: Mapping[str, Any] = field(default_factory=dict)
    versions: Mapping[str, str] = field(default_factory=dict)

    @property
    def converged(self) -> bool:
        return not self.problems

    @property
    def points(self) -> NDArray:
        """All the draws, (count, n)."""
        return self.draws.reshape(self.log_weight.size, -1)

    @cached_property
    def weights(self) -> NDArray:
        return normalised(self.log_weight.ravel())

    @cached_property
    def fold_normal(self) -> NDArray:
        return choose_fold(self.priors, self.points, self.weights)

    @cached_property
    def folded(self) -> dict[str, NDArray]:
        """Parameters and derived quantities (count,) with the twins laid on each other."""
        return named(self.priors, fold(self.priors, self.points, self.fold_normal))

    def fold_values(self, values: Mapping[str, float]) -> dict[str, float]:
        """A point, such as the truth, folded as the draws are. Missing names are left out."""
        x = np.array([[values.get(name, np.nan) for name in self.priors.names]])
        columns = named(self.priors, fold(self.priors, x, self.fold_normal))
        return {
            name: float(column[0]) for name, column in columns.items() if np.isfinite(column[0])
        }

    @property
    def best(self) -> dict[str, float]:
        """The draw of highest likelihood, folded, with the fixed parameters."""
        index = self.log_likelihood.argmax()
        return {
            name: float(self.folded[name][index]) for name in self.priors.names
        } | self.priors.fixed

    def pick(self, count: int) -> NDArray:
        """Indices into `points` of equally weighted draws, the same ones at every call."""
        return resample(self.weights, count, np.random.default_rng(self.seed))

    def parameters(self) -> dict[str, dict[str, float]]:
        """Quantiles, mean, standard deviation, ESS and any R-hat of each folded quantity."""
        table = {}
        for name, values in self.folded.items():
            mean = float(self.weights @ values)
            levels = quantiles(values, self.weights, list(LEVELS.values())).tolist()
            table[name] = dict(zip(LEVELS, levels, strict=True)) | {
                "mean": mean,
                "sd": float(np.sqrt(self.weights @ (values - mean) ** 2)),
                "ess": self.diagnostics["ess"],
                **self.diagnostics.get("by_parameter", {}).get(name, {}),
            }
        return table

    def summary(self) -> dict[str, Any]:
        return {
            "converged": self.converged,
            "problems": self.problems,
            "sampler": self.sampler,
            "seed": self.seed,
            "parameters": self.parameters(),
            "ln_evidence": self.ln_evidence,
            "ln_evidence_err": self.ln_evidence_err,
            "modes": self.modes,
            "diagnostics": {k: v for k, v in self.diagnostics.items() if k != "by_parameter"},
            **self.checks,
            "priors": self.priors.to_config(),
            "truth": self.dataset.truth,
            "data_notes": self.dataset.notes,
            "versions": self.versions,
        }

    def to_arviz(self) -> Any:
        """An InferenceData (arviz 0.x) or a DataTree (1.x), with the groups of the saved file."""
        from iifit.inference.diagnostics import to_arviz
        from iifit.inference.netcdf import to_groups

        return to_arviz(to_groups(self))

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write netCDF that arviz opens too."""
        from iifit.inference.netcdf import write_result

        write_result(self, Path(path), overwrite)

    @staticmethod
    def load(path: str | Path) -> "Result":
        from iifit.inference.netcdf import read_result

        return read_result(Path(path))
