"""A blind fit: find the modes, learn a proposal, sample, and review the outcome."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

from iifit.analysis.problem import LensProblem
from iifit.analysis.search import search
from iifit.data.dataset import Dataset
from iifit.errors import CautionWarning, ConvergenceWarning, InputError
from iifit.fields.fitting import FIELD_SAMPLERS, find_field_sampler
from iifit.fields.sampler import FieldSampler
from iifit.model.field import Field, Fields
from iifit.model.likelihood import Likelihood
from iifit.model.priors import Priors, settle
from iifit.physics.quasar import Sky, sky_config
from iifit.results.cautions import WARNED, Caution
from iifit.results.result import Result
from iifit.results.review import MAX_MODEL_ERROR, REVIEW_DRAWS, reviewed
from iifit.sampling.checkpoint import Journal, stored_identity
from iifit.sampling.modes import climb, distinct
from iifit.sampling.proposal import TYPICAL_POINTS, Guide, build_guide, mode_mixture
from iifit.sampling.sampler import Sampler, find_sampler
from iifit.sampling.settings import Settings, warn_of_idle_settings
from iifit.sampling.target import Target

SamplerLike = str | Sampler | type[Sampler] | FieldSampler
MISSED_MODE = (
    10.0  # a draw this far above the best mode, in ln posterior, shows that one was missed
)
GUIDE_ERROR, SAMPLING_ERROR = 0.3, 0.02  # in ln L, that interpolation in time may add
SEARCH_STREAM = 11  # stream 0 is that of a mock's noise, which checkpoints of format 1 shared
KNOT_STREAM = 13
_UNFITTED = ("flux", "ra", "dec", "kappa_star", "name", "image")  # no likelihood depends on them


def fit(
    dataset: Dataset,
    priors: Priors | Mapping[str, Any] | None = None,
    *,
    system: Sky | None = None,
    sampler: SamplerLike | None = None,
    seed: int = 0,
    settings: Settings | None = None,
    checkpoint: str | Path | None = None,
    device: str = "cpu",
    progress: bool = False,
    field: Field | Fields | None = None,
) -> Result:
    """Sample the posterior, blind. It warns if it has not converged, or has a grave caution.

    Args:
        dataset: the data, which carry their system.
        priors: a `Priors`, or tables and fixed numbers by name; the rest take their defaults.
        system: one that wins over the dataset's own.
        sampler: "emcee" (the default), "dynesty", "importance", or a `Sampler` of your own. For a
            field, "smc" (the default) or a trained `Network`.
        seed: of the search and the sampler. Default 0.
        settings: targets and budgets; by default `Settings()`.
        checkpoint: a file to save progress to, and to resume from if it exists.
        device: "cpu" (the default), "cuda" or "mps".
        progress: show a progress bar. Default False.
        field: marginalise over a `Field` of stars, in place of one star.

    Returns:
        The draws, with their diagnostics and cautions.

    Example:
        >>> data = iifit.simulate({"mass": 0.4, "x": 0.1, "y": 2.06}, iifit.plan(points=50))
        >>> iifit.fit(data, {"x": 0.1, "y": 2.06}, sampler="importance").converged
        True
    """
    dataset, settled = settle(dataset, priors, system, field)
    result = run_fit(
        dataset, settled, sampler, seed, settings or Settings(), checkpoint, device, progress
    )
    warn_of(result.problems, result.cautions)
    return result


def run_fit(
    dataset: Dataset,
    priors: Priors,
    sampler: SamplerLike | None,
    seed: int,
    settings: Settings,
    checkpoint: str | Path | None = None,
    device: str = "cpu",
    progress: bool = False,
) -> Result:
    """`fit`, for settled priors, without its warnings."""
    if seed < 0:
        raise InputError(f"the seed must not be negative, not {seed}")
    chosen = choose_sampler(sampler, priors, settings)
    warn_of_idle_settings(settings, [chosen], ("starts", "symmetry") if priors.fields else ())
    version, stored = stored_identity(checkpoint)
    priors = with_former_defaults(
        priors, stored["priors"] if version == 1 and "priors" in stored else {}
    )
    with _journalled(dataset, priors, chosen, seed, settings, checkpoint, progress) as (
        journal,
        bar,
    ):
        if isinstance(chosen, FieldSampler):
            return chosen.fit(dataset, priors, seed, settings, device, journal, bar)
        likelihood = Likelihood(dataset, priors, settings.accuracy, device)
        (result,) = sample(likelihood, [chosen], seed, settings, journal=journal, bar=bar)
    return result


def choose_sampler(
    given: SamplerLike | None, priors: Priors, settings: Settings, default: str = "emcee"
) -> Sampler | FieldSampler:
    if priors.fields:
        return find_field_sampler(given, settings)
    if isinstance(given, FieldSampler) or given in FIELD_SAMPLERS:
        raise InputError(
            f"the sampler '{getattr(given, 'name', given)}' fits a field of stars, so it "
            "needs a [field]"
        )
    return find_sampler(default if given is None else given, settings)


def with_former_defaults(priors: Priors, stored: Mapping[str, Any]) -> Priors:
    """Work that iifit 0.1 began keeps its default prior on the motion, which `stored` holds."""
    pairs = [key for key in priors.defaulted if key.startswith("nu") and key not in stored]
    names = [key.replace("nu", f"nu_{axis}") for key in pairs for axis in "xy"]
    kept = {name: stored[name] for name in names if name in stored}
    return priors.updated(kept) if kept else priors


def modelled_system(sky: Sky, wavelengths: Sequence[float]) -> dict[str, Any]:
    """What a likelihood depends on, by which stored work is recognised."""
    return {
        k: v for k, v in sky_config(sky, wavelengths).items() if k not in _UNFITTED and v != "disk"
    }


@contextmanager
def _journalled(
    dataset: Dataset,
    priors: Priors,
    sampler: Sampler | FieldSampler,
    seed: int,
    settings: Settings,
    checkpoint: str | Path | None,
    progress: bool,
) -> Iterator[tuple[Journal, tqdm]]:
    options = {k: v for k, v in vars(sampler).items() if isinstance(v, int | float | str)}
    own = asdict(settings) | {key: value for key, value in options.items() if key != "network"}
    identity = {
        "data": dataset.digest(),
        "priors": priors.to_config(),
        "field": priors.field_config(),
        "system": modelled_system(priors.system, dataset.wavelengths),
        "sampler": sampler.name,
        "seed": seed,
        "settings": {key: value for key, value in own.items() if key != "options"},
    }
    with Journal(checkpoint, identity, settings.checkpoint_seconds, dataset.mock) as journal:
        label = f"resuming from {checkpoint}" if journal.resumed else "fitting"
        with tqdm(desc=label, unit=" calls", disable=not progress, mininterval=1) as bar:
            yield journal, bar


def warn_of(problems: Sequence[str], cautions: Sequence[Caution]) -> None:
    if problems:
        warnings.warn(f"NOT CONVERGED: {'; '.join(problems)}", ConvergenceWarning, stacklevel=3)
    for caution in cautions:
        if caution["kind"] in WARNED:
            warnings.warn(f"{caution['kind']}: {caution['message']}", CautionWarning, stacklevel=3)


def sample(
    likelihood: Likelihood,
    samplers: Sequence[SamplerLike],
    seed: int,
    settings: Settings,
    starts: NDArray | None = None,
    journal: Journal | None = None,
    bar: tqdm | None = None,
) -> list[Result]:
    """One result for each sampler, from one search. `starts` (z) replace the global search."""
    chosen = [find_sampler(sampler, settings) for sampler in samplers]  # type: ignore[arg-type]
    problem = LensProblem(likelihood, settings.symmetry)
    target = Target(problem, journal, bar)
    if not target.size:
        raise InputError(
            "every parameter is fixed or integrated out, so there is nothing to sample"
        )

    @cache
    def guide() -> Guide:
        rng = np.random.default_rng([seed, 0 if target.journal.version == 1 else SEARCH_STREAM])
        if starts is None:
            modes = search(target, likelihood, settings.starts, rng)
        else:
            modes = distinct(target.mirror, climb(target, starts))
        if target.journal.version == 1:
            return build_guide(target, modes, rng)
        peaks = mode_mixture(modes, 3.0).sample(
            TYPICAL_POINTS, np.random.default_rng([seed, KNOT_STREAM])
        )
        problem.interpolate(peaks, GUIDE_ERROR)
        found = build_guide(target, modes, rng)
        problem.interpolate(found.typical, SAMPLING_ERROR)
        return found

    def run(sampler: Sampler) -> Result:
        rng = np.random.default_rng([seed, sampler.stream])
        try:
            draws = sampler.run(target, guide, settings, rng)
        except np.linalg.LinAlgError:
            raise InputError(
                "the posterior is too sharp to compute: its curvature is singular to rounding. "
                "Look for errors that are far too small"
            ) from None
        draws = draws._judged(problem.quantities, settings.ess)
        x = likelihood.priors.from_normal(draws.z.reshape(-1, target.size))
        result = reviewed(Result, likelihood, x, draws, sampler.name, seed, asdict(settings))
        counts = {"likelihood_calls": target.calls}
        result = replace(result, diagnostics=dict(result.diagnostics) | counts)
        if problem.knots:
            result = _with_interpolation(result, problem, draws.z)
            if result.checks["model_error_ln_l"] > MAX_MODEL_ERROR:
                problem.render_every_epoch()
                return run(sampler)
        searched = guide.cache_info().currsize
        return _with_modes(result, target, guide(), draws.z) if searched else result

    with threadpool_limits(1, "blas"):  # small matrices, whose threads would fight the kernel's
        return [run(sampler) for sampler in chosen]


def _with_interpolation(result: Result, problem: LensProblem, z: NDArray) -> Result:
    """Count the interpolation's error, on the posterior's own draws, in the model's."""
    draws = z.reshape(-1, problem.size)[result.pick(REVIEW_DRAWS)]
    error = result.checks["model_error_ln_l"] + problem.interpolation_error(draws)
    return replace(
        result,
        checks=dict(result.checks) | {"model_error_ln_l": error},
        diagnostics=dict(result.diagnostics) | {"knots": problem.knots},
    )


def _with_modes(result: Result, target: Target, guide: Guide, z: NDArray) -> Result:
    """Add each mode, twin included, with the share of the draws that lie nearest to it."""
    modes, chosen, z = guide.modes, result.pick(4000), z.reshape(-1, target.size)
    nearest = mode_mixture(modes).mirrored(target.mirror).log_terms(z[chosen]).argmax(1)
    shares = np.bincount(nearest % len(modes.z), minlength=len(modes.z)) / len(chosen)
    log_likelihood = modes.height + 0.5 * (modes.z**2).sum(1)
    points = [
        dict(zip(result.priors.names, x, strict=True))
        for x in result.priors.from_normal(modes.z).tolist()
    ]
    listed = tuple(
        {
            "weight": float(shares[index]),
            "delta_chi2": float(2 * (log_likelihood.max() - log_likelihood[index])),
            "parameters": points[index]
            if target.mirror is None
            else result.fold_values(points[index]),
        }
        for index in np.argsort(-shares, kind="stable")
    )
    excess = (result.log_likelihood.ravel() - 0.5 * (z**2).sum(1)).max() - modes.height[0]
    missed = [
        "the sampler found a far better fit than the mode search; raise sampler.starts"
    ] * bool(excess > MISSED_MODE)
    return replace(result, modes=listed, problems=(*result.problems, *missed))
