"""The exact sampler, a network and the one-star fit, on the same fields traced whole."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

import iifit
from validation.fields import (
    SMALL,
    drawn_mock,
    field_scenario,
    load_network,
    network_for,
    scored,
    summarised,
)
from validation.study import SYSTEM, Study

FIELDS = 30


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


def main() -> None:
    study = Study.from_command_line("exact_fields", __doc__)
    # A third of the standard epochs and a twentieth of the default budget make 30 fits affordable.
    design = iifit.plan(SYSTEM, iifit.cadence(3), points=250, vis2_err=0.38479, mag_err=0.05727)
    calls, size = (1000, {"simulations": 400, "steps": 10}) if study.quick else (60_000, SMALL)
    settings = iifit.Settings(ess=200, max_calls=calls, options={"particles": 60})
    setup = iifit.Scenario(design, field_scenario().priors, settings=settings)
    task = {"network": str(network_for(study, "three epochs", setup, **size))}
    tasks = {f"field-{k}": task for k in range(1 if study.quick else FIELDS)}
    done = list(study.run("fits", fit_three_ways, setup, tasks).values())
    study.table(
        "calibration",
        [
            {"method": method, "converged": sum(one["converged"][method] for one in done)} | row
            for method in ("exact", "network", "one star")
            for row in summarised([one[method] for one in done])
        ],
    )
    rows = []
    for index, one in enumerate(done):
        row = {"field": index, "gap_between_runs": one["gap"]}
        for name in ("theta_src", "dominant_mass"):
            exact, neural = (np.array(one[method][name][2:]) for method in ("exact", "network"))
            row[f"{name}_shift_sigmas"] = 2 * (neural[2] - exact[2]) / (exact[3] - exact[1])
            row[f"{name}_width_ratio"] = np.ptp(neural) / np.ptp(exact)
        rows.append(row)
    study.table("by_field", rows)


if __name__ == "__main__":
    main()
