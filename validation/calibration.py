"""Simulation-based calibration of all three samplers, on single epochs and on campaigns."""

import iifit
from iifit import checks
from validation.study import SYSTEM, Study, scenario, thinned_campaign


def main() -> None:
    study = Study.from_command_line("calibration", __doc__)
    if study.quick:
        cases = {"epoch": (scenario(iifit.plan(SYSTEM, points=60), ess=100, starts=8), 5)}
    else:
        cases = {
            "epoch": (scenario(iifit.plan(SYSTEM), ess=400), 100),
            "campaign": (scenario(thinned_campaign(), ess=400), 100),
        }
    rows = []
    for kind, (setup, simulations) in cases.items():
        check = checks.calibration(setup, simulations=simulations, runner=study.runner(kind))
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
    study.table("ranks", rows)


if __name__ == "__main__":
    main()
