"""The Fisher forecast against the posterior, and against maximum-likelihood fits."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.stats import chi2, norm

from iifit.analysis.fitting import fit
from iifit.analysis.scenario import Scenario
from iifit.checks.field_bounds import field_bounds, field_sections
from iifit.checks.outcome import (
    Check,
    abandoned,
    conclude,
    digest,
    fit_problems,
    rate,
    register,
    share,
)
from iifit.errors import InputError, warn_input
from iifit.forecast.covariance import Fisher
from iifit.inference.effort import require_effort
from iifit.inference.modes import climb
from iifit.inference.sampler import find_sampler
from iifit.inference.search import search, target_of
from iifit.inference.smc.chains import rounds_for
from iifit.model.likelihood import Likelihood
from iifit.model.priors import Priors
from iifit.observing.mock import add_noise
from iifit.plots.page import Section
from iifit.plots.style import BLUE, GREY, ORANGE, label, legend, panels
from iifit.results.cautions import prior_shares
from iifit.results.weights import half_width
from iifit.store.runner import Runner

FITS_PER_TASK = 25
TOLERANCE = 0.2  # a forecast holds if it is this close to the truth, beyond Monte Carlo error
PRIOR_LIMITED = 0.4  # posterior width, in variables whose prior is a standard normal
RIVAL_DEPTH = 12  # in ln posterior; noise seldom lifts a lower mode above the truth's
REALISATIONS = 200
NOISE_LEVELS = (0.3, 0.1, 0.03)
FIELDS = 8
LEAST_ROUNDS = 4
MAX_RIVALS = 10
# From n normal draws, in sigma and times 1/√n: the errors of a 68% half-width and of a median.
WIDTH_ERROR = 0.96
MEDIAN_ERROR = 1.25
FLAT = 1e-3  # weight of the prior in a maximum-likelihood fit: it only keeps the fit in bounds


def posterior_widths(scenario: Scenario, argument: Mapping[str, Any], seed: int) -> dict[str, Any]:
    """A task: the folded posterior of noise-free data, with the errors scaled by `noise`."""
    scenario = scenario.with_noise_scaled(argument["noise"])
    data = scenario.mock(seed, argument.get("truth"), noise=False)
    result = fit(
        data, scenario.priors, sampler=argument["sampler"], seed=seed, settings=scenario.settings
    )
    folded = np.column_stack([result.folded[name] for name in scenario.priors.names])
    normal = dict(zip(scenario.priors.names, scenario.priors.to_normal(folded).T, strict=True))
    return digest(result) | {
        "share_of_prior": {name: half_width(z, result.weights) for name, z in normal.items()},
        "prior_share": prior_shares(result),
        "width": {
            name: half_width(values, result.weights) for name, values in result.folded.items()
        },
    }


def maximum_likelihood_fits(
    scenario: Scenario, argument: Mapping[str, Any], seed: int
) -> dict[str, Any]:
    """A task: the best fit to each of `count` noise realisations.

    Fits start at the truth and at the other modes of the noise-free likelihood.
    """
    priors = scenario.priors
    rng = np.random.default_rng(seed)
    exact = scenario.mock(seed, noise=False)
    likelihood = Likelihood(exact, priors, scenario.settings.accuracy)
    modes = search(
        target_of(likelihood.model), likelihood.model, max(1, scenario.settings.starts // 3), rng
    )
    rivals = modes.z[modes.height > modes.height[0] - RIVAL_DEPTH][:MAX_RIVALS]
    starts = np.vstack([priors.to_normal(scenario.true_point()[None]), rivals])
    best = []
    for _ in range(argument["count"]):
        noisy = Likelihood(
            add_noise(exact, int(rng.integers(2**62))), priors, scenario.settings.accuracy
        )
        found = climb(target_of(noisy.model), starts, prior_weight=FLAT)
        best.append(found.z[found.height.argmax()])
    return {"fits": priors.from_normal(np.array(best))}


def _task(scenario: Scenario, argument: Mapping[str, Any], seed: int) -> dict[str, Any]:
    if "noise" in argument:
        return posterior_widths(scenario, argument, seed)
    return maximum_likelihood_fits(scenario, argument, seed)


def _sections(values: Mapping[str, Any]) -> list[Section]:
    if "fields" in values:
        return field_sections(values)
    table = values["parameters"]
    ladder = values["noise_ladder"]
    figure, axes = panels(len(table) + 1, 4, size=(3.1, 2.7))
    for index, (name, row) in enumerate(table.items()):
        ratios = [rung["posterior_over_fisher"][name] for rung in ladder]
        axes[0].semilogx(
            [rung["noise"] for rung in ladder], ratios, ".-", label=label(name).split(" (")[0]
        )
        ax = axes[index + 1]
        offsets = values["fit_offsets"][name]
        ax.hist(offsets, 25, density=True, color=BLUE, alpha=0.5, label="best fits")
        if np.isfinite(row["fisher"]):
            grid = np.linspace(offsets.min(), offsets.max(), 300)
            ax.plot(grid, norm.pdf(grid, 0, row["fisher"]), color=ORANGE, label="Fisher")
        ax.set(xlabel=f"error in {label(name)}", ylabel="density", yticks=[])
        ax.locator_params(axis="x", nbins=4)
    axes[0].axhline(1, color=GREY, ls="--", label="agreement")
    axes[0].set(xlabel="noise, relative to the scenario's", ylabel="posterior width / Fisher error")
    legend(axes[0])
    legend(axes[1])
    rows = [
        {
            "parameter": name,
            "Fisher": row["fisher"],
            "posterior": row["posterior_width"],
            "fits' scatter": row["ml_scatter"],
            "fits' bias": f"{row['ml_bias']:.2g} ± {row['ml_bias_err']:.1g}",
            "within 1σ": rate(row["coverage_68"]),
            "within 1.96σ": rate(row["coverage_95"]),
            "share of the prior's width": row["prior_share"],
            "limited by": row["limited_by"],
        }
        for name, row in table.items()
    ]
    joint = [
        {"Fisher region": level, "share of the fits inside": rate(found)}
        for level, found in values["coverage"].items()
    ]
    text = (
        "Widths are half the central 68% interval. The posterior is that of noise-free data, "
        "and the fits are to noisy data."
    )
    return [Section("Fisher against the truth", text, figure, [rows, joint])]


@register(_sections, flags={"noise_levels": "noise"})
def cramer_rao(
    scenario: Scenario,
    *,
    realisations: int = REALISATIONS,
    noise_levels: Sequence[float] = NOISE_LEVELS,
    sampler: str = "emcee",
    fields: int = FIELDS,
    effort: float | None = None,
    rounds: int | None = None,
    network: Path | None = None,
    simulations: int | None = None,
    seed: int = 0,
    runner: Runner | None = None,
) -> Check:
    """Fisher errors against the posterior and the scatter of best fits.

    It passes if both match Fisher at the scenario's own noise. In a field it sets Fisher between
    chains that start at the truth and a network, and passes if the chains rule it out nowhere.

    Args:
        scenario: with a truth that has a star, or with a field.
        realisations: the number of realisations of the noise, for the maximum-likelihood fits.
            Default 200.
        noise_levels: further factors on the errors to try. Default 0.3, 0.1 and 0.03.
        sampler: the sampler of the posteriors. Default emcee.
        fields: for a field, how many to draw. Each takes about a minute. Default 8.
        effort: for a field, a factor on the length of the chains and on the work of any network
            that is trained. Default 1.
        rounds: the length of the chains, in place of the effort's. An effort of 1 has 40.
        network: for a field, the folder of a trained network. By default one is trained, and kept.
        simulations: the size of that training, in place of an effort.
        seed: from which every task's own is made. Default 0.
        runner: where the fits run and are kept; by default on this machine, and nowhere.

    Returns:
        The verdict, with its numbers.
    """
    of_star = (realisations, tuple(noise_levels), sampler) != (REALISATIONS, NOISE_LEVELS, "emcee")
    of_field = fields != FIELDS or {effort, rounds, network, simulations} != {None}
    if scenario.priors.fields:
        if of_star:
            warn_input("realisations, noise levels and the sampler have no effect in a field")
        require_effort(effort, simulations)
        rounds = rounds_for(effort) if rounds is None else rounds
        if fields < 1 or rounds < LEAST_ROUNDS or (network and simulations):
            raise InputError(
                f"cramer-rao needs a field or more, at least {LEAST_ROUNDS} rounds, and either a "
                "network or its simulations"
            )
        return field_bounds(
            scenario, fields, rounds, network, effort, simulations, seed, runner or Runner()
        )
    if of_field:
        warn_input("fields, effort, rounds, network and simulations serve only a field")
    if realisations < 10 or not all(level > 0 for level in noise_levels):
        raise InputError("cramer-rao needs at least 10 realisations, and positive noise levels")
    priors = scenario.priors
    truth = scenario.true_point()
    priors.check_truth(scenario.truth)
    find_sampler(sampler, scenario.settings)
    levels = sorted({1.0, *noise_levels}, reverse=True)
    arguments: dict[str, Any] = {
        f"posterior-{level:g}": {"noise": level, "sampler": sampler} for level in levels
    }
    for start in range(0, realisations, FITS_PER_TASK):
        count = min(FITS_PER_TASK, realisations - start)
        arguments[f"fits-{start}-{start + count}"] = {"count": count}
    outcomes = (runner or Runner()).run(_task, scenario, arguments, seed)
    posteriors = {name: found for name, found in outcomes.done.items() if "width" in found}
    problems = fit_problems(posteriors, outcomes.failed)
    if "posterior-1" not in posteriors or len(posteriors) == len(outcomes.done):
        return abandoned("cramer-rao", {"failed": outcomes.failed, "fits": posteriors}, problems)
    levels = [level for level in levels if f"posterior-{level:g}" in posteriors]

    forecast = scenario.forecast()
    if not forecast.converged:
        problems.append("the Fisher matrix did not converge")
    names = [name for name in priors.names if name in forecast.total.names]
    fits = np.vstack([found["fits"] for found in outcomes.done.values() if "fits" in found])
    offsets, distance2 = _nearest_twin(fits, truth, priors, names, forecast.total)
    table = {
        name: _compare(forecast.sigma[name], posteriors["posterior-1"], name, offset)
        for name, offset in zip(names, offsets.T, strict=True)
    }

    ladder = []
    for level in levels:
        sigma = (forecast if level == 1 else scenario.with_noise_scaled(level).forecast()).sigma
        found = posteriors[f"posterior-{level:g}"]
        ratios = {name: found["width"][name] / sigma[name] for name in names}
        ladder.append(
            {"noise": level, "posterior_over_fisher": ratios, "relative_err": found["ess"] ** -0.5}
        )
    coverage = {f"{p:.0%}": share(distance2 < chi2.ppf(p, len(names))) for p in (0.68, 0.95)}
    off = [name for name, row in table.items() if not row["agrees"]]
    values = {
        "failed": outcomes.failed,
        "parameters": table,
        "coverage": coverage,
        "noise_ladder": ladder,
        "unconstrained": forecast.total.unconstrained,
        "fit_offsets": dict(zip(names, offsets.T, strict=True)),
        "fits": {
            name: {
                k: v
                for k, v in found.items()
                if k not in ("width", "share_of_prior", "prior_share")
            }
            for name, found in posteriors.items()
        },
    }
    return conclude("cramer-rao", not off, _verdict(table, off, coverage["68%"]), values, problems)


def _nearest_twin(
    fits: NDArray, truth: NDArray, priors: Priors, names: list[str], fisher: Fisher
) -> tuple[NDArray, NDArray]:
    """The fits' offsets from the truth and squared Fisher distances, for the nearer twin."""
    columns = [priors.names.index(n) for n in names]
    rows = [fisher.names.index(n) for n in names]
    others = [index for index in range(len(fisher.names)) if index not in rows]
    coupling = fisher.matrix[np.ix_(others, rows)]
    precision = fisher.matrix[np.ix_(rows, rows)]
    precision = precision - coupling.T @ np.linalg.solve(
        fisher.matrix[np.ix_(others, others)], coupling
    )
    signs = 1.0 if priors.twin_signs is None else priors.twin_signs
    offsets = (np.stack([fits, fits * signs]) - truth)[..., columns]
    distance2 = np.einsum("tfi,ij,tfj->tf", offsets, precision, offsets)
    return offsets[distance2.argmin(0), np.arange(len(fits))], distance2.min(0)


class _Ratio(NamedTuple):
    """A width over Fisher's error, with its Monte Carlo error."""

    value: float
    error: float

    @staticmethod
    def of(value: float, draws: float) -> "_Ratio":
        return _Ratio(value, value * WIDTH_ERROR / math.sqrt(draws))

    @property
    def agrees(self) -> bool:
        return bool(abs(self.value - 1) < TOLERANCE + 2 * self.error)


def _compare(
    sigma: float, posterior: Mapping[str, Any], name: str, offsets: NDArray
) -> dict[str, Any]:
    width = posterior["width"][name]
    scatter = half_width(offsets)
    count = len(offsets)
    posterior_ratio = _Ratio.of(width / sigma, posterior["ess"])
    scatter_ratio = _Ratio.of(scatter / sigma, count)
    return {
        "fisher": sigma,
        "posterior_width": width,
        "posterior_over_fisher": posterior_ratio.value,
        "posterior_over_fisher_err": posterior_ratio.error,
        "ml_scatter": scatter,
        "scatter_over_fisher": scatter_ratio.value,
        "scatter_over_fisher_err": scatter_ratio.error,
        "ml_bias": float(np.median(offsets)),
        "ml_bias_err": MEDIAN_ERROR * scatter / math.sqrt(count),
        "coverage_68": share(np.abs(offsets) < sigma),
        "coverage_95": share(np.abs(offsets) < 1.96 * sigma),
        "prior_share": posterior["share_of_prior"][name],
        "limited_by": "prior" if posterior["share_of_prior"][name] > PRIOR_LIMITED else "data",
        "agrees": posterior_ratio.agrees and scatter_ratio.agrees,
    }


def _verdict(table: Mapping[str, Any], off: list[str], coverage: Mapping[str, float]) -> str:
    covers = f"Its 68% region holds {coverage['value']:.0%} ± {coverage['err']:.0%} of the fits."
    if not off:
        return f"The Fisher forecast holds to {TOLERANCE:.0%} for every parameter. {covers}"
    details = "; ".join(
        f"{name} (posterior/Fisher {row['posterior_over_fisher']:.2f} "
        f"± {row['posterior_over_fisher_err']:.2f}, "
        f"scatter/Fisher {row['scatter_over_fisher']:.2f} ± {row['scatter_over_fisher_err']:.2f}, "
        f"{row['prior_share']:.0%} of the prior's width, {row['limited_by']}-limited)"
        for name, row in table.items()
        if name in off
    )
    return f"The Fisher forecast fails for {details}. {covers}"
