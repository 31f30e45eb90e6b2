"""How long the default fit of a field takes from the command line, with no network kept.

Each design is a part, and needs an idle machine of two cores for up to 25 minutes.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import tomli_w

import iifit
from iifit.cli.common import NOT_CONVERGED
from iifit.render.threads import core_count
from validation.study import Study

# The paper's close star defeats the exact fit, so both methods run, which is the longest wait.
CLOSE_STAR = {"mass": 0.4, "impact": 2.0, "direction": 80.0}
DESIGNS: dict[str, dict[str, Any]] = {
    "campaign": {"field": {}, "truth": CLOSE_STAR},
    "array": {"field": {}, "truth": CLOSE_STAR, "array": {}},
    "images": {"field": {}, "system": {"name": "B1422+231", "image": ["A", "B", "C"]}},
}
QUICK_DESIGNS = {"epoch": {"truth": {"theta_src": 0.04}, "sampler": {"max_calls": 2000}}}


def timed_fit(config: dict[str, Any], folder: Path) -> dict[str, Any]:
    path = folder / "analysis.toml"
    path.write_text(tomli_w.dumps(config), "utf-8")
    command = [sys.executable, "-m", "iifit", "fit", str(path), "--out", str(folder / "fit")]
    start = time.perf_counter()
    ended = subprocess.run(command, env=os.environ | {"IIFIT_CACHE": str(folder)}, check=False)
    minutes = (time.perf_counter() - start) / 60
    if ended.returncode not in (0, NOT_CONVERGED):
        raise SystemExit(f"the fit failed with status {ended.returncode}")

    result = iifit.Result.load(folder / "fit" / "result.nc")
    return {
        "minutes": minutes,
        "cores": core_count(),
        "sampler": result.sampler,
        "converged": result.converged,
        "exact_calls_first": result.diagnostics.get("other_method", {}).get("likelihood_calls"),
        "cautions": [caution["kind"] for caution in result.cautions],
        "own_test": result.diagnostics.get("validation"),
    }


def main() -> None:
    study = Study.from_command_line("waiting", __doc__)
    designs = QUICK_DESIGNS if study.quick else DESIGNS
    for name in filter(study.wants, designs):
        with tempfile.TemporaryDirectory() as folder:
            study.numbers(name, timed_fit(designs[name], Path(folder)))


if __name__ == "__main__":
    main()
