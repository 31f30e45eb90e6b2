"""A field's Fisher errors between two bounds on the posterior's width, field by field."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from iifit.analysis.design.posteriors import NetworkTrials, prior_widths_of, result_widths
from iifit.analysis.fitting import run_fit
from iifit.analysis.scenario import Scenario
from iifit.checks.outcome import Check, abandoned, conclude
from iifit.errors import ConvergenceWarning
from iifit.inference.smc.chains import lower_bounds, run_chains
from iifit.model.field_model import FieldModel
from iifit.model.parameters import parameter_of
from iifit.observing.drawn_field import DrawnField
from iifit.plots.page import Section
from iifit.plots.style import BLUE, GREY, ORANGE, label, legend, panels, plain_log_ticks
from iifit.store.runner import Runner

JUDGED = ("theta_src", "dominant_mass", "dominant_distance", "bulk_speed")
# Chains rule Fisher out if they are wider by this factor. Their widths are good to about 15%.
MARGIN = 1.5
# Or if their distance from the truth is greater by this, which chance gives in one field of 300.
DISTANCE_MARGIN = 2.5
MOST_FIELDS = 100_000  # so that two seeds share no mock
METHODS = ("fisher", "chains", "network")


def fisher_and_chains(scenario: Scenario, argument: Mapping[str, Any], seed: int) -> dict[str, Any]:
    """A task: one mock's relative Fisher errors, and the spread of chains from its truth."""
    mock = scenario.mock(argument["mock"], noise=True)
    stars = DrawnField.of(mock, scenario.priors.fields)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # the check lists those
        forecast = replace(scenario, stars=stars).forecast()
    model = FieldModel(mock, scenario.priors, scenario.settings.accuracy)
    spread = run_chains(model, seed, argument["rounds"])
    judged = [name for name in spread.widths if parameter_of(name).stem in JUDGED]
    return {
        "fisher_converged": forecast.converged,
        "quantities": {
            name: {
                "truth": forecast.values[name],
                "fisher": forecast.sigma[name] / forecast.values[name],
                "spread": spread.widths[name],
                "distance": spread.distances[name],
                "rising": bool(spread.rising[name]),
            }
            for name in judged
        },
    }


def field_bounds(
    scenario: Scenario,
    fields: int,
    rounds: int,
    network: Path | None,
    effort: float | None,
    simulations: int | None,
    seed: int,
    runner: Runner,
) -> Check:
    """`cramer_rao`, for a scenario with a field."""
    from iifit.inference.neural.network import Network  # it needs torch, which is slow

    trials = NetworkTrials(scenario, fields, bool(runner.progress))
    trials.effort = effort
    trials.simulations = simulations
    trained = Network.load(network) if network else trials.network_for(scenario)
    mocks = {f"field-{k}-{rounds}": seed * MOST_FIELDS + k for k in range(fields)}
    upper = {}
    for name, mock in mocks.items():  # first, so that a wrong network is refused at once
        data = scenario.mock(mock, noise=True)
        upper[name] = result_widths(
            run_fit(data, scenario.priors, trained, seed, scenario.settings)
        )
    arguments = {name: {"mock": mock, "rounds": rounds} for name, mock in mocks.items()}
    outcomes = runner.run(fisher_and_chains, scenario, arguments, seed)
    problems = [f"{name} failed ({reason})" for name, reason in outcomes.failed.items()]
    if problems:
        return abandoned("cramer-rao", {"failed": outcomes.failed}, problems)

    rows = []
    for task, mock in mocks.items():
        found = outcomes.done[task]
        for name, own in found["quantities"].items():
            row = {"field": mock, "quantity": name, **own, "network": upper[task][name]}
            row["fisher_converged"] = found["fisher_converged"]
            row["ruled_out"] = own["spread"] > MARGIN * own["fisher"]
            row["ruled_out"] |= own["distance"] > DISTANCE_MARGIN * own["fisher"]
            rows.append(row)
    prior = prior_widths_of(scenario)
    table = {}
    for name in dict.fromkeys(row["quantity"] for row in rows):
        of_name = [row for row in rows if row["quantity"] == name]
        spreads = [row["spread"] for row in of_name]
        distances = [row["distance"] for row in of_name]
        for row, bound in zip(of_name, lower_bounds(spreads, distances), strict=True):
            row["chains"] = bound
        table[name] = _summed_up(of_name) | {"prior": prior[name]}
    passed = not any(row["ruled_out"] for row in rows)
    values = {"fields": rows, "quantities": table}
    return conclude(
        "cramer-rao", passed, _verdict(table, fields), values, trained.record["problems"]
    )


def _summed_up(rows: list[dict[str, Any]]) -> dict[str, float]:
    """The median of each width and of each bound over Fisher's, and some counts of fields."""
    found = {method: float(np.median([row[method] for row in rows])) for method in METHODS}
    for bound in METHODS[1:]:
        found[f"{bound}_over_fisher"] = float(
            np.median([row[bound] / row["fisher"] for row in rows])
        )
    return found | {key: sum(row[key] for row in rows) for key in ("ruled_out", "rising")}


def _verdict(table: Mapping[str, Mapping[str, float]], fields: int) -> str:
    ruled_out = [f"{name} in {row['ruled_out']}" for name, row in table.items() if row["ruled_out"]]
    opening = f"Fisher is ruled out in none of {fields} fields."
    if ruled_out:
        opening = (
            f"Of {fields} fields, Fisher is ruled out as too hopeful for {', '.join(ruled_out)}."
        )
    name = next(name for name in table if parameter_of(name).stem == "dominant_mass")
    row = table[name]
    return (
        f"{opening} For {name} it gives {row['fisher']:.0%} in the median. The posterior's width "
        f"lies between {row['chains']:.0%} (chains from the truth, still rising in {row['rising']} "
        f"fields) and {row['network']:.0%} (a network), and the prior's is {row['prior']:.0%}."
    )


def field_sections(values: Mapping[str, Any]) -> list[Section]:
    table = values["quantities"]
    figure, axes = panels(len(table), 2, size=(4.4, 3.2))
    for ax, (name, summary) in zip(axes, table.items(), strict=True):
        rows = [row for row in values["fields"] if row["quantity"] == name]
        rows.sort(key=lambda row: row["fisher"])
        fisher, chains, network = ([100 * row[method] for row in rows] for method in METHODS)
        places = np.arange(1, len(rows) + 1)
        ax.vlines(places, chains, network, color=BLUE, alpha=0.4)
        ax.plot(places, network, "v", color=BLUE, label="network")
        ax.plot(places, chains, "^", color=BLUE, fillstyle="none", label="chains")
        ax.plot(places, fisher, "o", color=ORANGE, label="Fisher")
        ax.axhline(100 * summary["prior"], color=GREY, ls=":", label="the prior alone")
        title = label(name).split(" (")[0]
        ax.set(yscale="log", xlabel="field, by Fisher's error", ylabel=f"error on {title} (%)")
        plain_log_ticks(ax.yaxis)
    legend(axes[0])
    text = (
        "Widths are half the central 68% interval in ln. On average, chains from the truth can "
        "only be too narrow, and a network only too wide. The chains' width is their "
        "spread, or their distance from the truth over √2 if that has the greater median. Fisher "
        f"is ruled out where the spread is {MARGIN:g} times its error, or that distance "
        f"{DISTANCE_MARGIN:g} times."
    )
    medians = [{"quantity": name} | row for name, row in table.items()]
    return [Section("Fisher between two bounds", text, figure, [medians, values["fields"]])]
