"""The samplers against the reference posteriors, and against each other where there is none."""

import json
import time
from collections.abc import Mapping
from typing import Any

import nautilus
import numpy as np

import iifit
from iifit.render.threads import core_count
from iifit.results.result import Result
from iifit.results.weights import LEVELS
from validation.study import REFERENCE, SYSTEM, Study, campaign_truth, scenario

WEAK = {
    "weak-0.4-8": (0.4, 8.0),
    "weak-0.1-4.6": (0.1, 4.6),
    "weak-0.8-14": (0.8, 14.0),
}  # mass, impact
COMPARED = ("theta_src", "mass", "separation", "proper_motion")
GRID = np.linspace(0.005, 0.995, 199)


def quantile_error(result: Result, expected: Mapping[str, Mapping[str, float]]) -> float:
    """The largest error in cumulative probability at the expected quantiles."""
    return max(
        abs(result.weights @ (result.folded[name] < row[key]) - level)
        for name, row in expected.items()
        for key, level in LEVELS.items()
    )


def by_nautilus(data: iifit.Dataset, priors: iifit.Priors, seed: int) -> tuple[Result, int]:
    """An outside sampler on the public likelihood, with its defaults, and its count of calls."""
    likelihood = iifit.Likelihood(data, priors)
    sampler = nautilus.Sampler(
        priors.from_unit_cube, likelihood, n_dim=len(priors.names), vectorized=True, seed=seed
    )
    sampler.run(n_eff=2000, discard_exploration=True)
    points, log_weights, _ = sampler.posterior()
    result = Result.from_draws(
        likelihood,
        points,
        log_weights=log_weights,
        ln_evidence=sampler.log_z,
        ln_evidence_err=sampler.n_eff**-0.5,
        sampler="nautilus",
    )
    return result, sampler.n_like


def timed_fit(setup: iifit.Scenario, case: Mapping[str, Any], seed: int) -> dict[str, Any]:
    """A blind fit with the default settings, from the files where there are any."""
    name = case["data"]
    expected = None
    start = time.perf_counter()
    if name in WEAK:
        data = setup.mock(0, campaign_truth(*WEAK[name]))
    else:
        folder = REFERENCE / "fits" / name
        setup = iifit.load_scenario(folder / "analysis.toml" if folder.exists() else name)
        data = setup.data(0)
        expected = json.loads((folder / "expected.json").read_text()) if folder.exists() else None
    if case["sampler"] == "nautilus":
        result, calls = by_nautilus(data, setup.priors, seed)
    else:
        result = iifit.fit(
            data, setup.priors, sampler=case["sampler"], seed=seed, settings=setup.settings
        )
        calls = result.diagnostics["likelihood_calls"]
    row = dict(case) | {
        "converged": result.converged,
        "seconds": time.perf_counter() - start,
        "cores": core_count(),
        "likelihood_calls": calls,
    }
    row |= {key: result.diagnostics.get(key) for key in ("ess", "rhat", "pareto_k")}
    row |= {"modes_above_1_percent": sum(mode["weight"] > 0.01 for mode in result.modes)}
    row |= {"model_error_ln_l": result.checks["model_error_ln_l"]}
    if expected is not None:
        row["quantile_error"] = quantile_error(result, expected["parameters"])
    if expected is not None and result.ln_evidence is not None:
        macro = iifit.fit(
            data, setup.priors.macro_only(), sampler="importance", settings=iifit.Settings(ess=500)
        )
        row["ln_b_error"] = (
            result.ln_evidence - (macro.ln_evidence or 0) - expected["ln_bayes_factor"]
        )
    curves = {
        k: np.quantile(v, GRID, weights=result.weights, method="inverted_cdf")
        for k, v in result.folded.items()
        if k in COMPARED
    }
    return {"row": row, "quantiles": curves}


def main() -> None:
    study = Study.from_command_line("samplers", __doc__)
    pair = ("dynesty", "emcee")
    ours = ("dynesty", "emcee", "importance")
    parts = {
        "epochs": [
            (name, s, 0) for name in ("epoch_lensed", "epoch_unlensed", "saddle") for s in ours
        ]
        + [("epoch_lensed", "nautilus", 0)],
        "campaign": [("campaign", sampler, 0) for sampler in ours],
        "weak": [(name, sampler, 0) for name in WEAK for sampler in pair],
    }
    parts = {"epochs": [("epoch_unlensed", "importance", 0)]} if study.quick else parts
    for part in filter(study.wants, parts):
        run_part(study, part, parts[part])


def run_part(study: Study, part: str, cases: list[tuple[str, str, int]]) -> None:
    arguments = {
        f"{name}-{sampler}-{repeat}": {"data": name, "sampler": sampler}
        for name, sampler, repeat in cases
    }
    done = study.run(part, timed_fit, scenario(iifit.plan(SYSTEM, iifit.cadence())), arguments)
    for name in WEAK if part == "weak" else ():
        one, other = (done[f"{name}-{sampler}-0"] for sampler in ("dynesty", "emcee"))
        gaps = [
            np.interp(one["quantiles"][k], other["quantiles"][k], GRID) - GRID for k in COMPARED
        ]
        one["row"]["gap_to_other_sampler"] = other["row"]["gap_to_other_sampler"] = float(
            np.abs(gaps).max()
        )
    study.table(part, [found["row"] for found in done.values()])


if __name__ == "__main__":
    main()
