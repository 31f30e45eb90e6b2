"""Fisher forecasts for three images of B1422+231 together, and for each image of the catalogue."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

import iifit
from iifit.targets.catalogue import load_catalogue
from validation.study import Study

MACRO = ("kappa", "gamma1", "gamma2")
FIELDS = 5
RANKED_FIELDS = 3
DENSEST = 0.1
PAPERS_KAPPA_STAR = 0.04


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


def ranking(study: Study, times: NDArray, count: int, options: dict[str, Any]) -> None:
    """Each image has an ideal array of its own, whose baselines suit its size and its shear."""
    rows = []
    for entry in list(load_catalogue().values())[: 1 if study.quick else None]:
        for label in list(entry.images)[: 1 if study.quick else None]:
            try:
                system = iifit.System.named(entry.name, label)
                # No image but B1422's has a published stellar density, so the others get the
                # paper's.
                system = system.varied(kappa_star=system.kappa_star or PAPERS_KAPPA_STAR)
                if (system.kappa_star or 0) > DENSEST:
                    raise iifit.InputError(f"κ* is above {DENSEST}, which is too slow to forecast")
                row: dict[str, Any] = relative(iifit.plan(system, times, **options), count)
                row["kappa_star"] = system.kappa_star
            except iifit.InputError as error:
                row = {"left_out": str(error)}
            rows.append({"system": entry.name, "image": label} | row)
            print(rows[-1], flush=True)
    study.table("ranking", sorted(rows, key=lambda row: row.get("theta_src", np.inf)))


def main() -> None:
    study = Study.from_command_line("targets", __doc__)
    count = 1 if study.quick else FIELDS
    times = iifit.cadence(3 if study.quick else 9)
    # Nine epochs of 29 hours collect the photons of the paper's 33 of 8.
    options: dict[str, Any] = {"points": 100, "instrument": iifit.Instrument(exposure=8 * 33 / 9)}
    if study.wants("b1422"):
        together(study, times, count, options)
    if study.wants("ranking"):
        ranking(study, times, min(count, RANKED_FIELDS), options)


if __name__ == "__main__":
    main()
