"""What the studies share: their options, folders and standard scenarios."""

import argparse
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import iifit
from iifit.checks import Check, Runner
from iifit.checks.outcome import sections_of
from iifit.data.writer import write_rows
from iifit.files import writable_folder, write_json
from iifit.store.workers import Task

HERE = Path(__file__).parent
REFERENCE = HERE.parent / "tests" / "reference"
SYSTEM = iifit.System()
# In mag. Only the other images can give the flux that a real image would have with no stars.
ZERO_POINT = {"dist": "normal", "mean": 0.0, "sigma": 0.1}
FIDUCIAL_EPOCH = {"mass": 0.4, "x": 0.1, "y": 2.06}


@dataclass(frozen=True)
class Study:
    """`out` takes the tables and figures, and `work` the tasks from which a rerun resumes.

    Attributes:
        effort: a factor on that of each network and chain, in a study that takes one.
        device: where such a study trains its networks.
    """

    quick: bool
    out: Path
    work: Path
    scheduler: str | None
    workers: int | None
    only: tuple[str, ...]
    effort: float
    device: str

    @classmethod
    def from_command_line(
        cls, name: str, description: str | None, takes_effort: bool = False
    ) -> "Study":
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument(
            "--quick", action="store_true", help="a small run that only tests the code"
        )
        parser.add_argument(
            "--work", type=Path, default=HERE / "work", help="where finished tasks are kept"
        )
        parser.add_argument("--scheduler", help="address of a Dask scheduler")
        parser.add_argument("--workers", type=int, help="local workers; 0 runs in this process")
        parser.add_argument("--only", nargs="*", default=(), help="the parts to run, if it has any")
        parser.set_defaults(effort=1.0, device="cpu")
        if takes_effort:
            parser.add_argument("--effort", type=float, default=1.0, help="a factor on the work")
            parser.add_argument("--device", default="cpu", help="where the networks are trained")
        options = parser.parse_args()
        if options.effort != 1:
            name += f"-effort-{options.effort:g}"
        work = options.work / (f"{name}-quick" if options.quick else name)
        out = work / "results" if options.quick else HERE / "results" / name
        return cls(
            options.quick,
            writable_folder(out),
            work,
            options.scheduler,
            options.workers,
            tuple(options.only),
            options.effort,
            options.device,
        )

    def wants(self, part: str) -> bool:
        return not self.only or part in self.only

    def runner(self, part: str) -> Runner:
        workers = 0 if self.quick else self.workers
        return Runner(
            folder=self.work / part, scheduler=self.scheduler, workers=workers, progress=True
        )

    def run(
        self, part: str, task: Task, setup: iifit.Scenario, arguments: Mapping[str, Any]
    ) -> dict[str, Any]:
        """Outcomes by name. A table with holes would mislead, so a failed task stops the study."""
        outcomes = self.runner(part).run(task, setup, arguments, seed=0)
        if outcomes.failed:
            raise SystemExit(f"failed tasks: {outcomes.failed}")
        return outcomes.done

    def figure(self, name: str, figure: Figure | None) -> None:
        if figure is not None:
            figure.savefig(self.out / f"{name}.png", dpi=90, bbox_inches="tight")

    def keep_check(self, name: str, check: Check) -> None:
        """Its figure, and its summary without the long arrays."""
        self.figure(name, next((section.figure for section in sections_of(check)), None))
        self.numbers(name, check.summary())

    def numbers(self, name: str, content: Mapping[str, Any]) -> None:
        write_json(self.out / f"{name}.json", _brief(content))

    def table(self, name: str, rows: list[dict[str, Any]]) -> None:
        write_rows(self.out / f"{name}.csv", [_brief(row) for row in rows])


def _brief(value: Any) -> Any:
    """To four digits, and without arrays."""
    if isinstance(value, list | tuple):
        return [_brief(item) for item in value]
    if not isinstance(value, Mapping):
        return float(f"{value:.4g}") if isinstance(value, float) else value
    kept = {key: _brief(item) for key, item in value.items() if not isinstance(item, np.ndarray)}
    return {key: item for key, item in kept.items() if item != {}}


def scenario(
    design: iifit.Dataset, truth: Mapping[str, float] | None = None, **settings: Any
) -> iifit.Scenario:
    priors = iifit.Priors(system=SYSTEM, campaign=design.is_campaign)
    return iifit.Scenario(design, priors, truth or {}, iifit.Settings(**settings))


def campaign_truth(
    mass: float = 0.4, impact: float = 2.0, direction: float = 80.0
) -> dict[str, float]:
    xi, nu = iifit.track(SYSTEM, impact, direction)
    return dict(
        zip(
            ("mass", "xi_x", "xi_y", "nu_x", "nu_y"),
            (mass, *xi.tolist(), *nu.tolist()),
            strict=True,
        )
    )


def thinned_campaign(epochs: int = 9, points: int = 250) -> iifit.Dataset:
    """The paper's eight years and total signal-to-noise in fewer rows, for studies of many fits."""
    design = iifit.plan(SYSTEM, iifit.cadence(epochs), points=points)
    return design.with_errors_scaled((epochs / 33) ** 0.5)
