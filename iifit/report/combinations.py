"""The page of a combination."""

import numpy as np
from matplotlib.figure import Figure

from iifit.display import MAX_ROWS, interval
from iifit.model.prior_forms import parse_distribution
from iifit.plots.page import Page, Section
from iifit.plots.style import BLUE, GREY, legend, panels
from iifit.report.alarms import caution_alarms, problem_alarms
from iifit.results.combination import Combination, unit_of

BINS = 50
PRIOR_DRAWS = 20_000


def combination_page(found: Combination) -> Page:
    table = found.parameters()
    verdict = "No verdict: the combination did not converge."
    if found.converged:
        quoted = [
            f"{name} = {interval(row)} {unit_of(name)}".strip() for name, row in table.items()
        ]
        verdict = f"Together, {len(found.members)} results give {', '.join(quoted)}."
    rows = [
        {"parameter": name, "unit": unit_of(name)}
        | {f"{int(key[1:])}%": value for key, value in row.items() if key.startswith("q")}
        | {
            "systematic share of the variance": round(
                found.diagnostics["systematic_share"][name], 2
            ),
            "prior": str(parse_distribution(found.priors[name])),
        }
        for name, row in table.items()
    ]
    error = found.diagnostics["monte_carlo_error"]
    members = sorted(found.members, key=lambda row: -row["shift"])[:MAX_ROWS]
    sections = [
        Section(
            "Prior and posterior",
            f"The Monte Carlo error of the joint ln L is {error:.2f}.",
            _histograms(found),
            [rows],
        ),
        Section(
            "The results that matter most",
            "Without each, the answer moves by so many widths, and widens by that factor.",
            tables=[[dict(row) for row in members]],
        ),
    ]
    alarms = problem_alarms(found.problems) + caution_alarms(found.cautions)
    return Page("combine", verdict, sections, alarms, found.notes)


def _histograms(found: Combination) -> Figure:
    figure, axes = panels(len(found.draws), 3, size=(3.8, 2.9))
    scores = np.random.default_rng(0).standard_normal((PRIOR_DRAWS, 1))
    for ax, (name, draws) in zip(axes, found.draws.items(), strict=True):
        prior = parse_distribution(found.priors[name]).from_normal(scores)[:, 0]
        ax.hist(prior, BINS, density=True, color=GREY, alpha=0.4, label="prior")
        ax.hist(draws, BINS, density=True, color=BLUE, histtype="step", lw=1.6, label="posterior")
        unit = f" ({unit_of(name)})" if unit_of(name) else ""
        ax.set(xlabel=name.replace("_", " ") + unit, ylabel="density", yticks=[])
    legend(axes[0])
    return figure
