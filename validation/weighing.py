"""Which campaign weighs a star in a field, and how far Fisher is from the posterior there.

Each function that `main` lists is a part. Together they take about three core-hours, and
`--effort` multiplies the work of every network and chain.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import iifit
from iifit.analysis.design.posteriors import prior_widths_of
from iifit.inference.smc.chains import run_chains
from iifit.model.acceleration import relative_accelerations
from iifit.model.field_model import FieldModel
from iifit.model.selection import with_selection
from validation.fields import network_for, scored, summarised
from validation.study import SYSTEM, ZERO_POINT, Study

MASSES = {"dist": "loguniform", "low": 0.1, "high": 1.5}
FIELD = iifit.Field(kappa_star=0.04, mass=MASSES)
PAPER_NIGHTS = 33
PAPER_AREA = 2 * 785.0  # m², at both ends
EPOCHS = 9
NIGHTS = 4  # for each epoch of a real campaign
SPAN = 8  # years, likewise
KEPT = 0.2  # of the targets, the most magnified ones
PHOTONS = (1, 3, 10)  # the stations' whole area times the nights, over the paper's
GOAL = 0.2
PER_TASK = 50  # fields that a network fits
SETTINGS = iifit.Settings(ess=1000)


class Size(NamedTuple):
    """The effort of a network, the fields that it fits, and those in which chains run."""

    effort: float
    fields: int
    chains: int


IDEAL = Size(effort=3, fields=1000, chains=20)
REAL = Size(effort=1, fields=400, chains=12)


def magnified_fifth(study: Study) -> iifit.Scenario:
    """The most magnified fifth of the fields over 24 years, with the paper's photons and light."""
    design = iifit.plan(SYSTEM, iifit.cadence(EPOCHS, 24), points=20 if study.quick else 250)
    design = design.with_errors_scaled(math.sqrt(EPOCHS / PAPER_NIGHTS))
    priors = iifit.Priors(system=SYSTEM, campaign=True, field=FIELD)
    return iifit.Scenario(design, priors, select=iifit.Selection(keep=KEPT))


def real_campaign(
    photons: float, field: iifit.Field = FIELD, keep: float | None = KEPT, hours: float = 2.0
) -> iifit.Scenario:
    """36 nights on ten stations, with real light. A baseline gives a uv point in some hours."""
    system = iifit.System.named("B1422+231", "A")
    area = photons * PAPER_AREA / 10 * PAPER_NIGHTS / (EPOCHS * NIGHTS)
    instrument = iifit.Instrument(area=area, band=711, bins=2)
    edges = instrument.band_edges
    design = iifit.plan(
        system,
        iifit.cadence(EPOCHS, SPAN),
        wavelengths=[round(math.sqrt(edges[0] * edges[1]), 3)],  # a bin's, which saves an image
        instrument=instrument,
        array=iifit.Array(integration=60 * hours),
        conditions=iifit.Conditions(weather=0.3, nights=NIGHTS, season=True),
        mag_err=iifit.plan().photometry.errors[0] / math.sqrt(NIGHTS),
    )
    priors = iifit.Priors({"zero_point": ZERO_POINT}, system=system, campaign=True, field=field)
    return iifit.Scenario(design, priors, select=iifit.Selection(keep=keep) if keep else None)


def trained(study: Study, name: str, setup: iifit.Scenario, size: Size) -> Path:
    """The folder of a network, whose own test is kept among the results."""
    work = {"simulations": 300} if study.quick else {"effort": study.effort * size.effort}
    folder = network_for(study, name, setup, **work)
    record = iifit.Network.load(folder).record
    keys = ("effort", "simulations", "steps", "problems", "validation")
    study.numbers(f"{name}_network", {key: record[key] for key in keys})
    return folder


def selected_truths(setup: iifit.Scenario, count: int, seed: int) -> list[dict[str, float]]:
    """Sizes and any zero points of targets that are kept, which favours small and bright ones."""
    model: Any = FieldModel(setup.design, setup.priors)
    kept = model.selector.draw(count, np.random.default_rng(seed))
    columns = {"theta_src": model.values(kept.particles)["theta_src"]}
    if "zero_point" in setup.priors.by_key:
        columns["zero_point"] = kept.offsets[:, 0]
    return [{name: float(own[k]) for name, own in columns.items()} for k in range(count)]


def fit_mocks(setup: iifit.Scenario, task: Mapping[str, Any], seed: int) -> dict[str, Any]:
    """A task: the scores of some fields, which are traced whole."""
    network = iifit.Network.load(task["network"])
    scores = []
    for number, truth in enumerate(selected_truths(setup, task["count"], seed), task["first"]):
        mock = setup.mock(number, truth)
        result = iifit.fit(mock, setup.priors, sampler=network, settings=SETTINGS)
        scores.append(scored(result, mock.truth))
    return {"scores": scores}


def upper_bound(study: Study, name: str, setup: iifit.Scenario, size: Size) -> list[dict[str, Any]]:
    """A network's widths and coverage, with a row for each quantity."""
    network = str(trained(study, name, setup, size))
    count = 3 if study.quick else PER_TASK
    tasks = {
        f"fields-{first}": {"network": network, "first": first, "count": count}
        for first in range(0, count if study.quick else size.fields, count)
    }
    done = study.run(f"{name} fits", fit_mocks, setup, tasks)
    return summarised([one for task in done.values() for one in task["scores"]])


def both_bounds(study: Study, name: str, setup: iifit.Scenario, size: Size) -> None:
    check = iifit.checks.cramer_rao(
        setup,
        fields=1 if study.quick else size.chains,
        effort=0.1 if study.quick else study.effort,
        network=trained(study, name, setup, size),
        runner=study.runner(f"{name} bounds"),
    )
    study.keep_check(f"{name}_bounds", check)


def ideal(study: Study) -> None:
    setup = magnified_fifth(study)
    study.table("ideal", upper_bound(study, "ideal", setup, IDEAL))
    both_bounds(study, "ideal", setup, IDEAL)


def default_effort(study: Study) -> None:
    """The same fields as in `ideal`, by a network with a third of its effort."""
    size = IDEAL._replace(effort=1)
    study.table("default", upper_bound(study, "default", magnified_fifth(study), size))


def campaigns(study: Study) -> None:
    """Chains run in the cheapest that gives a median of 20%, or else in the best."""
    rows = []
    for photons in PHOTONS[:1] if study.quick else PHOTONS:
        setup = real_campaign(photons, hours=8 if study.quick else 2)
        found = upper_bound(study, f"photons_{photons}", setup, REAL)
        rows += [{"photons": photons} | row for row in found]
    study.table("campaigns", rows)
    masses = [row for row in rows if row["quantity"] == "dominant_mass"]
    best = min(masses, key=lambda row: max(row["median_error"], GOAL))["photons"]
    if not study.quick:
        both_bounds(study, f"photons_{best}", real_campaign(best), REAL)


def prior_widths(study: Study) -> None:
    """What the prior alone gives for a mass, by its mass function and its selection."""
    design = with_selection(magnified_fifth(study).design, None)
    fields = {"one star": None, "Chabrier": iifit.Field(kappa_star=0.04), "log-uniform": FIELD}
    cases: list[tuple[str, float | None]] = [(name, None) for name in fields]
    if not study.quick:
        cases += [("log-uniform", KEPT), ("log-uniform", 0.05)]
    rows = []
    for name, keep in cases:
        priors = iifit.Priors(system=SYSTEM, campaign=True, field=fields[name])
        select = iifit.Selection(keep=keep) if keep else None
        widths = prior_widths_of(iifit.Scenario(design, priors, select=select))
        mass = widths["dominant_mass" if fields[name] else "mass"]
        rows.append({"masses": name, "kept": keep or 1.0, "width": mass})
    study.table("prior_widths", rows)


COMPANION_NIGHTS = 300
COMPANION_SPAN = 10.0  # years
COMPANION_BULK = 612.0  # km/s on each axis
DARK_MATTER = {"dist": "normal", "mean": 0.0, "sigma": 0.03}  # µas/yr², four times its signal


def companion_scenario(points: int) -> iifit.Scenario:
    """Its 300 nights are gathered into nine epochs. Any acceleration of the pair is free."""
    pair = iifit.Quasar.named("B1422+231", ["A", "B"], preset="paper")
    times = iifit.cadence(EPOCHS, COMPANION_SPAN)
    design = iifit.plan(pair, times, points=points, astrometry_err=0.1)
    design = design.with_errors_scaled(math.sqrt(EPOCHS / COMPANION_NIGHTS))
    field = iifit.Field(mass=MASSES, bulk_dispersion=COMPANION_BULK)
    given = {f"extra_acceleration_{axis}_A": DARK_MATTER for axis in "xy"}
    return iifit.Scenario(design, iifit.Priors(given, system=pair, campaign=True, field=field))


def _variance(draws: Mapping[str, Any]) -> float:
    """That of the stars' acceleration of A - B on one axis, as the mean of the two."""
    return float(np.mean([np.var(draws[f"relative_acceleration_{axis}_AB"]) for axis in "xy"]))


def left_by_stars(setup: iifit.Scenario, case: Mapping[str, Any], seed: int) -> dict[str, Any]:
    """A task: one mock's variance, by Fisher or by chains from its truth."""
    mock = setup.mock(case["mock"])
    if case["method"] == "chains":
        draws = run_chains(FieldModel(mock, setup.priors), seed, rounds=20).draws
        return {"variance": _variance(relative_accelerations(mock, draws))}
    sigma = replace(setup, stars=iifit.DrawnField.of(mock, setup.priors.fields)).forecast().sigma
    return {"variance": np.mean([sigma[f"relative_acceleration_{axis}_AB"] ** 2 for axis in "xy"])}


def _summed_up(method: str, variances: list[float]) -> dict[str, Any]:
    low, median, high = np.quantile(variances, [0.16, 0.5, 0.84])
    return {
        "method": method,
        "fields": len(variances),
        "q16": low,
        "median": median,
        "q84": high,
        "median of the first 4": np.median(variances[:4]),
        "share under 2.5e-5": np.mean(np.less(variances, 2.5e-5)),
    }


def companion(study: Study) -> None:
    setup = companion_scenario(10 if study.quick else 250)
    mocks = [setup.mock(seed) for seed in range(1 if study.quick else 100)]
    truths = [relative_accelerations(mock, mock.truth) for mock in mocks]
    squares = [float(np.mean(np.square(list(own.values())))) for own in truths]
    rows = [_summed_up("unfitted", squares)]
    counts = {"fisher": 1} if study.quick else {"fisher": 20, "chains": 4}
    for method, count in counts.items():
        arguments = {f"{method}-{k}": {"method": method, "mock": k} for k in range(count)}
        done = study.run("companion", left_by_stars, setup, arguments)
        rows.append(_summed_up(method, [done[name]["variance"] for name in arguments]))
    study.table("companion", rows)


def main() -> None:
    study = Study.from_command_line("weighing", __doc__, takes_effort=True)
    parts = [ideal, campaigns, prior_widths, companion]
    if not study.quick:
        parts.append(default_effort)
    for part in parts:
        if study.wants(part.__name__):
            part(study)


if __name__ == "__main__":
    main()
