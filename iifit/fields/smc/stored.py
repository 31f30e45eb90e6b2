"""Runs as the named arrays of a checkpoint. The names are those of its format, not of the code."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple

import numpy as np
from numpy.typing import NDArray

from iifit.fields.model import FieldModel
from iifit.fields.particles import FieldParticles, PatchStars
from iifit.sampling.tempering import History, Population, Progress, Run, Trace
from iifit.storage import under, with_prefix

Arrays = Mapping[str, NDArray]
FieldRun = Run[FieldParticles]


def store_runs(runs: Sequence[FieldRun], model: FieldModel) -> dict[str, NDArray]:
    arrays: dict[str, NDArray] = {}
    for index, run in enumerate(runs):
        if run.progress.rounds:
            arrays |= with_prefix(f"run{index}_", _store_run(run, len(model.priors.names)))
    return arrays


def restore_runs(runs: Sequence[FieldRun], model: FieldModel, arrays: Arrays) -> None:
    """Bring new runs to where the stored ones were."""
    for index, run in enumerate(runs):
        if own := under(f"run{index}_", arrays):
            _restore_run(run, model, own)


def _store_run(run: FieldRun, shared: int) -> dict[str, NDArray]:
    population = _store_particles(run.population.particles)
    population["log_likelihood"] = run.population.log_likelihood
    population["log_prior"] = run.population.log_prior
    history = _store_particles(run.history.particles)
    history["second_half"] = run.history.second_half
    arrays = with_prefix("members_", population) | with_prefix("history_", history)
    if run.trace is not None:
        arrays["trace_shared"] = run.trace.values[..., :shared]
        arrays["trace_reported"] = run.trace.values[..., shared:]
        arrays["trace_log_likelihood"] = run.trace.log_likelihood
    arrays["progress"] = np.array(astuple(run.progress), float)
    arrays["steps"] = run.step_sizes.copy()
    arrays["acceptance"] = run.acceptance.copy()
    return arrays


def _restore_run(run: FieldRun, model: FieldModel, arrays: Arrays) -> None:
    population = under("members_", arrays)
    particles = _restore_particles(population, model)
    run.population = Population(particles, population["log_likelihood"], population["log_prior"])
    history = under("history_", arrays)
    run.history = History(_restore_particles(history, model), history["second_half"])
    if trace := under("trace_", arrays):
        values = np.concatenate([trace["shared"], trace["reported"]], -1)
        run.trace = Trace(values, trace["log_likelihood"])
    counters = zip(astuple(Progress()), arrays["progress"].tolist(), strict=True)
    run.progress = Progress(*(type(blank)(value) for blank, value in counters))
    run.step_sizes = arrays["steps"].copy()
    run.acceptance = arrays["acceptance"].copy()


def _store_particles(particles: FieldParticles) -> dict[str, NDArray]:
    arrays = {"shared": particles.shared, "bulk": particles.bulk, "reported": particles.reported}
    for label, own in particles.patches.items():
        arrays[f"stars{label}"] = own.stars
        arrays[f"count{label}"] = own.filled
        arrays[f"local{label}"] = np.column_stack([own.beta, own.shear]).view(float)
        arrays[f"offset{label}"] = own.light
    return arrays


def _restore_particles(arrays: Arrays, model: FieldModel) -> FieldParticles:
    patches = {}
    for label in model.patches:
        beta, shear = np.ascontiguousarray(arrays[f"local{label}"]).view(complex).T
        patches[label] = PatchStars(
            arrays[f"stars{label}"], arrays[f"count{label}"], beta, shear, arrays[f"offset{label}"]
        )
    return FieldParticles(arrays["shared"], arrays["bulk"], patches, arrays["reported"])
