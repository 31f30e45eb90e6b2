"""The few things that iifit asks of arviz, alike in its versions 0.x and 1.x."""

import os
import tempfile
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iifit.errors import InputError
from iifit.results.weights import effective_size

MAX_RHAT = 1.01
MAX_PARETO_K = 0.7


@cache
def load_arviz() -> Any:
    """Version 0.23 warns on import, and fails if it cannot write to the user's cache."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        try:
            import arviz
        except OSError:
            before = os.environ.get("XDG_CACHE_HOME")
            with tempfile.TemporaryDirectory() as folder:
                os.environ["XDG_CACHE_HOME"] = folder
                try:
                    import arviz
                finally:
                    del os.environ["XDG_CACHE_HOME"]
                    os.environ.update({} if before is None else {"XDG_CACHE_HOME": before})
    return arviz


def _is_legacy() -> bool:
    return load_arviz().__version__.startswith("0.")


def _statistic(name: str, values: NDArray, method: str) -> float:
    import xarray  # slow to import

    if np.ptp(values) == 0:  # chains that never moved
        return np.inf if name == "rhat" else 0.0
    dataset = xarray.Dataset({"value": (("chain", "draw"), values)})
    return float(getattr(load_arviz(), name)(dataset, method=method)["value"])


def chain_diagnostics(values: NDArray) -> dict[str, float]:
    """Rank R-hat and bulk ESS of one quantity, (ensembles, walkers, steps).

    A chain is a whole ensemble, since its walkers are not independent. R-hat sees it in time
    order, so that splitting reveals drift; ESS sees it walker by walker, with its autocorrelation.
    """
    chains = len(values)
    return {
        "rhat": _statistic("rhat", values.swapaxes(1, 2).reshape(chains, -1), "rank"),
        "ess": _statistic("ess", values.reshape(chains, -1), "bulk"),
    }


def judge_draws(
    quantities: Mapping[str, NDArray], log_weight: NDArray, needed: float
) -> tuple[dict[str, Any], list[str]]:
    """Diagnostics and problems for a sampler that gave none. `log_weight` is (chains, draws)."""
    if np.ptp(log_weight) > 0:
        found: dict[str, Any] = {"ess": effective_size(log_weight.ravel())}
    else:
        halves = max(len(log_weight), 2)  # one chain is judged against itself
        kept = log_weight.size // halves * halves
        checks = {
            k: chain_diagnostics(v[:kept].reshape(halves, 1, -1)) for k, v in quantities.items()
        }
        found = {
            "ess": min(check["ess"] for check in checks.values()),
            "rhat": max(check["rhat"] for check in checks.values()),
            "by_parameter": checks,
        }
    problems = []
    if not found["ess"] >= needed:  # true of NaN too
        problems.append(
            f"the draws have ESS {found['ess']:.0f} (needs {needed:.0f}); sample for longer"
        )
    if not found.get("rhat", 1) < MAX_RHAT:
        problems.append(
            f"the chains disagree, with R-hat {found['rhat']:.3f} (needs < {MAX_RHAT}); "
            "sample for longer"
        )
    return found, problems


def pareto_k(log_weights: NDArray) -> float:
    """The tail index of importance weights; above 0.7 their estimates are not to be trusted."""
    finite = log_weights[np.isfinite(log_weights)]
    if len(finite) < 25:
        return np.inf
    tail = np.sort(finite)[-int(min(len(finite) / 5, 3 * np.sqrt(len(finite)))) :]
    if np.ptp(tail) < 0.1:  # the largest weights are level: there is no tail to fit
        return 0.0
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # callers report a high k themselves
        if _is_legacy():
            return float(load_arviz().psislw(finite)[1])
        from arviz_stats.base import array_stats

        return float(array_stats.psislw(-finite)[1])  # it takes ln L, and weighs by 1/L


def to_arviz(groups: Mapping[str, Any]) -> Any:
    """xarray Datasets by group, as an InferenceData (arviz 0.x) or a DataTree (1.x)."""
    import xarray  # slow to import

    if not _is_legacy():
        return xarray.DataTree.from_dict(groups)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about groups beyond its schema
        return load_arviz().InferenceData(**groups)


@dataclass(frozen=True)
class Draws:
    """What a `Sampler` returns.

    Args:
        z: the draws, (n, size), or (chains, n, size) from independent Markov chains.
        log_likelihood: ln L of each draw, (n,) or (chains, n).
        log_weight: the logarithm of each draw's weight; by default they are equal.
        diagnostics: numbers for the summary. Without an "ess", iifit judges the draws itself.
        problems: why the run has not converged. Default none.
        evidence: ln Z and its error, if the sampler gives them.
    """

    z: NDArray
    log_likelihood: NDArray
    log_weight: NDArray | None = None
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    problems: Sequence[str] = ()
    evidence: tuple[float, float] | None = None

    def _judged(self, quantities: Callable[[NDArray], dict[str, NDArray]], ess: float) -> "Draws":
        """With a chain axis, weights and diagnostics."""
        z = np.asarray(self.z, float)
        z = z[None] if z.ndim == 2 else z
        given = (self.log_likelihood, self.log_weight)
        if z.ndim != 3 or any(
            part is not None and np.size(part) != z[..., 0].size for part in given
        ):
            raise InputError(
                "a sampler must give draws (n, size), with one ln L and one weight for each"
            )
        log_likelihood, log_weight = (
            np.zeros(z.shape[:2]) if v is None else np.reshape(v, z.shape[:2]) for v in given
        )
        if np.isnan(log_weight).any() or not np.isfinite(log_weight.max()):
            raise InputError("the draws' weights must be finite, and not all zero")
        diagnostics = dict(self.diagnostics)
        problems = list(self.problems)
        if "ess" not in diagnostics:
            found, doubts = judge_draws(quantities(z.reshape(-1, z.shape[-1])), log_weight, ess)
            diagnostics = found | diagnostics
            problems = problems + doubts
        return Draws(z, log_likelihood, log_weight, diagnostics, problems, self.evidence)
