"""Fisher forecasts for three images of B1422+231 together, and for each image of the catalogue."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

import iifit
from iifit.targets.catalogue import load_catalogue
from validation.study import Study

MACRO = ("kappa", "gamma1", "gamma2")
FIELDS, RANKED_FIELDS, DENSEST = 5, 3, 0.1


def relative(design: iifit.Dataset, count: int, **options: Any) -> dict[str, float]:
    """Median errors over drawn fields: relative ones, and absolute ones for the macro model."""
    setup = iifit.Scenario(
        design,
        iifit.Priors(
            system=design.system or iifit.System(), campaign=True, field=iifit.Field(), **options
        ),
    )
    found = [setup.forecast(seed=seed) for seed in range(count)]
    return {
        name: float(
            np.median(
                [f.sigma[name] / (1 if name.startswith(MACRO) else f.values[name]) for f in found]
            )
        )
        for name in found[0].sigma
        if name.startswith(("theta_src", "bulk_speed", "dominant_mass", *MACRO))
    }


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
    rows = []
    for entry in list(load_catalogue().values())[: 1 if study.quick else None]:
        for label in list(entry.images)[: 1 if study.quick else None]:
            try:
                system = iifit.System.named(entry.name, label)
                # No image but B1422's has a published stellar density, so the others get the
                # paper's.
                system = system.varied(kappa_star=system.kappa_star or 0.04)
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
    count, times = (1, iifit.cadence(3)) if study.quick else (FIELDS, iifit.cadence(9))
    # Nine epochs of 29 hours collect the photons of the paper's 33 of 8.
    options: dict[str, Any] = {"points": 100, "instrument": iifit.Instrument(exposure=8 * 33 / 9)}
    if study.wants("b1422"):
        together(study, times, count, options)
    if study.wants("ranking"):
        ranking(study, times, min(count, RANKED_FIELDS), options)


if __name__ == "__main__":
    main()
