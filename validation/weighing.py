"""Which campaign weighs a star in a field, and how far Fisher is from the posterior there.

The parts are `bounds`, `campaigns` and `companion`. Together they take about two core-hours.
"""

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

import iifit
from iifit.analysis.design.posteriors import result_widths
from iifit.inference.smc.chains import run_chains
from iifit.model.astrometry import relative_accelerations
from iifit.model.field_model import FieldModel
from iifit.model.selection import with_selection
from validation.study import SYSTEM, Study, scenario

MASSES = {"dist": "loguniform", "low": 0.1, "high": 1.5}
FIELD = iifit.Field(kappa_star=0.04, mass=MASSES)
PAPER_NIGHTS = 33
PAPER_AREA = 2 * 785.0  # m², at both ends
EPOCHS = 9
GOAL = 0.2


def bounds(study: Study) -> None:
    """The most magnified fifth of the fields over 24 years, with the paper's photons and light."""
    fields = 1 if study.quick else 20
    simulations = 300 if study.quick else None
    design = iifit.plan(SYSTEM, iifit.cadence(EPOCHS, 24), points=20 if study.quick else 250)
    design = design.with_errors_scaled(math.sqrt(EPOCHS / PAPER_NIGHTS))
    priors = iifit.Priors(system=SYSTEM, campaign=True, field=FIELD)
    selected = iifit.Scenario(design, priors, select=iifit.Selection(keep=0.2))
    setups = {"selected": selected, "all": iifit.Scenario(design, priors)}
    networks = {}
    for name, setup in setups.items():
        folder = study.work / name
        if not (folder / "network.npz").exists():
            iifit.train(setup, folder, simulations=simulations, runner=study.runner(name))
        networks[name] = iifit.Network.load(folder)
    check = iifit.checks.cramer_rao(
        selected,
        fields=fields,
        rounds=4 if study.quick else 40,
        network=study.work / "selected",
        runner=study.runner("bounds"),
    )
    study.keep_check("bounds", check)

    rows = []
    for name, network in networks.items():
        widths = []
        for seed in range(fields if study.quick else 200):
            mock = selected.mock(seed)
            data = mock if name == "selected" else with_selection(mock, None)
            widths.append(result_widths(iifit.fit(data, priors, sampler=network))["dominant_mass"])
        rows.append(
            {
                "trained on": name,
                "median in the chains' fields": np.median(widths[:fields]),
                "median": np.median(widths),
                "share at the goal": np.mean(np.array(widths) <= GOAL),
                "coverage": network.record["validation"]["dominant_mass"]["coverage_90"],
            }
        )
    study.table("networks", rows)


class Campaign(NamedTuple):
    """36 nights on ten stations, with real light.

    Attributes:
        photons: the stations' whole area, over the paper's.
        keep: the share of the targets that is observed, the most magnified ones.
    """

    span: float
    photons: float
    keep: float
    astrometry: bool = False


CAMPAIGNS = (
    Campaign(8, 1, 1.0),
    Campaign(8, 10, 0.2),
    Campaign(24, 10, 0.2),
    Campaign(24, 3, 0.05),
    Campaign(24, 10, 0.05),
    Campaign(24, 10, 0.05, astrometry=True),
)
WITH_CHAINS = CAMPAIGNS[4]
NIGHTS = 4  # for each epoch


def design_of(campaign: Campaign, **scoring: Any) -> iifit.Design:
    labels = ["A", "C"] if campaign.astrometry else ["A"]
    sky = iifit.Quasar.named("B1422+231", labels, spectrum="quasar")
    area = campaign.photons * PAPER_AREA / 10 * PAPER_NIGHTS / (EPOCHS * NIGHTS)
    instrument = iifit.Instrument(area=area, band=711, bins=2, blending=True)
    edges = instrument.band_edges
    return iifit.Design(
        {},
        system=sky if campaign.astrometry else sky["A"],
        field=FIELD,
        select=iifit.Selection(keep=campaign.keep) if campaign.keep < 1 else None,
        times=iifit.cadence(EPOCHS, campaign.span),
        wavelengths=[round(math.sqrt(edges[0] * edges[1]), 3)],  # a bin's, which saves an image
        instrument=instrument,
        array=iifit.Array(integration=120.0),
        conditions=iifit.Conditions(weather=0.3, nights=NIGHTS, season=True),
        mag_err=iifit.plan().photometry.errors[0] / math.sqrt(NIGHTS),
        astrometry_err=0.1 / math.sqrt(NIGHTS) if campaign.astrometry else None,
        **scoring,
    )


def score(_: iifit.Scenario, case: Mapping[str, Any], seed: int) -> dict[str, Any]:
    """A task: one campaign, by one method."""
    found = design_of(Campaign(*case["campaign"]), **case["scoring"]).performance(GOAL)
    name = found.quantity
    return {
        "mass": np.median(found.errors[name]),
        "mass in the first 10 fields": np.median(found.errors[name][:10]),
        "prior": found.prior[name],
        "share at the goal": found.reaching,
        "speed": np.median(found.errors["bulk_speed"]),
        "kept": found.kept,
        "converged": found.converged,
        "notes": "; ".join(note for note in found.notes if note.startswith("the network")),
    }


def campaigns(study: Study) -> None:
    network = {"method": "posterior", "fields": 100, "simulations": 80_000}
    cases = [(campaign, network) for campaign in CAMPAIGNS]
    cases.append((WITH_CHAINS, {"method": "fisher", "fields": 20}))
    cases.append((WITH_CHAINS, {"method": "chains", "fields": 10}))
    if study.quick:
        cases = [(CAMPAIGNS[0], {"method": "fisher", "fields": 1})]
    arguments = {
        f"case-{index}": {"campaign": list(campaign), "scoring": scoring}
        for index, (campaign, scoring) in enumerate(cases)
    }
    done = study.run("campaigns", score, scenario(iifit.plan()), arguments)
    rows = [
        campaign._asdict() | scoring | done[name]
        for name, (campaign, scoring) in zip(arguments, cases, strict=True)
    ]
    study.table("campaigns", rows)


COMPANION_NIGHTS = 300
COMPANION_SPAN = 10.0  # years
COMPANION_BULK = 612.0  # km/s on each axis
DARK_MATTER = {"dist": "normal", "mean": 0.0, "sigma": 0.03}  # µas/yr², four times its signal


def companion_scenario(points: int) -> iifit.Scenario:
    """Its 300 nights are gathered into nine epochs. Any acceleration of the pair is free."""
    pair = iifit.Quasar.named("B1422+231", ["A", "B"])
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


def companion(study: Study) -> None:
    setup = companion_scenario(10 if study.quick else 250)
    counts = {"fisher": 1} if study.quick else {"fisher": 20, "chains": 4}
    variances = {}
    for method, count in counts.items():
        arguments = {f"{method}-{k}": {"method": method, "mock": k} for k in range(count)}
        done = study.run("companion", left_by_stars, setup, arguments)
        variances[method] = [done[name]["variance"] for name in arguments]
    if not study.quick:
        folder = study.work / "companion-network"
        if not (folder / "network.npz").exists():
            iifit.train(setup, folder, simulations=40_000, runner=study.runner("network"))
        network = iifit.Network.load(folder)
        truths = []
        results = []
        for seed in range(100):
            mock = setup.mock(seed)
            truths.append(relative_accelerations(mock, mock.truth))
            results.append(iifit.fit(mock, setup.priors, sampler=network))
        variances["network"] = [_variance(result.folded) for result in results]
        variances["unfitted"] = [np.mean(np.square(list(own.values()))) for own in truths]
        held = [
            result.parameters()[name]["q05"] < value < result.parameters()[name]["q95"]
            for truth, result in zip(truths, results, strict=True)
            for name, value in truth.items()
        ]
        study.numbers("companion_coverage", {"coverage_90": float(np.mean(held))})
    rows = [
        {"method": method, "fields": len(own)}
        | dict(zip(("q16", "median", "q84"), np.quantile(own, [0.16, 0.5, 0.84]), strict=True))
        | {
            "median of the first 4": np.median(own[:4]),
            "share under 2.5e-5": np.mean(np.less(own, 2.5e-5)),
        }
        for method, own in variances.items()
    ]
    study.table("companion", rows)


def main() -> None:
    study = Study.from_command_line("weighing", __doc__)
    os.environ["IIFIT_CACHE"] = str(study.work / "cache")
    for part in (bounds, campaigns, companion):
        if study.wants(part.__name__):
            part(study)


if __name__ == "__main__":
    main()
