"""Simulation-based calibration: truths from the prior must rank uniformly in the posterior."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.stats import binom, binomtest, kstest

from iifit.analysis.fitting import choose_sampler, run_fit
from iifit.analysis.scenario import Scenario
from iifit.checks.outcome import Check, abandoned, conclude, digest, register, share
from iifit.errors import InputError
from iifit.inference.sampling import sample
from iifit.model.likelihood import Likelihood
from iifit.plots.page import Section
from iifit.plots.style import GREY, SERIES, label, legend, panels
from iifit.store.runner import Runner

SAMPLERS = ("emcee", "dynesty", "importance")
FALSE_ALARM = 0.01  # shared among all the quantities and samplers
LEVEL = 0.9  # of the central interval whose coverage is tested
MAX_UNCONVERGED = 0.1  # beyond this share of a sampler's fits, there is no verdict


def rank_truth(scenario: Scenario, argument: Mapping[str, Any], seed: int) -> dict[str, Any]:
    """A task: draw a truth, fit its mock with each sampler, and rank the truth."""
    priors = scenario.priors
    settings = scenario.settings
    truth = priors.draw_truth(np.random.default_rng([seed, 99]))
    data = scenario.mock(seed, truth, noise=True).with_errors_scaled(argument["error_factor"])
    if priors.fields:  # a whole field is traced, and has no ln L in the fit's model to rank
        truth = dict(data.truth)
        true_fit = None
        results = [run_fit(data, priors, name, seed, settings) for name in argument["samplers"]]
    else:
        likelihood = Likelihood(data, priors, settings.accuracy)
        true_fit = likelihood([truth[name] for name in priors.names])
        results = sample(likelihood.model, argument["samplers"], seed, settings)
    fits = {}
    ties = np.random.default_rng([seed, 98]).random()
    for result in results:
        # The fold depends on the data alone, so folded ranks are uniform too. The rank in
        # ln L tests the joint posterior, and catches a sampler that ignores the data.
        folded = result.fold_values(truth)
        ranks = {
            k: result.weights @ ((v < folded[k]) + ties * (v == folded[k]))
            for k, v in result.folded.items()
        }
        if true_fit is not None:
            ranks["ln_likelihood"] = result.weights @ (result.log_likelihood.ravel() < true_fit)
        fits[result.sampler] = digest(result) | {"ranks": ranks}
    return {"truth": truth, "fits": fits}


def _sections(values: Mapping[str, Any]) -> list[Section]:
    samplers = values["samplers"]
    count = values["simulations"]
    names = list(next(iter(samplers.values()))["ranks"])
    figure, axes = panels(len(names), 4 if len(names) > 6 else 3, size=(3.0, 2.3))
    grid = np.linspace(0, 1, 101)
    for name, ax in zip(names, axes, strict=True):
        for level in (0.95, 0.997):
            low, high = np.array(binom.interval(level, count, grid)) / count - grid
            ax.fill_between(
                grid, low, high, color=GREY, alpha=0.18, lw=0, label=f"{level:.1%} band"
            )
        for (sampler, found), colour in zip(samplers.items(), SERIES, strict=False):
            ax.plot(
                grid,
                (found["ranks"][name][:, None] <= grid).mean(0) - grid,
                color=colour,
                lw=1,
                label=sampler,
            )
        ax.set(xlabel=f"rank: {label(name).split(' (')[0]}", ylabel="ECDF − uniform")
    legend(axes[0])
    rows = [
        {"quantity": name} | {f"p, {s}": found["p_values"][name] for s, found in samplers.items()}
        for name in names
    ]
    health = [
        {
            "sampler": s,
            "unconverged": f["unconverged"],
            "least ESS": f["least_ess"],
            "largest R-hat": f["largest_rhat"],
        }
        for s, f in samplers.items()
    ]
    return [
        Section(
            "Ranks of the truth",
            "The bands hold 95% and 99.7% of right curves at each rank.",
            figure,
            [rows, health],
        )
    ]


@register(_sections, flags={"samplers": "sampler"})
def calibration(
    scenario: Scenario,
    *,
    simulations: int = 100,
    samplers: Sequence[str] = SAMPLERS,
    error_factor: float = 1.0,
    seed: int = 0,
    runner: Runner | None = None,
) -> Check:
    """Simulation-based calibration of the samplers.

    It passes if no quantity's ranks depart from uniform, for any sampler, and the 90% intervals
    hold the truth as often as they should.
    Unconverged fits are counted, but ranked with the rest: leaving out the hard cases would bias
    the ranks.

    Args:
        scenario: from whose priors the truths are drawn.
        simulations: how many. Default 100.
        samplers: by name; by default emcee, dynesty and importance, or smc for a field.
        error_factor: the fits assume errors this many times the true ones. Other than 1, it is a
            negative control, or a test of how much misjudged errors matter.
        seed: from which every task's own is made. Default 0.
        runner: where the fits run and are kept; by default on this machine, and nowhere.

    Returns:
        The verdict, with its numbers.
    """
    samplers = ["smc"] if scenario.priors.fields and samplers is SAMPLERS else samplers
    samplers = [
        choose_sampler(name, scenario.priors, scenario.settings).name for name in samplers or [""]
    ]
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
        return abandoned(
            "calibration",
            {"failed": outcomes.failed},
            [f"every fit failed ({next(iter(outcomes.failed.values()))})"],
        )

    table = {}
    problems = []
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
            "p_values": {name: uniformity(values) for name, values in ranks.items()},
            "coverage_90": {name: share(is_covered(values)) for name, values in ranks.items()},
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
    threshold = FALSE_ALARM / len(tests)
    covered = table[sampler]["coverage_90"][name]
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


def is_covered(ranks: np.ndarray) -> np.ndarray:
    """Whether each truth lies within its posterior's central 90% interval."""
    return np.abs(ranks - 0.5) < LEVEL / 2


def coverage_p(ranks: np.ndarray) -> float:
    """The two-sided binomial test that 90% intervals hold 90% of the truths."""
    return float(binomtest(int(is_covered(ranks).sum()), len(ranks), LEVEL).pvalue)


def uniformity(ranks: np.ndarray) -> float:
    """The least p of three tests, with Bonferroni's correction.

    Kolmogorov-Smirnov on the ranks finds a shift, and on their distance from 1/2 a wrong width.
    It is nearly blind to the tails, which the binomial test of coverage looks at.
    """
    shift = kstest(ranks, "uniform").pvalue
    width = kstest(2 * np.abs(ranks - 0.5), "uniform").pvalue
    p_values = [shift, width, coverage_p(ranks)]
    return min(1.0, len(p_values) * min(p_values))
