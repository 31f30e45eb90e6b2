"""What a real quasar's light and real nights cost, and where the band should lie."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

import iifit
from iifit.forecast.covariance import NoiseScaling
from iifit.model.derived import derived_jacobian
from validation.study import SYSTEM, ZERO_POINT, Study, campaign_truth, scenario

BAND = (444.0, 732.0)  # nm; the paper's 10,000 channels about 570 nm
STATION_AREA = 785 / math.sqrt(45)  # m², so that the 45 pairs are worth the paper's one
NIGHTS = iifit.Conditions(weather=0.3)
GAINS = {"dist": "normal", "mean": 1.0, "sigma": 0.05, "by": ["night", "pair"]}
STEPS = (
    "the paper",
    "free size",
    "photon noise",
    "magnified",
    "band",
    "lines",
    "forest",
    "blending",
    "ten stations",
    "nights",
    "gains",
    "zero point",
)
FIELD = iifit.Field(kappa_star=0.04, mass={"dist": "loguniform", "low": 0.1, "high": 1.5})
FIELDS = 20
LONGEST = 1e4  # times the exposure, beyond which a loss counts as not to be won back


class Campaign(NamedTuple):
    """The paper's 33 nights in eight years."""

    epochs: int
    nights: int
    points: int


WHOLE = Campaign(33, 1, 1000)
THINNED = Campaign(11, 3, 250)
QUICK = Campaign(3, 11, 30)


def scenario_at(step: str, campaign: Campaign, field: iifit.Field | None) -> iifit.Scenario:
    """With one step and all those before it."""
    taken = STEPS[: STEPS.index(step) + 1]
    spectrum: Any = {"forest": "forest" in taken} if "lines" in taken else "none"
    system = iifit.System(spectrum=spectrum, size_from_flux="free size" not in taken)
    instrument = iifit.Instrument(
        noise="photon" if "photon noise" in taken else "paper",
        band=BAND if "band" in taken else None,
        blending="blending" in taken,
    )
    options: dict[str, Any] = {"times": iifit.cadence(campaign.epochs)}
    options["magnified"] = "magnified" in taken
    if "ten stations" in taken:
        instrument = replace(instrument, area=STATION_AREA)
        options["array"] = iifit.Array(integration=60.0)
        conditions = replace(NIGHTS, nights=campaign.nights, season=True)
        if "nights" not in taken:
            conditions = replace(conditions, extinction=0.0, aperture=0.0, weather=0.0)
        options["conditions"] = conditions
    else:
        instrument = replace(instrument, exposure=instrument.exposure * campaign.nights)
        options["points"] = campaign.points
    mag_err = iifit.plan().photometry.errors[0] / math.sqrt(campaign.nights)
    design = iifit.plan(system, instrument=instrument, mag_err=mag_err, **options)
    given = {"vis2_scale": GAINS} if "gains" in taken else {}
    if "zero point" in taken:
        given["zero_point"] = ZERO_POINT
    priors = iifit.Priors(given, system=system, campaign=True, field=field)
    return iifit.Scenario(design, priors, {} if field else campaign_truth())


def forecast(_: iifit.Scenario, case: Mapping[str, Any], seed: int) -> dict[str, Any]:
    """A task: relative errors, and how they fall with the noise of the visibilities."""
    campaign = Campaign(*case["campaign"])
    if case["field"] is None:
        found = scenario_at(case["step"], campaign, None).forecast()
        names = list(found.total.names)
        derived, slopes = derived_jacobian(found.system, found.truth, names)
        outputs = dict(zip(names, np.eye(len(names)), strict=True))
        outputs["speed"] = slopes[derived.index("velocity")]
        vis = found.interferometry.matrix
        scaling = NoiseScaling.of(vis, found.total.matrix - vis, outputs)
        values = found.values | {"speed": found.values["velocity"]}
        reported = {"size": "theta_src", "mass": "mass", "speed": "speed"}
    else:
        stars = iifit.draw_field(FIELD, seed=case["field"])
        found = replace(scenario_at(case["step"], campaign, FIELD), stars=stars).forecast()
        information: Any = found.stars
        scaling = information.noise_scaling()
        values = found.values
        reported = {"size": "theta_src", "mass": "dominant_mass", "speed": "bulk_speed"}
    relative = {key: scaling.slopes[name] / values[name] for key, name in reported.items()}
    return {"shares": scaling.shares, "converged": found.converged} | relative


def median_errors(outcomes: list[dict[str, Any]], exposure: float = 1.0) -> dict[str, float]:
    names = ("size", "mass", "speed")
    sigmas = []
    for own in outcomes:
        scaling = NoiseScaling(np.asarray(own["shares"]), {k: np.asarray(own[k]) for k in names})
        sigmas.append(scaling.sigma(exposure**-0.5))
    return {name: float(np.median([own[name] for own in sigmas])) for name in names}


def exposure_for(outcomes: list[dict[str, Any]], goal: float) -> float:
    """The factor on the exposure that brings the error on the mass back to a goal."""

    def excess(log_exposure: float) -> float:
        return median_errors(outcomes, math.exp(log_exposure))["mass"] - goal

    reach = math.log(LONGEST)
    if excess(reach) > 0:
        return math.inf
    return math.exp(brentq(excess, -reach, reach)) if excess(-reach) > 0 else 0.0


def ladder(study: Study, part: str, campaign: Campaign, fields: list[int | None]) -> None:
    steps = (STEPS[0], STEPS[-1]) if study.quick else STEPS
    cases = {
        f"{step}-{field}": {"step": step, "campaign": list(campaign), "field": field}
        for step in steps
        for field in fields
    }
    done = study.run(part, forecast, scenario(iifit.plan()), cases)
    rows: list[dict[str, Any]] = []
    for step in steps:
        outcomes = [done[f"{step}-{field}"] for field in fields]
        row = {"step": step} | median_errors(outcomes)
        if rows:
            row["exposure for the step"] = exposure_for(outcomes, rows[-1]["mass"])
            row["exposure for all so far"] = exposure_for(outcomes, rows[0]["mass"])
        rows.append(row | {"unconverged": sum(not own["converged"] for own in outcomes)})
    study.table(part, rows)


def posterior(study: Study) -> None:
    """The last step for the lone star: Fisher, the posterior of noise-free data, and the prior."""
    setup = scenario_at(STEPS[-1], THINNED, None)
    found = setup.forecast()
    data = iifit.simulate(setup.truth, setup.design, noise=False)
    settings = iifit.Settings(ess=1000)
    result = iifit.fit(data, setup.priors, sampler="importance", settings=settings)
    rows = []
    for name in ("theta_src", "mass", "velocity"):
        row = result.parameters()[name]
        truth = found.values[name]
        rows.append(
            {
                "quantity": name,
                "Fisher": found.sigma[name] / truth,
                "posterior": math.log(row["q84"] / row["q16"]) / 2,
                "prior": found.prior[name] / truth,
                "median over truth": row["q50"] / truth,
                "converged": result.converged,
            }
        )
    study.table("posterior", rows)


def bands(study: Study) -> None:
    """For an ideal array, with the paper's star at the same distance in Einstein radii."""
    rows = []
    campaign = QUICK if study.quick else THINNED
    for name in ("B1422+231", "Q2237+0305"):
        system = iifit.System.named(name, "A")
        xi, nu = iifit.track(system, 2.0 * system.einstein_radius() / SYSTEM.einstein_radius(), 80)
        truth = dict(zip(campaign_truth(), [0.4, *xi, *nu], strict=True))
        for channels in (10_000,) if study.quick else (10_000, 3000):
            instrument = iifit.Instrument(channels=channels, exposure=8.0 * campaign.nights)
            times = iifit.cadence(campaign.epochs)
            design = iifit.Design(
                truth, system=system, times=times, points=campaign.points, instrument=instrument
            )
            best = design.choose_band()
            usual = design.sweep("band", [570]).relative["mass"][0]
            row = {"quasar": name, "channels": channels, "centre": best.value}
            rows.append(row | {"mass": best.reached, "at 570 nm": usual, "note": best.notes[0]})
    study.table("bands", rows)


def main() -> None:
    study = Study.from_command_line("real_light", __doc__)
    if study.wants("star"):
        ladder(study, "star", QUICK if study.quick else WHOLE, [None])
    if study.wants("bands"):
        bands(study)
    if study.wants("fields"):
        fields: list[int | None] = list(range(1 if study.quick else FIELDS))
        ladder(study, "fields", QUICK if study.quick else THINNED, fields)
    if study.wants("posterior") and not study.quick:
        posterior(study)


if __name__ == "__main__":
    main()
