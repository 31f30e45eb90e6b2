"""Simulation-based calibration of all three samplers, on single epochs and on campaigns."""

from typing import Any

import iifit
from iifit import checks
from validation.study import SYSTEM, Study, scenario, thinned_campaign


def main() -> None:
    study = Study.from_command_line("calibration", __doc__)
    if study.quick:
        small = scenario(iifit.plan(SYSTEM, points=60), ess=100, starts=8)
        cases: dict[str, Any] = {"epoch": (small, {"simulations": 5})}
    else:
        cases = {
            "epoch": (scenario(iifit.plan(SYSTEM), ess=400), {"simulations": 100}),
            "campaign": (
                scenario(thinned_campaign(5, 60), ess=200, starts=12),
                {"simulations": 400, "samplers": ["importance"], "seed": 2},
            ),
        }
    for kind, (setup, options) in cases.items():
        if not study.wants(kind):
            continue
        rows = []
        check = checks.calibration(setup, runner=study.runner(kind), **options)
        print(f"{kind}: {check.verdict}")
        for sampler, found in check.values["samplers"].items():
            shared = {
                "kind": kind,
                "sampler": sampler,
                "simulations": check.values["simulations"],
                "unconverged": found["unconverged"],
            }
            rows += [
                shared
                | {
                    "quantity": name,
                    "p_uniform": p,
                    "coverage_90": found["coverage_90"][name]["value"],
                }
                for name, p in found["p_values"].items()
            ]
        study.keep_check(kind, check)
        study.table(f"{kind}_ranks", rows)


if __name__ == "__main__":
    main()
