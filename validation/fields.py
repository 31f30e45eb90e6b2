"""What campaigns measure in a field of stars, by networks tested on fields traced whole."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.stats import kstest

import iifit
from iifit.fields.neural.validation import interval_scores
from iifit.model.parameters import FIELD_QUANTITIES
from validation.study import REFERENCE, SYSTEM, Study, campaign_truth, scenario

QUANTITIES = ("theta_src", *FIELD_QUANTITIES)
LEVELS = (0.05, 0.16, 0.5, 0.84, 0.95)
SMALL = {"simulations": 20_000, "steps": 1000}
LIGHTEST, HEAVIEST = 0.2, 1.2
MEAN_MASS = {"dist": "loguniform", "low": LIGHTEST, "high": HEAVIEST}
# Changes to the field, a factor on the noise, the training, and the number of test fields.
CASES: dict[str, tuple[dict[str, Any], float, dict[str, int], int]] = {
    "standard": ({}, 1.0, {}, 1000),
    "sparse": ({"kappa_star": 0.003}, 1.0, SMALL, 100),
    "dense": ({"kappa_star": 0.1}, 1.0, SMALL, 100),
    "quiet": ({}, 0.1, SMALL, 100),
    "mean_mass": ({"mean_mass": MEAN_MASS}, 1.0, {"simulations": 80_000, "steps": 3000}, 100),
}
PER_TASK, FORECASTS = 25, 20


def field_scenario(noise: float = 1.0, **changes: Any) -> iifit.Scenario:
    """The design and priors of the reference fields."""
    given = iifit.load_scenario(REFERENCE / "fields" / "00" / "analysis.toml")
    field = replace(given.priors.fields[""], **changes)
    size = {"theta_src": given.priors.to_config()["theta_src"]}
    priors = iifit.Priors(size, system=SYSTEM, campaign=True, field=field)
    return iifit.Scenario(replace(given.design, mock=True).with_errors_scaled(noise), priors)


def drawn_mock(setup: iifit.Scenario, seed: int, noise: bool = True) -> iifit.Dataset:
    return setup.mock(seed, setup.priors.draw_truth(np.random.default_rng([seed, 1])), noise)


def scored(result: iifit.Result, truth: Mapping[str, float]) -> dict[str, Any]:
    """For each quantity: the truth's rank, its logarithm, and the posterior's quantiles in ln."""
    return {
        name: [
            float(result.weights @ (draws < truth[name])),
            np.log(truth[name]),
            *np.quantile(np.log(draws), LEVELS, weights=result.weights, method="inverted_cdf"),
        ]
        for name, draws in result.folded.items()
        if name in (*QUANTITIES, "mean_mass") and name in truth
    }


def summarised(scores: list[dict[str, Any]]) -> list[dict[str, Any]]:
    rows = []
    for name in scores[0]:
        rank, truth, q05, q16, _, q84, q95 = np.array([one[name] for one in scores]).T
        error = (q84 - q16) / 2
        row = {"quantity": name, "fields": len(rank), "p_uniform": kstest(rank, "uniform").pvalue}
        row |= interval_scores(q05, q95, truth) | {"median_error": float(np.median(error))}
        rows.append(row | {f"within_{k}": float((error < k / 100).mean()) for k in (10, 20, 50)})
    return rows


def network_for(study: Study, name: str, setup: iifit.Scenario, **size: Any) -> Path:
    folder = study.work / f"network {name}"
    if not (folder / "network.npz").exists():
        iifit.train(setup, folder, runner=study.runner(name), **size)
    return folder


def fit_fields(setup: iifit.Scenario, task: Mapping[str, Any], seed: int) -> dict[str, Any]:
    network, settings = iifit.Network.load(task["network"]), iifit.Settings(ess=400)
    scores, variances, strange = [], [], 0
    for own in range(seed, seed + task["count"]):
        data = drawn_mock(setup, own)
        result = iifit.fit(data, setup.priors, sampler=network, settings=settings, seed=own)
        scores.append(scored(result, data.truth))
        strange += any(caution["kind"] == "unlike_training" for caution in result.cautions)
        if "mean_mass" in result.folded:
            variances.append(np.log(result.folded["mean_mass"]).var())
    return {"scores": scores, "variances": variances, "strange": strange}


def campaigns_needed(variances: NDArray, goal: float = 0.2) -> dict[str, float]:
    """For the mean mass, if each adds the same precision in ln to the prior's, as Gaussians do."""
    prior, mean = np.log(HEAVIEST / LIGHTEST) ** 2 / 12, variances.mean()
    gain, gain_err = 1 / mean - 1 / prior, variances.std() / len(variances) ** 0.5 / mean**2
    count = (goal**-2 - 1 / prior) / gain
    widths = {"prior_sd": prior**0.5, "posterior_sd": mean**0.5}
    return widths | {"campaigns": count, "campaigns_err": count * gain_err / gain}


def forecasts(setup: iifit.Scenario, count: int) -> list[dict[str, Any]]:
    """Relative Fisher errors with the field marginalised, and those of the paper's one star."""
    drawn = [replace(setup, truth={"theta_src": 0.04}).forecast(seed=k) for k in range(count)]
    alone = scenario(setup.design, campaign_truth()).forecast()
    return [
        {"model": model, "quantity": name, "forecasts": len(group)}
        | {"median_error": float(np.median([f.sigma[name] / f.values[name] for f in group]))}
        for model, group, names in (
            ("field", drawn, QUANTITIES),
            ("one star", [alone], ("theta_src", "mass", "velocity")),
        )
        for name in names
        if name in group[0].sigma
    ]


def main() -> None:
    study = Study.from_command_line("fields", __doc__)
    quick = {"standard": (CASES["standard"][0], 1.0, {"simulations": 400, "steps": 10}, 3)}
    for name, (changes, noise, size, count) in (quick if study.quick else CASES).items():
        if not study.wants(name):
            continue
        setup = field_scenario(noise, **changes)
        task = {"network": str(network_for(study, name, setup, **size))}
        tasks = {
            f"fields-{k}": task | {"count": min(PER_TASK, count - k)}
            for k in range(0, count, PER_TASK)
        }
        done = study.run(name, fit_fields, setup, tasks).values()
        shared = {"case": name, "unlike_training": sum(part["strange"] for part in done)}
        rows = [shared | row for row in summarised([s for part in done for s in part["scores"]])]
        study.table(f"network_{name}", rows)
        if name == "mean_mass":
            study.numbers(name, campaigns_needed(np.hstack([part["variances"] for part in done])))
    if study.wants("fisher"):
        rows = [
            {"case": name} | row
            for name in ("standard",) + ("sparse", "dense", "quiet") * (not study.quick)
            for row in forecasts(
                field_scenario(CASES[name][1], **CASES[name][0]), 1 if study.quick else FORECASTS
            )
        ]
        study.table("fisher", rows)


if __name__ == "__main__":
    main()
