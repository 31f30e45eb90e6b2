"""Simulation-based calibration: truths from the prior must rank uniformly in the posterior."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.stats import kstest

from iifit.checks.outcome import Check, conclude, digest, share
from iifit.checks.tasks import Runner
from iifit.errors import InputError
from iifit.analysis.fitting import SAMPLERS, require_samplers, sample
from iifit.model.likelihood import Likelihood
from iifit.analysis.scenario import Scenario
from iifit.sampling.target import Target

FALSE_ALARM = 0.01  # shared among all the quantities and samplers
MAX_UNCONVERGED = 0.1  # beyond this share of a sampler's fits, there is no verdict


def rank_truth(scenario: Scenario, argument: Mapping[str, Any], seed: int) -> dict[str, Any]:
    """A task: draw a truth, fit its mock with each sampler, and rank the truth."""
    priors, settings = scenario.priors, scenario.settings
    truth = priors.draw_truth(np.random.default_rng([seed, 99]))
    data = scenario.mock(seed, truth, noise=True).with_errors_scaled(argument["error_factor"])
    likelihood = Likelihood(data, priors, settings.accuracy)
    true_fit = likelihood(np.array([[truth[name] for name in priors.names]]))[0]
    fits = {}
    for result in sample(
        Target(likelihood, symmetry=settings.symmetry), argument["samplers"], seed, settings
    ):
        # The fold depends on the data alone, so folded ranks are uniform too. The rank in
        # ln L tests the joint posterior, and catches a sampler that ignores the data.
        folded = result.fold_values(truth)
        ranks = {
            name: result.weights @ (values < folded[name]) for name, values in result.folded.items()
        }
        ranks["ln_likelihood"] = result.weights @ (result.log_likelihood.ravel() < true_fit)
        fits[result.sampler] = digest(result) | {"ranks": ranks}
    return {"truth": truth, "fits": fits}


def calibration(
    scenario: Scenario,
    *,
    simulations: int = 100,
    samplers: Sequence[str] = SAMPLERS,
    error_factor: float = 1.0,
    seed: int = 0,
    runner: Runner | None = None,
) -> Check:
    """Passes if no quantity's ranks depart from uniform, for any sampler.

    Unconverged fits are counted, but ranked with the rest: leaving out the hard cases would bias
    the ranks.

    Args:
        error_factor: the fits assume errors this many times the true ones. Other than 1, it is a
            negative control, or a test of how much misjudged errors matter.
    """
    require_samplers(samplers)
    if simulations < 5 or not error_factor > 0:
        raise InputError("calibration needs at least 5 simulations, and a positive error_factor")
    argument = {"samplers": list(samplers), "error_factor": error_factor}
    outcomes = (runner or Runner()).run(
        rank_truth,
        scenario,
        {f"simulation-{index}": argument for index in range(simulations)},
        seed,
    )
    if not outcomes.done:
        return conclude(
            "calibration",
            False,
            "",
            {},
            [f"every fit failed ({next(iter(outcomes.failed.values()))})"],
        )

    table, problems = {}, []
    for sampler in samplers:
        fits = [found["fits"][sampler] for found in outcomes.done.values()]
        ranks = {name: np.array([fit["ranks"][name] for fit in fits]) for name in fits[0]["ranks"]}
        unconverged = sum(bool(fit["problems"]) for fit in fits)
        table[sampler] = {
            "unconverged": unconverged,
            "least_ess": min(fit["ess"] for fit in fits),
            "largest_rhat": max(
                (fit["rhat"] or np.inf for fit in fits if "rhat" in fit), default=None
            ),
            "p_values": {name: _uniformity(values) for name, values in ranks.items()},
            "coverage_90": {
                name: share(np.abs(values - 0.5) < 0.45) for name, values in ranks.items()
            },
            "ranks": ranks,
        }
        if unconverged + len(outcomes.failed) > MAX_UNCONVERGED * simulations:
            problems.append(
                f"of {simulations} {sampler} fits, {unconverged} did not converge "
                f"and {len(outcomes.failed)} failed"
            )
    tests = {
        (sampler, name): p for sampler, row in table.items() for name, p in row["p_values"].items()
    }
    sampler, name = min(tests, key=lambda key: tests[key])
    threshold, covered = FALSE_ALARM / len(tests), table[sampler]["coverage_90"][name]
    passed = tests[sampler, name] > threshold
    verdict = (
        f"The posteriors are {'' if passed else 'not '}calibrated over "
        f"{len(outcomes.done)} simulations. "
        f"The least uniform ranks are {sampler}'s for {name} (p = {tests[sampler, name]:.2g}, "
        f"against a threshold of {threshold:.1g}), whose 90% interval covers "
        f"{covered['value']:.0%} ± {covered['err']:.0%}."
    )
    values = {"simulations": len(outcomes.done), "failed": outcomes.failed, "samplers": table}
    return conclude("calibration", passed, verdict, values, problems)


def _uniformity(ranks: np.ndarray) -> float:
    """Kolmogorov-Smirnov on the ranks (a shift) and on their distance from 1/2 (a wrong width)."""
    tests = kstest(ranks, "uniform"), kstest(2 * np.abs(ranks - 0.5), "uniform")
    return min(1.0, 2 * min(test.pvalue for test in tests))
