"""The errors of both rules, against the precise one tightened a thousand times."""

from typing import Any

import numpy as np

import iifit
from iifit.checks.device import random_parameters
from iifit.render.renderer import Renderer, rows_of
from iifit.render.rules import RULES
from validation.study import Study

CASES: dict[str, dict[str, Any]] = {
    "B1422+231 A": {},
    "no core": {"system": {"core": 0.0}},
    "no macro lens": {"system": {"kappa": 0.0, "gamma1": 0.0, "gamma2": 0.0}, "closest": 0.01},
    "saddle": {"system": {"kappa": 0.467, "gamma1": 0.38, "gamma2": 0.507}},
    "magnification 80": {"system": {"kappa": 0.506}},
    "inclined, slope 0.5": {"system": {"inclination": 70.0, "position_angle": 40.0, "slope": 0.5}},
    "five lenses": {"lenses": 5},
    "baselines x 3": {"baselines": 3.0},
    "baselines x 10": {"baselines": 10.0},
    "mass 1e-3 to 100, to 200 µas": {"masses": (1e-3, 100.0), "reach": 200.0},
    "size 0.005 to 0.3 µas": {"sizes": (0.005, 0.3)},
}


def measure(
    count: int, system: dict | None = None, baselines: float = 1.0, **ranges: Any
) -> dict[str, float]:
    lens_system = iifit.System(**system or {})
    uv = baselines * iifit.uniform_uv(lens_system, 200)
    params = random_parameters(count, **ranges)
    rows = rows_of(lens_system, 570.0, params)[:, None]
    exact = Renderer(lens_system, [(570.0, uv)], RULES["precise"].tightened(1e-3))(rows)
    errors: dict[str, float] = {}
    for name, rule in RULES.items():
        found = Renderer(lens_system, [(570.0, uv)], rule)(rows)
        errors |= {
            f"{name}_{field}": float(np.abs(a - b).max())
            for field, a, b in zip(found._fields, found, exact, strict=True)
        }
        errors[f"{name}_vis2_rms"] = float(np.sqrt(((found.vis2 - exact.vis2) ** 2).mean(1)).max())
    return errors


def main() -> None:
    study = Study.from_command_line("accuracy", __doc__)
    count = 5 if study.quick else 1000
    study.table(
        "worst_errors",
        [{"case": name, "draws": count} | measure(count, **case) for name, case in CASES.items()],
    )


if __name__ == "__main__":
    main()
