"""Checks on a finished fit: was the model accurate enough, and does it describe the data?"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from importlib.metadata import version
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from iifit import __version__
from iifit.model.centroids import accelerations
from iifit.model.model import Evaluation, Model
from iifit.model.rendering import State
from iifit.model.scoring import Conditional
from iifit.results.diagnostics import Draws
from iifit.results.posterior import Posterior
from iifit.results.predictive import PredictiveTests

MAX_MODEL_ERROR = 0.1  # in ln L
REVIEW_DRAWS = 64
# The precise model is slow, so it checks few draws, and fewer if each has many exposures.
PRECISE_DRAWS = 16
LEAST_PRECISE_DRAWS = 4
PRECISE_IMAGES = 200
Kind = TypeVar("Kind", bound=Posterior)


def library_versions() -> dict[str, str]:
    libraries = ("numpy", "scipy", "numba", "torch", "emcee", "dynesty", "arviz")
    return {"iifit": __version__} | {name: version(name) for name in libraries}


def reviewed(
    kind: type[Kind],
    model: Model,
    x: NDArray,
    draws: Draws,
    sampler: str,
    seed: int,
    settings: Mapping[str, Any],
    knots: int = 0,
) -> Kind:
    """A result from judged draws, whose parameters are x (count, n), with its checks.

    Args:
        knots: any times from which the sampler found that it could interpolate the model.
    """
    quantities = accelerations(model, x, knots)
    ln_evidence, ln_evidence_err = draws.evidence or (None, None)
    result = kind(
        dataset=model.dataset,
        priors=model.priors,
        sampler=sampler,
        seed=seed,
        draws=x.reshape(draws.z.shape),
        log_likelihood=draws.log_likelihood,
        log_weight=np.asarray(draws.log_weight),
        ln_evidence=ln_evidence,
        ln_evidence_err=ln_evidence_err,
        diagnostics=draws.diagnostics,
        settings=settings,
        versions=library_versions(),
        quantities={name: own.reshape(draws.z.shape[:-1]) for name, own in quantities.items()},
    )
    points = x[result.pick(REVIEW_DRAWS)]
    error = model_error(model, points)
    states = (State(model.priors.named(point[None])) for point in points)
    found = review(model, map(model.score, states))
    return replace(
        result,
        problems=(*draws.problems, *model_problems(error)),
        checks={"model_error_ln_l": error} | found,
    )


def model_problems(error: float) -> list[str]:
    if error > MAX_MODEL_ERROR:
        return [f"the fast model errs by {error:.2f} in ln L; set sampler.accuracy = 'precise'"]
    return []


def model_error(model: Model, x: NDArray) -> float:
    """The largest error in ln L, against the precise model, over posterior draws (batch, n)."""
    if not model.rule.single:
        return 0.0
    affordable = PRECISE_IMAGES // model.imaging.exposures
    x = x[: np.clip(affordable, LEAST_PRECISE_DRAWS, PRECISE_DRAWS)]
    precise = model.with_accuracy("precise")
    return float(np.abs(model.log_likelihood(x) - precise.log_likelihood(x)).max())


def review(model: Model, evaluations: Iterable[Evaluation]) -> dict[str, Any]:
    """The posterior-predictive tests and the marginalised parameters, from one draw at a time."""
    tests = PredictiveTests(model)
    linear: dict[str, list[Conditional]] = {}
    for evaluation in evaluations:
        tests.add(evaluation)
        for name, conditional in evaluation.linear.items():
            linear.setdefault(name, []).append(conditional)
    marginalised = {}
    for name, conditionals in linear.items():
        means = np.hstack([conditional.mean for conditional in conditionals])
        sigmas = np.hstack([conditional.sigma for conditional in conditionals])
        marginalised[name] = {"mean": means.mean(), "sd": np.sqrt(means.var() + (sigmas**2).mean())}
    return {"predictive": tests.summary(), "marginalised": marginalised}
