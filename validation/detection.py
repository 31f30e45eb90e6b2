"""False alarms and detection rates of ln B and of the paper's χ², with and without a lens."""

import iifit
from iifit import checks
from validation.study import SYSTEM, Study, scenario, thinned_campaign


def main() -> None:
    study = Study.from_command_line("detection", __doc__)
    if study.quick:
        cases = {"epoch": (scenario(iifit.plan(SYSTEM, points=60), starts=8), 12, 50_000)}
    else:
        cases = {
            "epoch": (scenario(iifit.plan(SYSTEM)), 1000, 500_000),
            "campaign": (scenario(thinned_campaign()), 50, 0),
        }
    rows = []
    for kind, (setup, mocks, bank) in cases.items():
        check = checks.detection(setup, mocks=mocks, bank=bank, runner=study.runner(kind))
        print(f"{kind}: {check.verdict}")
        for rule, rates in check.values["rates"].items():
            row = {"kind": kind, "rule": rule}
            for name, rate in rates.items():
                row |= {name: rate["value"], f"{name}_err": rate["err"]}
            rows.append(row)
        study.keep_check(kind, check)
    study.table("rates", rows)


if __name__ == "__main__":
    main()
