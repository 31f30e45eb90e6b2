"""From finished runs to a result."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict

import numpy as np
from numpy.typing import NDArray

from iifit.fields.model import FieldModel
from iifit.fields.particles import FieldParticles
from iifit.fields.smc.mixing import Mixing, mixing_problems, stacked_traces
from iifit.fields.smc.stored import FieldRun
from iifit.model.likelihood import Likelihood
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
from iifit.sampling.batches import concatenate, take
from iifit.sampling.settings import Settings
from iifit.sampling.tempering import Population

PRIOR_DRAWS = 1000  # beside which the posterior is shown
KEPT_FIELDS = 400  # draws whose stars are stored


def assemble(
    model: FieldModel,
    runs: Sequence[FieldRun],
    mixing: Mapping[str, Mixing],
    sampler: str,
    seed: int,
    settings: Settings,
    rng: np.random.Generator,
) -> Result:
    for run in runs:  # one that was stopped while it was tempered still has its larger crowd
        run.population = take(run.population, np.arange(run.size) * run.population.size // run.size)
    trace = stacked_traces(runs)
    count, particles, rounds = trace.log_likelihood.shape
    values = trace.values.reshape(count, particles * rounds, -1)
    shared, reported = np.split(values, [len(model.priors.names)], axis=-1)

    # Only the last round's particles still have their stars.
    chosen = np.sort(rng.permutation(count * particles)[:KEPT_FIELDS])
    kept = take(concatenate([run.population for run in runs]), chosen)
    arrays = {"kept": chosen * rounds + rounds - 1} | _field_arrays(model, kept.particles)
    prior = model.observe(model.draw(min(PRIOR_DRAWS, 2 * particles), rng)).particles.reported
    arrays |= {f"prior_{name}": prior[:, k] for k, name in enumerate(model.reported)}

    reviewed = take(kept, rng.permutation(kept.size)[:REVIEW_DRAWS])
    error = _model_error(model, take(reviewed, slice(PRECISE_DRAWS)))
    one_by_one = (take(reviewed.particles, slice(k, k + 1)) for k in range(reviewed.size))
    checks = review(model.likelihood, (model.observe(one).evaluation for one in one_by_one))

    ln_evidence, ln_evidence_err = _evidence(runs)
    points = model.priors.from_normal(shared.reshape(count * particles * rounds, -1))
    return Result(
        dataset=model.likelihood.dataset,
        priors=model.priors,
        sampler=sampler,
        seed=seed,
        draws=points.reshape(shared.shape),
        log_likelihood=trace.log_likelihood.reshape(count, -1),
        log_weight=np.zeros((count, particles * rounds)),
        ln_evidence=ln_evidence,
        ln_evidence_err=ln_evidence_err,
        diagnostics={
            "ess": min((own.ess for own in mixing.values()), default=0.0),
            "gap_between_runs": max((own.gap for own in mixing.values()), default=1.0),
            "ln_evidence_by_run": [run.progress.ln_evidence for run in runs],
            "acceptance": np.mean([run.acceptance for run in runs], 0).round(2).tolist(),
            "likelihood_calls": sum(run.progress.calls for run in runs),
            "radius": max(patch.radius for patch in model.patches.values()),
            "by_parameter": {name: own._asdict() for name, own in mixing.items()},
        },
        problems=(*mixing_problems(mixing, settings.ess), *model_problems(error)),
        checks={"model_error_ln_l": error} | checks,
        settings=asdict(settings),
        versions=library_versions(),
        quantities={name: reported[..., k] for k, name in enumerate(model.reported)},
        arrays=arrays,
    )


def _evidence(runs: Sequence[FieldRun]) -> tuple[float, float]:
    """ln Z and its error, from the runs' scatter or their own estimates, whichever is greater."""
    if any(run.progress.inverse_temperature < 1 for run in runs):
        return np.nan, np.nan
    evidences = np.array([run.progress.ln_evidence for run in runs])
    variance = max(evidences.var(ddof=1), np.mean([run.progress.variance for run in runs]))
    mean = np.logaddexp.reduce(evidences) - np.log(len(runs))
    return float(mean), float(np.sqrt(variance / len(runs)))


def _model_error(model: FieldModel, population: Population[FieldParticles]) -> float:
    """The largest in ln L, against the rule that mocks are made with."""
    precise = FieldModel(Likelihood._settled(model.likelihood.dataset, model.priors, FIELD_RULE))
    exact = precise.observe(population.particles).evaluation.log_likelihood
    return float(np.nan_to_num(np.abs(exact - population.log_likelihood), nan=np.inf).max())


def _field_arrays(model: FieldModel, particles: FieldParticles) -> dict[str, NDArray]:
    values = model.values(particles)
    arrays = {"bulk": model.bulk_dispersion * particles.bulk}
    for label, field in model.realise(particles).items():
        patch = model.patches[label]
        field = field.in_reported_frame(model.surroundings(patch, particles).macro)
        image = patch.view.renderer(patch.view.with_field(values, field), strict=False)
        arrays |= StoredFields(field, image.centroid[:, patch.view.epochs]).to_arrays(label)
    return arrays
