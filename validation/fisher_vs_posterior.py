"""Where the Fisher forecast can be trusted: against posteriors, best fits, and at the origin."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

import iifit
from iifit import checks
from iifit.checks.cramer_rao import posterior_widths
from iifit.model.derived import derive
from iifit.plots.style import GREY, label, legend, panels
from validation.study import (
    FIDUCIAL_EPOCH,
    SYSTEM,
    Study,
    campaign_truth,
    scenario,
    thinned_campaign,
)

# Along and across the shear axis, in µas.
POSITIONS = [
    (0.2, 0.2),
    (2, 0.2),
    (5, 0.2),
    (9, 0.2),
    (12, 0.2),
    (0.3, 1),
    (0.3, 2),
    (0.3, 4),
    (0.3, 7),
    (1.1, 1.75),
    (3, 1),
    (5, 3),
]
TRACKS = [(mass, impact) for mass in (0.1, 0.4, 0.8) for impact in (0.7, 2.0, 4.6, 10.0)]
DIRECTIONS = [22.5 * step for step in range(8)]  # the other half turn holds their twins
COMPARED = ("theta_src", "mass", "separation", "proper_motion")


def compare_widths(setup: iifit.Scenario, truth: Mapping[str, float], seed: int) -> dict[str, Any]:
    setup = replace(setup, truth=truth)
    found = posterior_widths(setup, {"noise": 1.0, "sampler": "emcee"}, seed)
    sigma = setup.forecast().sigma
    data = setup.mock(seed, noise=False)
    macro = iifit.simulate({}, data, noise=False)
    pulls = [
        (data.visibilities.vis2 - macro.visibilities.vis2) / data.visibilities.vis2_err,
        data.photometry.delta_mag / data.photometry.delta_mag_err,
    ]
    row = {"chi2": sum((pull**2).sum() for pull in pulls), "converged": not found["problems"]}
    row |= {"rhat": found["rhat"], "ess": found["ess"]}
    prior = setup.priors.named(setup.priors.sample(20_000, np.random.default_rng(0)))
    prior |= derive(SYSTEM, prior)
    for name in (name for name in COMPARED if name in sigma):
        row |= {f"fisher_{name}": sigma[name], f"ratio_{name}": found["width"][name] / sigma[name]}
        row[f"prior_share_{name}"] = found["width"][name] / (
            np.ptp(np.quantile(prior[name], [0.16, 0.84])) / 2
        )
    return row


def run_widths(study: Study, epoch: iifit.Scenario, campaign: iifit.Scenario) -> None:
    keep = 1 if study.quick else None
    places = {
        (("along", a), ("across", b)): {"mass": 0.4}
        | dict(zip("xy", ([a, b] @ SYSTEM.shear_axes).tolist(), strict=True))
        for a, b in POSITIONS[:keep]
    }
    tracks = {(("mass", m), ("impact", xi)): campaign_truth(m, xi) for m, xi in TRACKS[:keep]}

    figure, axes = panels(2)
    for kind, setup, cases, ax in (
        ("epochs", epoch, places, axes[0]),
        ("campaigns", campaign, tracks, axes[1]),
    ):
        arguments = {f"{case[0][1]}_{case[1][1]}": truth for case, truth in cases.items()}
        done = study.run(kind, compare_widths, setup, arguments)
        rows = [dict(case) | found for case, found in zip(cases, done.values(), strict=True)]
        study.table(kind, rows)
        rows = [row for row in rows if row["converged"]]
        for name, marker in zip(COMPARED[: 3 + (kind == "campaigns")], "osd^", strict=False):
            ax.loglog(
                [r["chi2"] for r in rows],
                [r[f"ratio_{name}"] for r in rows],
                marker,
                label=label(name).split(" (")[0],
            )
        ax.fill_between([1, 3000], 0.8, 1.2, color=GREY, alpha=0.2, lw=0)
        ax.set(
            title=kind,
            xlabel="χ² of the lens against macro-only",
            ylabel="posterior width / Fisher error",
        )
        legend(ax)
    study.figure("ratios", figure)
    if study.quick:
        return
    turned = {str(angle): campaign_truth(direction=angle) for angle in DIRECTIONS}
    done = study.run("directions", compare_widths, campaign, turned)
    study.table("directions", [{"direction": angle} | row for angle, row in done.items()])


def run_checks(study: Study, epoch: iifit.Scenario, campaign: iifit.Scenario) -> None:
    study.keep_check("mirror", checks.mirror(epoch))
    study.keep_check("quartic", checks.quartic(epoch, runner=study.runner("quartic")))
    study.keep_check(
        "cramer_rao_epoch", checks.cramer_rao(epoch, runner=study.runner("cramer_rao_epoch"))
    )
    check = checks.cramer_rao(
        replace(campaign, design=iifit.plan(SYSTEM, iifit.cadence())),
        realisations=100,
        noise_levels=[0.3],
        runner=study.runner("cramer_rao_campaign"),
    )
    study.keep_check("cramer_rao_campaign", check)


def main() -> None:
    study = Study.from_command_line("fisher_vs_posterior", __doc__)
    points, settings = (100, {"ess": 100, "starts": 8}) if study.quick else (1000, {"ess": 1000})
    epoch = scenario(iifit.plan(SYSTEM, points=points), FIDUCIAL_EPOCH, **settings)
    campaign = scenario(
        thinned_campaign(3, 100) if study.quick else thinned_campaign(),
        campaign_truth(),
        **settings,
    )
    if study.wants("widths"):
        run_widths(study, epoch, campaign)
    if study.wants("checks") and not study.quick:
        run_checks(study, epoch, campaign)


if __name__ == "__main__":
    main()
