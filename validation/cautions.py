"""How often each caution is raised on mocks that are drawn well inside the prior."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

import iifit
from iifit.analysis.curve_checks import curve_cautions
from iifit.model.settling import settle
from validation.study import SYSTEM, Study, scenario, thinned_campaign

MOCKS = 50  # of each kind
INSIDE = 0.15  # share of each parameter's prior that is left out at either end
DELAY_MOCKS = 30
DELAY = 40.0  # days
SEASON = 0.65  # of each year
SMALL_SOURCE = 0.05  # µas
WALK = {"variability": 0.2, "variability_time": 2.0}


def cautions_of(setup: iifit.Scenario, _: Any, seed: int) -> dict[str, Any]:
    priors = setup.priors
    rng = np.random.default_rng(seed)
    point = priors.from_unit_cube(rng.uniform(INSIDE, 1 - INSIDE, len(priors.names)))
    data = setup.mock(seed, dict(zip(priors.names, point.tolist(), strict=True)))
    result = iifit.fit(data, priors, sampler="importance", settings=setup.settings, seed=seed)
    kinds = {caution["kind"] for caution in result.cautions}
    if not result.converged:
        kinds.add("unconverged")
    return {"kinds": sorted(kinds)}


def delay_alarms(count: int) -> list[dict[str, Any]]:
    """Two images of HE 0435, weekly for eight seasons, with microlensing from maps."""
    quasar = iifit.Quasar.named("HE0435", ["A", "B"], B={"delay": DELAY})
    weeks = np.arange(0, 8, 7 / 365.25)
    plan = iifit.plan(quasar, weeks[weeks % 1 < SEASON], points=1, mag_err=0.01).only("photometry")
    field = iifit.Field(stellar_fraction=0.3)
    maps = [iifit.magnification_map(image, field) for image in quasar.images]
    rng = np.random.default_rng(0)
    alarms = dict.fromkeys([DELAY, -DELAY, 0.0], 0)
    for seed in range(count):
        mock = iifit.simulate(WALK, plan, seed=seed)
        velocity = rng.normal(0, 400, 2)
        curves = []
        for own in maps:
            start = rng.uniform(-0.3, 0.3, 2) * own.width
            curves.append(
                own.light_curves(own.track(plan.times - 4, velocity, start), SMALL_SOURCE)
            )
        magnitudes = mock.photometry.delta_mag + np.concatenate(curves)
        mock = mock.with_tables(replace(mock.photometry, delta_mag=magnitudes))
        for delay in alarms:
            found = curve_cautions(*settle(mock, WALK | {"delay_B": delay}, field=field))
            alarms[delay] += any(caution["kind"] == "wrong_delay" for caution in found)
    return [{"delay_given": k, "mocks": count, "wrong_delay": v} for k, v in alarms.items()]


def fit_alarms(study: Study) -> list[dict[str, Any]]:
    rows = []
    designs = {"epoch": iifit.plan(SYSTEM, points=100), "campaign": thinned_campaign(5, 60)}
    for kind, design in designs.items():
        # The thresholds were chosen on other seeds than these.
        tasks = dict.fromkeys(f"fresh-{k}" for k in range(1 if study.quick else MOCKS))
        done = study.run(kind, cautions_of, scenario(design, ess=200, starts=12), tasks)
        counts = Counter(name for found in done.values() for name in found["kinds"])
        names = ("prior_edge", "misfit", "prior_limited", "unconverged")
        rows.append({"data": kind, "mocks": len(done)} | {name: counts[name] for name in names})
    return rows


def main() -> None:
    study = Study.from_command_line("cautions", __doc__)
    if study.wants("rates"):
        study.table("rates", fit_alarms(study))
    if study.wants("delays"):
        study.table("delays", delay_alarms(1 if study.quick else DELAY_MOCKS))


if __name__ == "__main__":
    main()
