"""What campaigns measure in a field of stars, by networks tested on fields traced whole."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import kstest

import iifit
from iifit.checks.calibration import coverage_p
from iifit.inference.neural.validation import interval_scores
from iifit.inference.neural.visibilities import MISCALIBRATION
from iifit.model.parameters import FIELD_QUANTITIES
from iifit.observing.mock import add_noise
from validation.study import REFERENCE, SYSTEM, Study, campaign_truth, scenario

QUANTITIES = ("theta_src", *FIELD_QUANTITIES)
LEVELS = (0.05, 0.16, 0.5, 0.84, 0.95)
PER_TASK = 25
FORECASTS = 20
MISCALIBRATED_FIELDS = 200
UNPICKED_REFERENCE_FIELDS = 16  # the last two were picked for a close star
SETTINGS = iifit.Settings(ess=400)
FIELDS = 1000  # that the network is tested on
QUICK_TRAINING = {"simulations": 400, "steps": 10}
# Of the Fisher forecasts: changes to the reference design's field, or a factor on its errors.
CASES: dict[str, dict[str, float]] = {
    "standard": {},
    "sparse": {"kappa_star": 0.003},
    "dense": {"kappa_star": 0.1},
    "quiet": {"noise": 0.1},
}


def field_scenario(noise: float = 1.0, **changes: Any) -> iifit.Scenario:
    """The design and priors of the reference fields."""
    given = iifit.load_scenario(REFERENCE / "fields" / "00" / "analysis.toml")
    stars = replace(given.priors.fields[""], **changes)
    size = {"theta_src": given.priors.to_config()["theta_src"]}
    priors = iifit.Priors(size, system=SYSTEM, campaign=True, field=stars)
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
        if name in QUANTITIES and name in truth
    }


def summarised(scores: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """The truths were drawn from the prior, so their spread is the prior's error."""
    rows = []
    for name in scores[0]:
        rank, truth, q05, q16, _, q84, q95 = np.array([one[name] for one in scores]).T
        error = (q84 - q16) / 2
        row = {
            "quantity": name,
            "fields": len(rank),
            "p_uniform": kstest(rank, "uniform").pvalue,
            "p_coverage": coverage_p(rank),
            **interval_scores(q05, q95, truth),
            "median_error": float(np.median(error)),
            "prior_error": float(np.ptp(np.quantile(truth, [0.16, 0.84])) / 2),
        }
        rows.append(row | {f"within_{k}": float((error < k / 100).mean()) for k in (10, 20, 50)})
    return rows


def network_for(study: Study, name: str, setup: iifit.Scenario, **size: Any) -> Path:
    folder = study.work / f"network {name}"
    if not (folder / "network.npz").exists():
        iifit.train(setup, folder, runner=study.runner(name), device=study.device, **size)
    return folder


def is_flagged(result: iifit.Result) -> bool:
    return any(caution["kind"] == "unlike_training" for caution in result.cautions)


def fit_fields(setup: iifit.Scenario, task: Mapping[str, Any], seed: int) -> dict[str, Any]:
    """A task: fit mocks whose true vis2 is multiplied by `factor` before the noise is added."""
    network = iifit.Network.load(task["network"])
    scores = []
    flagged = 0
    for own in range(seed, seed + task["count"]):
        clean = drawn_mock(setup, own, noise=False)
        scaled = replace(clean.visibilities, vis2=task["factor"] * clean.visibilities.vis2)
        data = add_noise(replace(clean, visibilities=scaled), own)
        result = iifit.fit(data, setup.priors, sampler=network, settings=SETTINGS, seed=own)
        scores.append(scored(result, data.truth))
        flagged += is_flagged(result)
    return {"scores": scores, "flagged": flagged}


def fit_many(
    study: Study, part: str, setup: iifit.Scenario, network: Path, count: int, factor: float = 1.0
) -> list[dict[str, Any]]:
    shared = {"network": str(network), "factor": factor}
    tasks = {
        f"fields-{first}": shared | {"count": min(PER_TASK, count - first)}
        for first in range(0, count, PER_TASK)
    }
    return list(study.run(part, fit_fields, setup, tasks).values())


def miscalibrated(study: Study, setup: iifit.Scenario, network: Path) -> list[dict[str, Any]]:
    """How often the network notices a wrong scale of vis2, when the noise is as it should be."""
    count = 1 if study.quick else MISCALIBRATED_FIELDS
    rows = []
    for factor in (1 - MISCALIBRATION, 1 + MISCALIBRATION):
        done = fit_many(study, f"vis2 times {factor:g}", setup, network, count, factor)
        flagged = sum(part["flagged"] for part in done)
        rows.append({"factor": factor, "fields": count, "flagged": flagged})
    return rows


def on_reference_fields(network: Path, count: int) -> list[dict[str, Any]]:
    """These come from a simulator that shares no code with iifit."""
    scores = []
    flagged = 0
    for index in range(count):
        folder = REFERENCE / "fields" / f"{index:02d}"
        setup = iifit.load_scenario(folder / "analysis.toml")
        sampler = iifit.Network.load(network)
        result = iifit.fit(setup.data(0), setup.priors, sampler=sampler, seed=index)
        scores.append(scored(result, json.loads((folder / "truth.json").read_text())))
        flagged += is_flagged(result)
    return [{"unlike_training": flagged} | row for row in summarised(scores)]


def study_network(study: Study) -> None:
    setup = field_scenario()
    network = network_for(study, "standard", setup, **QUICK_TRAINING if study.quick else {})
    done = fit_many(study, "standard", setup, network, 3 if study.quick else FIELDS)
    shared = {"unlike_training": sum(part["flagged"] for part in done)}
    scores = [score for part in done for score in part["scores"]]
    study.table("network_standard", [shared | row for row in summarised(scores)])
    study.table("miscalibrated", miscalibrated(study, setup, network))
    count = 2 if study.quick else UNPICKED_REFERENCE_FIELDS
    study.table("network_reference", on_reference_fields(network, count))


def median_errors(found: Sequence[iifit.Forecast], names: Sequence[str]) -> list[dict[str, Any]]:
    """Relative Fisher errors, beside the prior's."""
    return [
        {
            "quantity": name,
            "forecasts": len(found),
            "converged": sum(one.converged for one in found),
            "median_error": np.median([one.sigma[name] / one.values[name] for one in found]),
            "prior_error": np.median([one.prior[name] / one.values[name] for one in found]),
        }
        for name in names
        if name in found[0].sigma
    ]


def study_fisher(study: Study) -> None:
    """With the field marginalised, and for the paper's lone star."""
    rows = []
    for name in ["standard"] if study.quick else CASES:
        setup = replace(field_scenario(**CASES[name]), truth={"theta_src": 0.04})
        drawn = [setup.forecast(seed=seed) for seed in range(1 if study.quick else FORECASTS)]
        alone = [scenario(setup.design, campaign_truth()).forecast()]
        for row in median_errors(drawn, QUANTITIES):
            rows.append({"case": name, "model": "field"} | row)
        for row in median_errors(alone, ("theta_src", "mass", "velocity")):
            rows.append({"case": name, "model": "one star"} | row)
    study.table("fisher", rows)


def main() -> None:
    study = Study.from_command_line("fields", __doc__)
    if study.wants("network"):
        study_network(study)
    if study.wants("fisher"):
        study_fisher(study)


if __name__ == "__main__":
    main()
