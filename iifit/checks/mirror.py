"""The ± twin: an exact symmetry of the likelihood, and the only one of its kind."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from iifit.analysis.fitting import fit
from iifit.analysis.scenario import Scenario
from iifit.checks.outcome import Check, conclude, digest, fit_problems, register
from iifit.errors import InputError
from iifit.given import require_seed
from iifit.model.likelihood import Likelihood
from iifit.model.parameters import definition_of
from iifit.plots.page import Section
from iifit.plots.style import BLUE, SERIES, label, legend, panels
from iifit.progress import is_shown
from iifit.results.diagnostics import chain_diagnostics

ROUNDING = 1e-6  # in ln L
DRAWS = 16  # from the prior, and as many from the posterior


def _sections(values: Mapping[str, Any]) -> list[Section]:
    figure, axes = panels(2)
    for index, (name, changes) in enumerate(values["abs_delta_lnl"].items()):
        axes[0].semilogy(
            np.maximum(changes, 1e-16), "o", ms=4, color=SERIES[index], label=f"reflecting {name}"
        )
    axes[0].set(xlabel="draw: posterior, then prior", ylabel="|Δ ln L|")
    legend(axes[0])
    names = list(values["unfolded_draws"])
    first = names[0]
    second = names[min(1, len(names) - 1)]
    axes[1].plot(
        values["unfolded_draws"][first], values["unfolded_draws"][second], ".", ms=2, color=BLUE
    )
    axes[1].set(xlabel=label(first), ylabel=label(second))
    return [
        Section(
            "The twin",
            "Left: the precise likelihood under reflections. Right: unfolded draws.",
            figure,
        )
    ]


@register(_sections)
def mirror(scenario: Scenario, *, seed: int = 0, progress: bool | None = None) -> Check:
    """The likelihood is even, and both twins are found.

    It passes if the precise likelihood is even and emcee, not told so, weighs the twins equally.
    It also reflects half of the coordinates (x or y; ξ or ν), which must change the likelihood.

    Args:
        scenario: with data, or a truth to make a mock of.
        seed: the seed of the mock and the fit. Default 0.
        progress: show a progress bar. By default it shows in a notebook or a terminal.

    Returns:
        The verdict, with its numbers.
    """
    require_seed(seed)
    progress = is_shown(progress)
    priors = scenario.priors
    data = scenario.data(seed)
    signs = np.array([-1.0 if definition_of(name).odd else 1.0 for name in priors.names])
    if (signs > 0).all():
        raise InputError("mirror needs a lens whose position is free")
    if priors.fields:
        raise InputError("mirror needs single stars, and not a [field]")
    result = fit(
        data,
        priors,
        seed=seed,
        settings=replace(scenario.settings, symmetry=False),
        progress=progress,
    )

    likelihood = Likelihood(data, priors, "precise")
    x = np.vstack(
        [result.points[result.pick(DRAWS)], priors.sample(DRAWS, np.random.default_rng(seed))]
    )
    original = likelihood(x)
    changes = {"all": np.abs(likelihood(x * signs) - original)}
    for half in ("xi", "nu") if data.is_campaign else ("x", "y"):
        partial = np.array([-1.0 if name.split("_")[0] == half else 1.0 for name in priors.names])
        if (partial < 0).any() and (partial != signs).any():
            changes[half] = np.abs(likelihood(x * partial) - original)
    even = changes["all"].max() < ROUNDING
    alone = {half: float(change[:DRAWS].max()) for half, change in changes.items() if half != "all"}

    # With priors that are not even there may be no fold, so any plane through the origin serves.
    normal = result.fold_normal if result.fold_normal.any() else 1.0 * (signs < 0)
    height = result.points @ normal
    side = (height > 0).astype(float)
    ess = chain_diagnostics(side.reshape(len(result.draws), -1, result.diagnostics["kept_steps"]))[
        "ess"
    ]
    weight = float(side.mean())
    error = 0.5 / math.sqrt(ess or result.diagnostics["ess"])
    balanced = abs(weight - 0.5) < 4 * error
    verdict = (
        f"The likelihood is {'even' if even else 'not even'} "
        f"(|Δ ln L| ≤ {changes['all'].max():.1e}), "
        f"and an unfolded sampler gives one twin {weight:.3f} ± {error:.3f} of the weight, "
        f"{'as it should' if balanced else 'not one half'}."
    )
    verdict += "".join(
        f" Reflecting {half} alone changes ln L by up to {v:.3g}." for half, v in alone.items()
    )
    shown = result.pick(2000)
    values = {
        "max_abs_delta_lnl": float(changes["all"].max()),
        "twin_weight": weight,
        "twin_weight_err": error,
        "max_abs_delta_lnl_reflecting_only": alone,
        "abs_delta_lnl": changes,
        "unfolded_draws": {
            n: result.points[shown, i] for i, n in enumerate(priors.names) if definition_of(n).odd
        },
        "fits": {"unfolded": digest(result)},
    }
    passed = even and balanced and all(change > 1e3 * ROUNDING for change in alone.values())
    return conclude(
        "mirror", passed, verdict, values, fit_problems({"the fit": digest(result)}, {})
    )
