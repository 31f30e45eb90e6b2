"""The exact sampler on the reference fields, and its calibration beside two other methods."""

import json
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import iifit
from iifit.fields.neural.simulation import whitened
from iifit.forward.threads import core_count
from iifit.observing.mock import add_noise
from validation.fields import (
    SMALL,
    drawn_mock,
    field_scenario,
    network_for,
    scored,
    summarised,
)
from validation.study import REFERENCE, SYSTEM, Study

SETS = {"calibration": range(60, 90), "starved_first": range(30), "starved_second": range(30, 60)}
METHODS = ("exact", "network", "one star")
CALLS = 850_000  # three quarters of the default; the set then takes two hours on two cores
REFERENCE_FIELDS = range(0, 18, 3)


def chi2_of(result: iifit.Result) -> NDArray:
    data = result.dataset
    errors = np.append(data.visibilities.vis2_err, data.photometry.delta_mag_err)
    return -2 * result.log_likelihood - np.log(2 * np.pi * errors**2).sum()


def fit_reference(_: iifit.Scenario, name: str, seed: int) -> dict[str, Any]:
    """A default fit. A χ² far above the truth's would show that a mode was missed."""
    folder = REFERENCE / "fields" / name
    start = time.perf_counter()
    setup = iifit.load_scenario(folder / "analysis.toml")
    truth = json.loads((folder / "truth.json").read_text())
    result = iifit.fit(setup.data(0), setup.priors, seed=seed)
    found = result.diagnostics
    return {
        "field": name,
        "converged": result.converged,
        "seconds": time.perf_counter() - start,
        "cores": core_count(),
        "likelihood_calls": found["likelihood_calls"],
        "gap_between_runs": found["gap_between_runs"],
        "ln_evidence_gap": float(np.ptp(found["ln_evidence_by_run"])),
        "median_chi2_less_truth": float(np.median(chi2_of(result)) - truth["chi2"]),
    } | {f"rank_{key}": values[0] for key, values in scored(result, truth).items()}


def true_chi2(data: iifit.Dataset, clean: iifit.Dataset) -> float:
    vis2 = data.visibilities.vis2 - clean.visibilities.vis2
    delta_mag = data.photometry.delta_mag - clean.photometry.delta_mag
    return float((whitened(data, vis2, delta_mag) ** 2).sum())


def fit_three_ways(setup: iifit.Scenario, task: Mapping[str, Any], seed: int) -> dict[str, Any]:
    clean = drawn_mock(setup, seed, noise=False)
    data = add_noise(clean, seed)
    checkpoint = Path(task["checkpoints"]) / f"{seed}.npz"
    exact = iifit.fit(data, setup.priors, seed=seed, settings=setup.settings, checkpoint=checkpoint)
    neural = iifit.fit(data, setup.priors, seed=seed, sampler=iifit.Network.load(task["network"]))
    size = {"theta_src": setup.priors.to_config()["theta_src"]}
    effort = iifit.Settings(ess=100, starts=8, max_calls=20_000)
    alone = iifit.fit(data, size, seed=seed, sampler="importance", settings=effort)
    alone = replace(alone, quantities={"dominant_mass": alone.folded["mass"][None]})
    results = dict(zip(METHODS, (exact, neural, alone), strict=True))
    # The truth's χ² has a uniform rank too, and a missed mode shows in it as in nothing else.
    excess = chi2_of(exact) - true_chi2(data, clean)
    return {
        "run": {
            "converged": exact.converged,
            "likelihood_calls": exact.diagnostics["likelihood_calls"],
            "gap_between_runs": exact.diagnostics["gap_between_runs"],
            "true_distance": data.truth["dominant_distance"],
            "median_chi2_less_truth": float(np.median(excess)),
            "rank_chi2": float((excess < 0).mean()),
        },
        "converged": {method: result.converged for method, result in results.items()},
    } | {method: scored(result, data.truth) for method, result in results.items()}


def starved_scenario(calls: int) -> iifit.Scenario:
    """Three epochs, a third of the particles, and far too few calls."""
    design = iifit.plan(SYSTEM, iifit.cadence(3), points=250, vis2_err=0.38479, mag_err=0.05727)
    settings = iifit.Settings(ess=200, max_calls=calls, options={"particles": 100})
    return iifit.Scenario(design, field_scenario().priors, settings=settings)


def coverage(done: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    return [
        {"method": method, "converged": sum(one["converged"][method] for one in done)} | row
        for method in METHODS
        for row in summarised([one[method] for one in done])
    ]


def against_network(one: Mapping[str, Any]) -> dict[str, float]:
    row = {f"rank_{name}": scores[0] for name, scores in one["exact"].items()}
    for name in ("theta_src", "dominant_mass"):
        exact, neural = (np.array(one[method][name][2:]) for method in ("exact", "network"))
        row[f"{name}_error"] = (exact[3] - exact[1]) / 2
        row[f"{name}_shift_sigmas"] = (neural[2] - exact[2]) / row[f"{name}_error"]
        row[f"{name}_width_ratio"] = np.ptp(neural) / np.ptp(exact)
    return row


def calibrate(study: Study, part: str) -> None:
    if study.quick:
        setup = starved_scenario(1000)
        size = {"simulations": 400, "steps": 10}
    elif part == "calibration":
        setup = replace(field_scenario(), settings=iifit.Settings(max_calls=CALLS))
        size = {}
    else:
        setup = starved_scenario(200_000)
        size = SMALL
    network = network_for(study, "three epochs" if size else "standard", setup, **size)
    task = {"network": str(network), "checkpoints": str(study.work / part / "checkpoints")}
    fields = SETS[part][: 1 if study.quick else None]
    done = study.run(part, fit_three_ways, setup, {f"field-{k}": task for k in fields})
    study.table(part, coverage(list(done.values())))
    if part == "calibration":
        rows = [{"field": name} | one["run"] | against_network(one) for name, one in done.items()]
        study.table("by_field", rows)
        if mixed := [one for one in done.values() if one["run"]["converged"]]:
            study.table("converged", coverage(mixed))


def main() -> None:
    study = Study.from_command_line("exact_fields", __doc__)
    for part in filter(study.wants, ["calibration"] if study.quick else SETS):
        calibrate(study, part)
    if study.wants("reference") and not study.quick:
        names = {f"field-{k}": f"{k:02d}" for k in REFERENCE_FIELDS}
        done = study.run("reference", fit_reference, field_scenario(), names)
        study.table("reference", list(done.values()))


if __name__ == "__main__":
    main()
