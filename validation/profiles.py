"""Data from one source profile, fitted with another: the bias, and whether the evidence tells."""

from collections.abc import Mapping
from typing import Any

import iifit
from validation.study import SYSTEM, Study, campaign_truth, scenario, thinned_campaign

PROFILES = ("disk", "gaussian", "ring")


def half_light_ratio(profile: str) -> float:
    """The half-light radius at 570 nm over theta_src, which differs between profiles."""
    return SYSTEM.varied(profile=profile).source.half_light_radius(570.0) / SYSTEM.theta_src


def fit_other(setup: iifit.Scenario, case: Mapping[str, str], seed: int) -> dict[str, Any]:
    """Noise-free, so the shift is the bias. Every source has the disk's half-light radius."""
    radius = SYSTEM.theta_src * half_light_ratio("disk")
    made, assumed = (
        SYSTEM.varied(profile=name, theta_src=radius / half_light_ratio(name))
        for name in (case["data"], case["fit"])
    )
    data = iifit.simulate(campaign_truth(), setup.design.with_system(made), noise=False)
    result = iifit.fit(
        data, system=assumed, sampler="importance", settings=setup.settings, seed=seed
    )
    table = result.parameters()
    return dict(case) | {
        "converged": result.converged,
        "half_light_bias_percent": 100 * (table["theta_src"]["q50"] / assumed.theta_src - 1),
        "mass_bias_percent": 100 * (table["mass"]["q50"] / 0.4 - 1),
        "mass_error_percent": 100 * table["mass"]["sd"] / 0.4,
        "ln_evidence": result.ln_evidence,
    }


def main() -> None:
    study = Study.from_command_line("profiles", __doc__)
    design = thinned_campaign(3, 60) if study.quick else thinned_campaign()
    cases = {f"{a}-{b}": {"data": a, "fit": b} for a in PROFILES for b in PROFILES}
    cases = {"ring-ring": cases["ring-ring"]} if study.quick else cases
    done = study.run("fits", fit_other, scenario(design, ess=300, starts=24), cases)
    right = {
        name: done[f"{row['data']}-{row['data']}"]["ln_evidence"] for name, row in done.items()
    }
    study.table(
        "mismatch",
        [row | {"ln_b_for_true_profile": right[k] - row["ln_evidence"]} for k, row in done.items()],
    )


if __name__ == "__main__":
    main()
