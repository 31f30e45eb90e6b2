"""A blind fit: find the modes, learn a proposal, sample, and review the outcome."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from iifit import __version__
from iifit.data.binning import bin_epochs
from iifit.data.dataset import Dataset
from iifit.errors import ConvergenceWarning, InputError, suggest
from iifit.inference.checkpoint import Journal
from iifit.inference.folding import choose_fold, fold
from iifit.inference.guide import Guide, build_guide, mode_mixture
from iifit.inference.likelihood import Likelihood
from iifit.inference.modes import climb, distinct, find_modes
from iifit.inference.priors import Priors
from iifit.inference.result import Result, named
from iifit.inference.review import MAX_MODEL_ERROR, model_error, review
from iifit.inference.run import Run
from iifit.inference.samplers.ensembles import run_emcee
from iifit.inference.samplers.importance import run_importance
from iifit.inference.samplers.nested import run_dynesty
from iifit.inference.settings import Settings
from iifit.inference.target import Target
from iifit.physics.system import System

SAMPLERS = ("emcee", "dynesty", "importance")
ROUGH_EPOCHS = 11  # the mode search sees no more than this
REVIEW_DRAWS = 64
MISSED_MODE = (
    10.0  # a draw this far above the best mode, in ln posterior, shows that one was missed
)


def as_priors(
    priors: Priors | Mapping[str, Any] | None, dataset: Dataset, system: System | None
) -> Priors:
    if not isinstance(priors, Priors):
        return Priors(priors, system=system or System(), campaign=dataset.is_campaign)
    if system not in (None, priors.system) or priors.campaign != dataset.is_campaign:
        raise InputError("these Priors were made for another system or kind of data")
    return priors


def fit(
    dataset: Dataset,
    priors: Priors | Mapping[str, Any] | None = None,
    *,
    system: System | None = None,
    sampler: str = "emcee",
    seed: int = 0,
    settings: Settings | None = None,
    checkpoint: str | Path | None = None,
    device: str = "cpu",
    progress: bool = False,
) -> Result:
    """Sample the posterior. An unconverged fit warns, and lists why in `Result.problems`.

    Args:
        priors: distributions, tables or fixed numbers by name; the rest take their defaults.
        sampler: "emcee", "dynesty" or "importance".
        checkpoint: a file to save progress to, and to resume from if it exists.
    """
    priors, settings = as_priors(priors, dataset, system), settings or Settings()
    identity = {
        "data": dataset.digest(),
        "priors": priors.to_config(),
        "system": asdict(priors.system),
        "sampler": sampler,
        "seed": seed,
        "settings": asdict(settings) | {"checkpoint_seconds": None},
    }
    journal = Journal(checkpoint, identity, settings.checkpoint_seconds)
    label = f"resuming from {checkpoint}" if journal.resumed else "fitting"
    with journal, tqdm(desc=label, unit=" calls", disable=not progress, mininterval=1) as bar:
        target = Target(
            Likelihood(dataset, priors, settings.accuracy, device), journal, bar, settings.symmetry
        )
        (result,) = sample(target, [sampler], seed, settings)
    warn_if_unconverged(result)
    return result


def require_samplers(samplers: Sequence[str]) -> None:
    for sampler in samplers or [""]:
        if sampler not in SAMPLERS:
            raise InputError(f"unknown sampler '{sampler}'; {suggest(sampler, SAMPLERS)}")


def warn_if_unconverged(result: Result) -> None:
    if not result.converged:
        warnings.warn(
            f"NOT CONVERGED: {'; '.join(result.problems)}", ConvergenceWarning, stacklevel=3
        )


def sample(
    target: Target,
    samplers: Sequence[str],
    seed: int,
    settings: Settings,
    starts: NDArray | None = None,
) -> list[Result]:
    """One result for each sampler, from one search. `starts` (z) replace the global search."""
    require_samplers(samplers)
    if not target.size:
        raise InputError(
            "every parameter is fixed or integrated out, so there is nothing to sample"
        )
    if seed < 0:
        raise InputError(f"the seed must not be negative, not {seed}")
    with threadpool_limits(1, "blas"):  # small matrices, whose threads would fight the kernel's
        guide = _search(target, settings, np.random.default_rng([seed, 0]), starts)
        results = []
        for sampler in samplers:
            rng = np.random.default_rng([seed, 1 + SAMPLERS.index(sampler)])
            run = _run(sampler, target, guide, settings, rng)
            results.append(_assemble(sampler, seed, target, guide, settings, run))
    return results


def _search(
    target: Target, settings: Settings, rng: np.random.Generator, starts: NDArray | None
) -> Guide:
    if starts is not None:
        return build_guide(target, distinct(target.mirror, climb(target, starts)), rng)
    count = settings.starts if target.size > 1 else min(settings.starts, 6)
    return build_guide(target, find_modes(target, rough_copy(target), count, rng), rng)


def rough_copy(target: Target) -> Target:
    """A stand-in with few epochs. It only says where to look: no result inherits its error."""
    dataset = target.likelihood.dataset
    if len(dataset.times) <= ROUGH_EPOCHS:
        return target
    likelihood = Likelihood(bin_epochs(dataset, ROUGH_EPOCHS), target.priors, "fast")
    return Target(likelihood, target.journal, target.bar, target.symmetry)


def _run(
    sampler: str, target: Target, guide: Guide, settings: Settings, rng: np.random.Generator
) -> Run:
    if sampler != "emcee":
        return (run_dynesty if sampler == "dynesty" else run_importance)(
            target, guide, settings, rng
        )

    def folded_quantities(z: NDArray) -> dict[str, NDArray]:
        x = target.priors.from_normal(z)
        normal = choose_fold(target.priors, x, np.full(len(x), 1 / len(x)))
        return named(target.priors, fold(target.priors, x, normal))

    return run_emcee(target, guide, settings, rng, folded_quantities)


def _assemble(
    sampler: str, seed: int, target: Target, guide: Guide, settings: Settings, run: Run
) -> Result:
    priors, likelihood, z = target.priors, target.likelihood, run.z.reshape(-1, target.size)
    ln_evidence, ln_evidence_err = run.evidence or (None, None)
    libraries = ("numpy", "scipy", "numba", "torch", "emcee", "dynesty", "arviz")
    result = Result(
        dataset=likelihood.dataset,
        priors=priors,
        sampler=sampler,
        seed=seed,
        draws=priors.from_normal(z).reshape(run.z.shape),
        log_likelihood=run.log_likelihood,
        log_weight=run.log_weight,
        ln_evidence=ln_evidence,
        ln_evidence_err=ln_evidence_err,
        diagnostics=run.diagnostics | {"likelihood_calls": target.calls},
        settings=asdict(settings),
        versions={"iifit": __version__} | {name: version(name) for name in libraries},
    )
    draws = result.points[result.pick(REVIEW_DRAWS)]
    error, problems = model_error(likelihood, draws), list(run.problems)
    if error > MAX_MODEL_ERROR:
        problems.append(
            f"the fast model errs by {error:.2f} in ln L; set sampler.accuracy = 'precise'"
        )
    excess = (run.log_likelihood.ravel() - 0.5 * (z**2).sum(1)).max() - guide.modes.height[0]
    if excess > MISSED_MODE:
        problems.append(
            "the sampler found a far better fit than the mode search; raise sampler.starts"
        )
    return replace(
        result,
        problems=tuple(problems),
        modes=_list_modes(result, target, guide, z),
        checks={"model_error_ln_l": error} | review(likelihood, draws),
    )


def _list_modes(
    result: Result, target: Target, guide: Guide, z: NDArray
) -> tuple[dict[str, Any], ...]:
    """Each mode, twin included, with the share of the draws that lie nearest to it."""
    modes, chosen = guide.modes, result.pick(4000)
    nearest = mode_mixture(modes).mirrored(target.mirror).log_terms(z[chosen]).argmax(1)
    shares = np.bincount(nearest % len(modes.z), minlength=len(modes.z)) / len(chosen)
    log_likelihood = modes.height + 0.5 * (modes.z**2).sum(1)
    points = [
        dict(zip(result.priors.names, x, strict=True))
        for x in result.priors.from_normal(modes.z).tolist()
    ]
    return tuple(
        {
            "weight": float(shares[index]),
            "delta_chi2": float(2 * (log_likelihood.max() - log_likelihood[index])),
            "parameters": points[index]
            if target.mirror is None
            else result.fold_values(points[index]),
        }
        for index in np.argsort(-shares, kind="stable")
    )
