"""Fisher forecasts for three images of B1422+231 together."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

import iifit
from validation.study import Study

MACRO = ("kappa", "gamma1", "gamma2")
FIELDS = 5


def relative(design: iifit.Dataset, count: int, **options: Any) -> dict[str, float]:
    """Median errors over drawn fields, each beside the prior's. The macro model's are absolute."""
    system = design.system or iifit.System()
    priors = iifit.Priors(system=system, campaign=True, field=iifit.Field(), **options)
    found = [iifit.Scenario(design, priors).forecast(seed=seed) for seed in range(count)]
    row: dict[str, float] = {"converged": sum(one.converged for one in found)}
    for name in found[0].sigma:
        if not name.startswith(("theta_src", "bulk_speed", "dominant_mass", *MACRO)):
            continue
        units = 1.0 if name.startswith(MACRO) else np.array([one.values[name] for one in found])
        row[name] = float(np.median(np.array([one.sigma[name] for one in found]) / units))
        row[f"{name}_prior"] = float(
            np.median(np.array([one.prior[name] for one in found]) / units)
        )
    return row


def together(study: Study, times: NDArray, count: int, options: dict[str, Any]) -> None:
    rows = []
    for labels in ("A", "ABC"):
        quasar = iifit.Quasar.named("B1422+231", list(labels))
        for width in (0.0,) if study.quick else (0.0, 0.005):
            given = {
                f"{name}_{label}": {
                    "dist": "normal",
                    "mean": getattr(quasar[label], name),
                    "sigma": width,
                }
                for label in labels
                for name in MACRO
                if width
            }
            errors = relative(iifit.plan(quasar, times, **options), count, given=given)
            rows.append({"images": labels, "macro_prior": width} | errors)
    study.table("b1422", rows)


def main() -> None:
    study = Study.from_command_line("targets", __doc__)
    count = 1 if study.quick else FIELDS
    times = iifit.cadence(3 if study.quick else 9)
    # Nine epochs of 29 hours collect the photons of the paper's 33 of 8.
    options: dict[str, Any] = {"points": 100, "instrument": iifit.Instrument(exposure=8 * 33 / 9)}
    together(study, times, count, options)


if __name__ == "__main__":
    main()
