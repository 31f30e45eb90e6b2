"""The pages of a fit and of a comparison."""

import warnings
from collections.abc import Sequence

from iifit.errors import ConvergenceWarning
from iifit.forecast.errors import Forecast, forecast_errors
from iifit.analysis.comparing import Comparison
from iifit.results.result import Result
from iifit.model.parameters import is_lens_parameter
from iifit.plots.data import data_figure
from iifit.report.html import Page, Section
from iifit.plots.posterior import corner_figure, diagnostics_figure
from iifit.plots.sky import image_figure, track_figure
from iifit.plots.style import unit


def best_model(result: Result) -> dict[str, float]:
    return result.best | {
        name: found["mean"] for name, found in result.checks["marginalised"].items()
    }


def _forecast(result: Result) -> tuple[Forecast, str]:
    """At the folded truth, if that is a model of this kind; or else at the best draw."""
    priors, values, place = result.priors, best_model(result), "best fit"
    truth = result.fold_values(result.dataset.truth)
    if result.dataset.truth.get("mass") and all(
        name in truth for name in priors.names if is_lens_parameter(name)
    ):
        values, place = (
            values | {name: truth[name] for name in priors.names if name in truth},
            "truth",
        )
    free = [*priors.names, *priors.linear]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the page says so itself
        return forecast_errors(
            values,
            result.dataset,
            system=priors.system,
            free=free,
            prior_sigma=priors.nuisance_sigma,
        ), place


def fit_verdict(result: Result) -> str:
    if not result.converged:
        return "No verdict: the fit did not converge."
    table = result.parameters()
    names = [
        name for name in ("theta_src", "mass", "separation", "velocity") if name in table
    ] or list(table)[:3]
    parts = [
        f"{name} = {row['q50']:.3g} "
        f"(+{row['q84'] - row['q50']:.2g}, −{row['q50'] - row['q16']:.2g}) {unit(name)}".strip()
        for name, row in ((name, table[name]) for name in names)
    ]
    return f"The fit converged: {', '.join(parts)}."


def fit_alarms(result: Result) -> list[str]:
    alarms = [f"NOT CONVERGED: {problem}." for problem in result.problems]
    predictive = result.checks["predictive"]
    if not predictive["fits"]:
        test = min(predictive["p_values"], key=predictive["p_values"].get)
        alarms.append(
            f"THE MODEL DOES NOT FIT THE DATA: "
            f"posterior-predictive p = {predictive['p_values'][test]:.1g} for {test}."
        )
    return alarms


def _fit_sections(results: Sequence[Result]) -> list[Section]:
    result = results[0]
    system, dataset, best = result.priors.system, result.dataset, best_model(result)
    has_mean = any(not name.startswith("variability") for name in result.priors.names)
    forecast, place = _forecast(result) if has_mean else (None, "")
    sigma = forecast.sigma if forecast else {}
    truth = result.fold_values(dataset.truth) if dataset.truth.get("mass") else dataset.truth
    rows = [
        {
            "parameter": name,
            "unit": unit(name),
            "truth": truth.get(name),
            **{f"{int(key[1:])}%": row[key] for key in ("q05", "q16", "q50", "q84", "q95")},
            "Fisher σ": sigma.get(name),
            "width / σ": round((row["q84"] - row["q16"]) / 2 / sigma[name], 2)
            if sigma.get(name)
            else None,
        }
        for name, row in result.parameters().items()
    ]
    integrated = [
        {"integrated out": name} | found for name, found in result.checks["marginalised"].items()
    ]
    text = (
        "A lens and its mirror image through the origin fit equally well, so the two are folded "
        "together. Contours hold 68% and 95%."
    )
    if forecast:
        text += f" The Fisher forecast is made at the {place}."
        text += "".join(
            f" It does not constrain {direction}." for direction in forecast.total.unconstrained
        )
        text += (
            "" if forecast.converged else " It did not converge, so its errors are lower limits."
        )
    sections = [
        Section(
            "The image and its uv plane",
            "At the best fit, at time 0. Crosses are lenses, the dotted line is the shear axis, "
            "and dots are sampled baselines.",
            image_figure(system, best, dataset),
        ),
        Section(
            "Data and model",
            "The best fit, and the same disk without the lens.",
            data_figure(system, best, dataset),
        ),
        Section(
            "Posterior and Fisher forecast",
            text,
            corner_figure(results, forecast),
            [rows, integrated],
        ),
    ]
    if "xi_x" in best:
        sections.append(
            Section(
                "The track",
                "Over the magnification map of the best fit. The dot marks the end.",
                track_figure(system, best, dataset, result),
            )
        )
    modes = [
        {"weight": mode["weight"], "Δχ²": round(mode["delta_chi2"], 1)}
        | {name: mode["parameters"][name] for name in result.priors.names}
        for mode in result.modes
        if mode["weight"] >= 0.01
    ]
    health = [
        {
            "sampler": r.sampler,
            "converged": r.converged,
            "R-hat": r.diagnostics.get("rhat"),
            "ESS": r.diagnostics["ess"],
            "Pareto k": r.diagnostics.get("pareto_k"),
            "ln Z": r.ln_evidence and f"{r.ln_evidence:.2f} ± {r.ln_evidence_err:.2f}",
            "model error in ln L": round(r.checks["model_error_ln_l"], 4),
            "seed": r.seed,
        }
        for r in results
    ]
    predictive = [
        {"posterior-predictive test": name, "p": p}
        for name, p in result.checks["predictive"]["p_values"].items()
    ]
    priors = [
        {"parameter": key, "prior": str(distribution)}
        for key, distribution in result.priors.by_key.items()
    ]
    hint = (
        "Each line is an independent ensemble; they agree if all are flat."
        if len(result.draws) > 1
        else ""
    )
    return [
        *sections,
        *[
            Section(
                "Modes",
                "Local maxima that hold at least 1% of the posterior, each with its twin.",
                tables=[modes],
            )
        ]
        * bool(modes),
        Section("Diagnostics", hint, diagnostics_figure(result), [health, predictive]),
        Section("Priors", tables=[priors]),
    ]


def fit_page(result: Result) -> Page:
    return Page(
        "fit",
        fit_verdict(result),
        _fit_sections([result]),
        fit_alarms(result),
        result.dataset.notes,
    )


def comparison_page(comparison: Comparison, *others: Result) -> Page:
    """`others` are more fits of the microlensing model, to be drawn beside the comparison's own."""
    own = {"change": "as given", "converged": comparison.converged} | comparison.summary()
    rows = [
        {
            "priors": row["change"],
            "ln B": f"{row['ln_bayes_factor']:.2f} ± {row['ln_bayes_factor_err']:.2f}",
            "converged": row["converged"],
        }
        for row in (own, *comparison.sensitivity)
    ]
    results = [*others, comparison.micro]
    alarms = [alarm for result in results for alarm in fit_alarms(result)]
    alarms += [
        f"NOT CONVERGED (macro-only): {p}."
        for p in (comparison.macro.problems if comparison.macro else ())
    ]
    factor = Section(
        "Bayes factor",
        "Microlensing over macro-only, in which the disk's size is refitted. Both twins count.",
        tables=[rows],
    )
    return Page(
        "comparison",
        comparison.verdict,
        [factor, *_fit_sections(results)],
        list(dict.fromkeys(alarms)),
        comparison.micro.dataset.notes,
    )
