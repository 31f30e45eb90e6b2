"""The exact sampler on the reference fields, and its calibration beside two other methods."""

import json
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

import iifit
from iifit.forward.threads import core_count
from validation.fields import (
    SMALL,
    drawn_mock,
    field_scenario,
    load_network,
    network_for,
    scored,
    summarised,
)
from validation.study import REFERENCE, SYSTEM, Study

SETS = {"calibration": range(30), "replication": range(30, 60)}
REFERENCE_FIELDS = range(0, 18, 3)


def fit_reference(_: iifit.Scenario, name: str, seed: int) -> dict[str, Any]:
    """A default fit. A χ² far above the truth's would show that a mode was missed."""
    folder, start = REFERENCE / "fields" / name, time.perf_counter()
    setup = iifit.load_scenario(folder / "analysis.toml")
    truth = json.loads((folder / "truth.json").read_text())
    result = iifit.fit(setup.data(0), setup.priors, seed=seed)
    found, data = result.diagnostics, result.dataset
    errors = np.append(data.visibilities.vis2_err, data.photometry.delta_mag_err)
    chi2 = -2 * result.log_likelihood - np.log(2 * np.pi * errors**2).sum()
    return {
        "field": name,
        "converged": result.converged,
        "seconds": time.perf_counter() - start,
        "cores": core_count(),
        "likelihood_calls": found["likelihood_calls"],
        "gap_between_runs": found["gap_between_runs"],
        "ln_evidence_gap": float(np.ptp(found["ln_evidence_by_run"])),
        "median_chi2_less_truth": float(np.median(chi2) - truth["chi2"]),
    } | {f"rank_{key}": values[0] for key, values in scored(result, truth).items()}


def fit_three_ways(setup: iifit.Scenario, task: Mapping[str, Any], seed: int) -> dict[str, Any]:
    data = drawn_mock(setup, seed)
    exact = iifit.fit(data, setup.priors, seed=seed, settings=setup.settings)
    neural = iifit.fit(data, setup.priors, seed=seed, sampler=load_network(task["network"]))
    size = {"theta_src": setup.priors.to_config()["theta_src"]}
    effort = iifit.Settings(ess=100, starts=8, max_calls=20_000)
    alone = iifit.fit(data, size, seed=seed, sampler="importance", settings=effort)
    alone = replace(alone, quantities={"dominant_mass": alone.folded["mass"][None]})
    results = {"exact": exact, "network": neural, "one star": alone}
    return {
        "gap": exact.diagnostics["gap_between_runs"],
        "converged": {method: result.converged for method, result in results.items()},
    } | {method: scored(result, data.truth) for method, result in results.items()}


def calibrate(study: Study, part: str) -> None:
    # A third of the standard epochs and a fifth of the default budget make 30 fits affordable.
    design = iifit.plan(SYSTEM, iifit.cadence(3), points=250, vis2_err=0.38479, mag_err=0.05727)
    calls, size = (1000, {"simulations": 400, "steps": 10}) if study.quick else (200_000, SMALL)
    settings = iifit.Settings(ess=200, max_calls=calls, options={"particles": 100})
    setup = iifit.Scenario(design, field_scenario().priors, settings=settings)
    task = {"network": str(network_for(study, "three epochs", setup, **size))}
    tasks = {f"field-{k}": task for k in SETS[part][: 1 if study.quick else None]}
    done = list(study.run("fits", fit_three_ways, setup, tasks).values())
    study.table(
        part,
        [
            {"method": method, "converged": sum(one["converged"][method] for one in done)} | row
            for method in ("exact", "network", "one star")
            for row in summarised([one[method] for one in done])
        ],
    )
    rows = []
    for index, one in zip(SETS[part], done, strict=False):
        row = {"field": index, "gap_between_runs": one["gap"]}
        for name in ("theta_src", "dominant_mass"):
            exact, neural = (np.array(one[method][name][2:]) for method in ("exact", "network"))
            row[f"{name}_shift_sigmas"] = 2 * (neural[2] - exact[2]) / (exact[3] - exact[1])
            row[f"{name}_width_ratio"] = np.ptp(neural) / np.ptp(exact)
        rows.append(row)
    study.table(f"{part}_by_field", rows)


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
