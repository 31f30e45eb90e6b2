"""The pages of a fit and of a comparison."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from iifit import plots
from iifit.cautions import Caution
from iifit.display import MAX_ROWS, interval, rounded
from iifit.errors import ConvergenceWarning
from iifit.forecast.errors import Forecast, forecast_at, forecast_field, without_groups
from iifit.model.model import Model
from iifit.model.parameters import BULK, is_lensing
from iifit.model.rendering import State
from iifit.observing.field_mock import true_fields
from iifit.plots.bands import band_radii
from iifit.plots.page import Page, Section
from iifit.plots.posterior import shown_truth
from iifit.plots.style import unit
from iifit.plots.subject import best_kept, best_values
from iifit.report.alarms import caution_alarms, problem_alarms
from iifit.report.sky import headline_names, sky_sections
from iifit.results.cautions import prior_shares
from iifit.results.comparison import Comparison
from iifit.results.prediction import state_of
from iifit.results.result import Result
from iifit.targets.quasar import model_line


def _forecast(result: Result) -> tuple[Forecast | None, str]:
    """At the folded truth, if that is a model of this kind; or else at the best draw."""
    priors = result.priors
    data = result.dataset.with_system(result.priors.system)
    free = [
        name
        for name in [*priors.names, *priors.linear]
        if priors.vocabulary.has_mean(name) and not (priors.fields and is_lensing(name))
    ]
    widths = {name: width for name, width in priors.nuisance_sigma.items() if name in free}
    if "curves" in result.diagnostics:  # the stars behind light curves are far from Gaussian
        return None, ""
    model = Model(data, priors, "fast")
    if priors.fields and data.stars:
        defaults = {name: priors.vocabulary.default_value(name) for name in free}
        values = without_groups(model, defaults | dict(data.truth))
        state = State.at(values, true_fields(priors.system, data.truth, data.stars))
        return forecast_field(model, state, free, widths, priors.fields), "true field"
    if priors.fields:
        if "kept" not in result.arrays:
            return None, ""
        draw = best_kept(result)
        best = state_of(result, np.array([draw]))
        bulk = {name: best.values[name][0] for name in BULK}
        state = State.at(without_groups(model, best_values(result)) | bulk, best.fields)
        return forecast_field(model, state, free, widths, priors.fields), "best draw"
    if not free:
        return None, ""
    values = best_values(result)
    truth = shown_truth(result)
    place = "best fit"
    if (
        priors.lensed
        and all(name in truth for name in priors.names if is_lensing(name))
        and not data.stars
    ):
        values = values | {name: truth[name] for name in priors.names if name in truth}
        place = "truth"
    return forecast_at(model, values, free, widths, {}), place


def _quoted(name: str, row: dict[str, float]) -> str:
    return f"{interval(row)} {unit(name)}".strip()


def fit_verdict(result: Result) -> str:
    if not result.converged:
        return "No verdict: the fit did not converge."
    table = result.parameters()
    misfit = any(c["kind"] in ("misfit", "unlike_training", "outdated") for c in result.cautions)
    opening = (
        "The fit converged, but on a model that does not describe the data"
        if misfit
        else "The fit converged"
    )
    return (
        f"{opening}: "
        f"{', '.join(f'{name} = {_quoted(name, table[name])}' for name in headline_names(table))}."
    )


def _alarms(problems: Sequence[str], cautions: Sequence[Caution]) -> list[str]:
    return problem_alarms(problems) + caution_alarms(cautions)


def _notes(result: Result) -> list[str]:
    notes = [*result.dataset.notes, *result.diagnostics.get("network_notes", ())]
    if "scale" in result.diagnostics:
        notes.append(result.diagnostics["scale"])
    notes.append(model_line(result.priors.system))
    if result._assumption:
        notes.append(result._assumption)
    return notes


def _posterior_section(results: Sequence[Result], forecast: Forecast | None, place: str) -> Section:
    result = results[0]
    sigma = forecast.sigma if forecast else {}
    truth = shown_truth(result)
    shares = prior_shares(result)
    rows = []
    for name, row in result.parameters().items():
        width = (row["q84"] - row["q16"]) / 2
        rows.append(
            {
                "parameter": name,
                "unit": unit(name),
                "truth": rounded(truth[name], width) if name in truth else None,
                **{
                    f"{int(key[1:])}%": rounded(row[key], width)
                    for key in ("q05", "q16", "q50", "q84", "q95")
                },
                "Fisher σ": rounded(sigma[name], sigma[name]) if name in sigma else None,
                "width / σ": round(width / sigma[name], 2) if sigma.get(name) else None,
                "width / prior's": round(shares[name], 2) if name in shares else None,
            }
        )
    integrated = [
        {
            "integrated out": name,
            "mean": rounded(found["mean"], found["sd"]),
            "sd": rounded(found["sd"], found["sd"]),
        }
        for name, found in result.checks.get("marginalised", {}).items()
    ]
    text = "Contours hold 68% and 95%."
    if len(integrated) > MAX_ROWS:
        text += f" Of {len(integrated)} calibrations {MAX_ROWS} are listed; summary.json has all."
        integrated = integrated[:MAX_ROWS]
    if result.fold_normal.any():
        text = (
            "A star and its mirror image through the origin fit equally well, so the two are "
            f"folded together. {text}"
        )
    if forecast:
        text += f" The Fisher forecast is made at the {place}."
        text += "".join(
            f" It does not constrain {direction}." for direction in forecast.total.unconstrained
        )
        text += (
            "" if forecast.converged else " It did not converge, so its errors are lower limits."
        )
    return Section(
        "Posterior and Fisher forecast", text, plots.corner(results, forecast), [rows, integrated]
    )


def _field_sections(result: Result, forecast: Forecast | None) -> list[Section]:
    text = "Where the two agree, the data have said nothing."
    sections = [Section("Prior and posterior", text, plots.prior_and_posterior(result, forecast))]
    if "curves" in result.diagnostics:
        text = (
            "Each image's mean over bins of time, less its own level and any variability that the "
            "images share. The simulations are the most alike of those that the network keeps, and "
            "are not fits."
        )
        sections.append(Section("The microlensing", text, plots.similar_curves(result)))
    with_stars = result.priors.fields if "kept" in result.arrays else {}  # a network keeps none
    for label in with_stars:
        of = f" of image {label}" if label else ""
        twins = "A field and its mirror image fit equally well, and both are drawn."
        unmeasured = "Its straight part cannot be measured, and nor can its sign."
        if result.priors.tells_twins:
            twins = ""
            unmeasured = "Its straight part is left out."
        sections += [
            Section(
                f"Where the stars{of} may be",
                f"At the middle epoch. {twins}".strip(),
                plots.star_map(result, image=label).figure,
            ),
            Section(
                f"The images that they make{of}",
                "Three draws from the posterior.",
                plots.field_images(result, image=label),
            ),
            Section(
                f"The centroid's path{of}",
                unmeasured,
                plots.centroid_path(result, image=label).figure,
            ),
        ]
    return sections


def _both_methods(result: Result) -> Section:
    other = result.diagnostics["other_method"]
    rows = [
        {
            "parameter": name,
            "the network": _quoted(name, row),
            "exact, not converged": _quoted(name, other["parameters"][name]),
        }
        for name, row in result.parameters().items()
    ]
    text = (
        "A network gave this posterior, because the exact fit did not converge "
        f"({'; '.join(other['problems'])}). That fit's intervals may be too narrow."
    )
    return Section("Which method answered", text, tables=[rows])


def _health(results: Sequence[Result]) -> Section:
    result = results[0]
    rows: list[dict[str, Any]] = [
        {
            "sampler": r.sampler,
            "converged": r.converged,
            "R-hat": r.diagnostics.get("rhat"),
            "populations": r.diagnostics.get("populations"),
            "effective runs": r.diagnostics.get("effective_populations"),
            "error in cumulative probability": r.diagnostics.get("cumulative_err"),
            "ESS": round(r.diagnostics["ess"]),
            "Pareto k": r.diagnostics.get("pareto_k"),
            "ln Z": r.ln_evidence and f"{r.ln_evidence:.2f} ± {r.ln_evidence_err:.2f}",
            "model error in ln L": r.checks.get("model_error_ln_l"),
            "seed": r.seed,
        }
        for r in results
    ]
    rows = [
        {key: value for key, value in row.items() if any(other[key] is not None for other in rows)}
        for row in rows
    ]
    predictive = result.checks.get("predictive", {})
    data = result.dataset
    sizes = {kind: len(table) for kind, table in data.tables.items()}
    fitted = len(result.priors.names) + len(result.checks.get("marginalised", {}))
    chi2 = []
    for kind, value in predictive.get("chi2_per_point", {}).items():
        freedom = max(
            sizes[kind] * (1 - fitted / sum(sizes.values())), 1e-9
        )  # parameters are shared by rows
        chi2.append(
            {
                "data": kind,
                "points": sizes[kind],
                "χ²": round(value * sizes[kind], 1),
                "χ² per degree of freedom": round(value * sizes[kind] / freedom, 2),
            }
        )
    tests = [
        {"posterior-predictive test": name, "p": float(f"{p:.2g}")}
        for name, p in predictive.get("p_values", {}).items()
    ]
    scores = [
        {"the network's own test": name} | row
        for name, row in result.diagnostics.get("validation", {}).items()
    ]
    hint = ""
    if "populations" in result.diagnostics:
        hint = "Each run counts by its evidence. The less those scatter, the better."
    elif len(result.draws) > 1:
        hint = "Each line is an independent run; they agree if all are flat."
    return Section(
        "Diagnostics",
        hint,
        None if scores else plots.diagnostics(result),
        [rows, chi2, tests, scores],
    )


def _fit_sections(results: Sequence[Result], *answers: Section) -> list[Section]:
    """A picture of the sky comes first, and then any `answers`."""
    result = results[0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the page says so itself
        forecast, place = _forecast(result)
    modes = [
        {"weight": round(mode["weight"], 2), "Δχ²": round(mode["delta_chi2"], 1)}
        | {name: mode["parameters"][name] for name in result.priors.names}
        for mode in result.modes
        if mode["weight"] >= 0.01
    ]
    sky = []
    if not result.priors.fields or "kept" in result.arrays:
        sky = sky_sections(result, "the best fit")
    sections = [*sky[:1], *answers, _posterior_section(results, forecast, place)]
    if band_radii(result):
        sections.append(Section("The size in each band", figure=plots.sizes(result)))
    if "other_method" in result.diagnostics:
        sections.append(_both_methods(result))
    if result.priors.fields:
        sections += _field_sections(result, forecast)
    sections += sky[1:]
    for table in result.dataset._further_tables:
        sections.append(Section(f"The {table.kind}", figure=plots.table(result, table.kind)))
    if modes:
        text = "Local maxima that hold at least 1% of the posterior."
        if result.fold_normal.any():
            text += " Each is counted with its twin."
        sections.append(Section("Modes", text, tables=[modes]))
    return [*sections, _health(results), Section("Priors", tables=[result.priors._shown()[1]])]


def fit_page(result: Result) -> Page:
    data = result.dataset.with_system(result.priors.system)
    return Page(
        "fit",
        fit_verdict(result),
        _fit_sections([result]),
        _alarms(result.problems, result.cautions),
        _notes(result),
        data,
    )


def comparison_page(comparison: Comparison, *others: Result) -> Page:
    """`others` are more fits of the microlensing model, to be drawn beside the comparison's own."""
    micro = comparison.micro
    found = [
        (
            "with stars, over macro-only",
            comparison.ln_bayes_factor,
            comparison.ln_bayes_factor_err,
            comparison.converged,
        )
    ]
    found += [
        ("the field, over one star", *pair, comparison.converged)
        for pair in [comparison.over_one_star]
        if pair
    ]
    found += [
        (
            f"with image {k}'s stars, over without",
            r["ln_bayes_factor"],
            r["ln_bayes_factor_err"],
            not r["problems"],
        )
        for k, r in comparison.images.items()
    ]
    found += [
        (r["change"], r["ln_bayes_factor"], r["ln_bayes_factor_err"], r["converged"])
        for r in comparison.sensitivity
    ]
    rows = [
        {"models and priors": name, "ln B": f"{value:.2f} ± {error:.2f}", "converged": good}
        for name, value, error, good in found
    ]
    factor = Section(
        "Bayes factor",
        "In the macro-only model the source's size is refitted. Both twins count.",
        tables=[rows],
    )
    alarms = _alarms(
        [*comparison.problems, *(p for other in others for p in other.problems)],
        comparison.cautions,
    )
    return Page(
        "comparison",
        comparison.verdict,
        _fit_sections([*others, micro], factor),
        alarms,
        [*comparison.notes, *_notes(micro)],
        micro.dataset,
    )


def demo_page(comparison: Comparison, result: Result, forecast: Forecast) -> Page:
    page = comparison_page(comparison, result)
    mass = result.parameters()["mass"]
    if not (comparison.converged and result.converged):
        return page
    ratio = (mass["q84"] - mass["q16"]) / 2 / forecast.sigma["mass"]
    seen = "detects" if comparison.ln_bayes_factor > 3 else "does not clearly detect"
    answer = (
        f"One night {seen} this {forecast.truth['mass']:g} M☉ star (ln B = "
        f"{comparison.ln_bayes_factor:.1f}) and weighs it "
        f"at {_quoted('mass', mass)}, an error {ratio:.1f} times the Fisher forecast's."
    )
    return replace(page, kind="demo", verdict=answer)
