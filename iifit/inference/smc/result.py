"""From a fit's populations to its result."""

import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iifit.batches import concatenate, take
from iifit.inference.settings import Settings
from iifit.inference.smc.pooling import Pool
from iifit.inference.smc.populations import ReplicateSet
from iifit.inference.smc.tempering import Population
from iifit.model.field_model import FieldModel
from iifit.model.patch import FieldParticles
from iifit.observing.field_mock import FIELD_RULE
from iifit.results.posterior import StoredFields
from iifit.results.result import Result
from iifit.results.review import (
    PRECISE_DRAWS,
    REVIEW_DRAWS,
    library_versions,
    model_problems,
    review,
)
from iifit.results.weights import effective_size, normalised, resample

PRIOR_DRAWS = 1000  # beside which the posterior is shown
KEPT_FIELDS = 400  # draws whose stars are stored
LEAST_DRAWS = 8000  # if the populations have so many, so that resampling adds little error
DRAWS_PER_ESS = 4


def assemble(
    replicates: ReplicateSet, sampler: str, settings: Settings, rng: np.random.Generator
) -> Result:
    """The result, whose draws are resampled from the pool so that they have equal weights."""
    model = replicates.model
    outcomes = replicates.counted
    pool = replicates.pool
    values = np.concatenate([outcome.values for outcome in outcomes])
    log_likelihood = np.concatenate([outcome.log_likelihood for outcome in outcomes])
    everything = _with_draws(replicates, sampler, values, log_likelihood)

    # Only some particles still have their stars. Those that are kept come first among the draws.
    with_stars = Pool(pool.ln_evidences.tolist(), [outcome.some.size for outcome in outcomes])
    chosen = resample(with_stars.weights, min(KEPT_FIELDS, len(with_stars.weights)), rng)
    kept = take(concatenate([outcome.some for outcome in outcomes]), chosen)
    count = min(len(values), max(LEAST_DRAWS, DRAWS_PER_ESS * settings.ess))
    others = resample(pool.weights, count - kept.size, rng)
    result = _with_draws(
        replicates,
        sampler,
        np.vstack([replicates.worker.space.summarise(kept.particles), values[others]]),
        np.concatenate([kept.log_likelihood, log_likelihood[others]]),
    )

    arrays = {"kept": np.arange(kept.size)} | _field_arrays(model, kept.particles)
    prior = model.observe(model.draw(min(PRIOR_DRAWS, count), rng)).particles.reported
    arrays |= {f"prior_{name}": prior[:, k] for k, name in enumerate(model.reported)}
    reviewed = take(kept, slice(REVIEW_DRAWS))
    error = _model_error(model, take(reviewed, slice(PRECISE_DRAWS)))
    one_by_one = (take(reviewed.particles, slice(k, k + 1)) for k in range(reviewed.size))
    checks = review(model, (model.observe(one).evaluation for one in one_by_one))
    return replace(
        result,
        ln_evidence=pool.ln_evidence if replicates.diagnostics else np.nan,
        ln_evidence_err=pool.ln_evidence_error if replicates.diagnostics else np.nan,
        diagnostics=_diagnostics(replicates, everything),
        problems=(*_problems(replicates), *model_problems(error)),
        checks={"model_error_ln_l": error} | checks,
        settings=asdict(settings),
        versions=library_versions(),
        arrays=arrays,
    )


def _with_draws(
    replicates: ReplicateSet, sampler: str, values: NDArray, log_likelihood: NDArray
) -> Result:
    model = replicates.model
    shared, reported = np.split(values, [len(model.priors.names)], axis=1)
    return Result(
        dataset=model.dataset,
        priors=model.priors,
        sampler=sampler,
        seed=replicates.seed,
        draws=model.priors.from_normal(shared)[None],
        log_likelihood=log_likelihood[None],
        log_weight=np.zeros((1, len(values))),
        quantities={name: reported[None, :, k] for k, name in enumerate(model.reported)},
    )


def _diagnostics(replicates: ReplicateSet, everything: Result) -> dict[str, Any]:
    """`everything` holds all the populations' draws, end to end."""
    outcomes = replicates.counted
    found = {
        "ess": 0.0,
        "gap_between_runs": 1.0,
        "populations": len(outcomes),
        "ln_evidence_by_run": [outcome.progress.ln_evidence for outcome in outcomes],
        "acceptance": np.mean([outcome.acceptance for outcome in outcomes], 0).round(2).tolist(),
        "likelihood_calls": replicates.calls_counted,
        "radius": max(patch.radius for patch in replicates.model.patches.values()),
    }
    if (diagnostics := replicates.diagnostics) is None:
        return found

    pool = replicates.pool
    most = effective_size(np.log(pool.weights + np.finfo(float).tiny))
    by_parameter = {}
    for name, values in everything.folded.items():
        error = float(pool.cumulative_errors(values).max())
        ess = 0.25 / max(error**2, 0.25 / most)  # so many independent draws have that error
        by_parameter[name] = {"ess": ess, "cumulative_err": error} | pool.quantile_errors(values)
    return found | {
        "ess": min(row["ess"] for row in by_parameter.values()),
        "gap_between_runs": _gap_between_halves(pool, everything),
        "effective_populations": diagnostics.effective_populations,
        "cumulative_err": diagnostics.error,
        "calls_needed": _calls_needed(replicates),
        "by_parameter": by_parameter,
    }


def _gap_between_halves(pool: Pool, everything: Result) -> float:
    """The largest in cumulative probability, between the pools of the even and odd populations."""
    signed = np.empty(len(pool.sizes))
    signed[::2] = normalised(pool.ln_evidences[::2])
    signed[1::2] = -normalised(pool.ln_evidences[1::2])
    weights = np.repeat(signed / pool.sizes, pool.sizes)
    gaps = []
    for values in everything.folded.values():
        rank = np.unique(values, return_inverse=True)[1]
        gaps.append(np.abs(np.bincount(rank, weights).cumsum()).max())
    return float(max(gaps))


def _calls_needed(replicates: ReplicateSet) -> int:
    """In all, if errors fall as the root of the effort; rounded up to two digits."""
    shortfall = replicates.diagnostics.shortfall if replicates.diagnostics else 1.0
    calls = replicates.calls_counted * max(shortfall, 1.0)
    unit = 10 ** max(int(math.log10(calls)) - 1, 0)
    return math.ceil(calls / unit) * unit


def _problems(replicates: ReplicateSet) -> list[str]:
    if replicates.diagnostics is None:
        return ["the budget ended before the runs reached the posterior; raise sampler.max_calls"]
    if not (faults := replicates.diagnostics.faults):
        return []
    return [
        f"{replicates.diagnostics.populations} runs are not enough for this field: "
        f"{', and '.join(faults)}. Raise sampler.max_calls to about {_calls_needed(replicates):,}, "
        "and the same command adds more"
    ]


def _model_error(model: FieldModel, population: Population[FieldParticles]) -> float:
    """The largest in ln L, against the rule that mocks are made with."""
    precise = model.with_accuracy(FIELD_RULE)
    exact = precise.observe(population.particles).evaluation.log_likelihood
    return float(np.nan_to_num(np.abs(exact - population.log_likelihood), nan=np.inf).max())


def _field_arrays(model: FieldModel, particles: FieldParticles) -> dict[str, NDArray]:
    values = model.values(particles)
    arrays = {"bulk": model.bulk_dispersion * particles.bulk}
    for label, field in model.realise(particles).items():
        patch = model.patches[label]
        field = field.in_reported_frame(model.surroundings(patch, particles).macro)
        image = patch.view.renderer(patch.view.rows(values, field), strict=False)
        arrays |= StoredFields(field, image.centroid[:, patch.view.epochs]).to_arrays(label)
    return arrays
