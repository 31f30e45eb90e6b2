"""How often each caution is raised on mocks that are drawn well inside the prior."""

from collections import Counter
from typing import Any

import numpy as np

import iifit
from validation.study import SYSTEM, Study, scenario, thinned_campaign

MOCKS = 50  # of each kind
INSIDE = 0.15  # share of each parameter's prior that is left out at either end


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


def main() -> None:
    study = Study.from_command_line("cautions", __doc__)
    rows = []
    designs = {"epoch": iifit.plan(SYSTEM, points=100), "campaign": thinned_campaign(5, 60)}
    for kind, design in designs.items():
        # The thresholds were chosen on other seeds than these.
        tasks = dict.fromkeys(f"fresh-{k}" for k in range(1 if study.quick else MOCKS))
        done = study.run(kind, cautions_of, scenario(design, ess=200, starts=12), tasks)
        counts = Counter(name for found in done.values() for name in found["kinds"])
        names = ("prior_edge", "misfit", "prior_limited", "unconverged")
        rows.append({"data": kind, "mocks": len(done)} | {name: counts[name] for name in names})
    study.table("rates", rows)


if __name__ == "__main__":
    main()
