"""The torch path's accuracy, and the work that each job of `--device` would give a GPU."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch

import iifit
from iifit.checks.device import (
    Errors,
    best_time,
    count_operations,
    random_fields,
    random_parameters,
)
from iifit.forecast.fisher import FISHER_RULE
from iifit.render.maps.shooting import Statistics, draw_shot, shoot
from iifit.render.renderer import Renderer, param_columns, rows_of
from iifit.render.rules import RULES
from iifit.render.torch import images
from iifit.render.torch.renderer import DeviceRenderer
from validation.study import SYSTEM, Study

CPU = torch.device("cpu")
BANDWIDTH = 1.5e12  # bytes a second, of an A100
LAUNCH = 5e-6  # seconds
FIELDS = ((30, 0.04, 64), (150, 0.04, 24), (150, 0.1, 8), (150, 0.38, 8))  # stars, κ*, how many


def accuracy(study: Study) -> None:
    rows = []
    for stars, kappa_star, count in [(12, 0.04, 2)] if study.quick else FIELDS:
        sheet = SYSTEM.varied(kappa=SYSTEM.kappa - kappa_star)
        errors = Errors.of(sheet, random_fields(count, stars, kappa_star), CPU)
        rows.append({"stars": stars, "kappa_star": kappa_star, "fields": count} | errors._asdict())
    study.table("accuracy", rows)


def estimate(job: str, count: int, by_torch: Callable, by_kernel: Callable) -> dict:
    """For one call that does so many items."""
    by_kernel()  # compiles
    work = count_operations(by_torch)
    return {
        "job": job,
        "items a call": count,
        "MB an item": work.bytes / count / 1e6,
        "operations a call": work.operations,
        "µs an item, estimated": 1e6
        * max(work.bytes / BANDWIDTH, work.operations * LAUNCH)
        / count,
        "µs an item, kernel": 1e6 * best_time(by_kernel, 5) / count,
    }


def estimates(study: Study) -> None:
    images.HOST_SET = images.DEVICE_SET  # so that the chunks are a GPU's
    sheet = SYSTEM.varied(kappa=SYSTEM.kappa - 0.04)
    jobs: dict[str, tuple] = {
        "one star": (SYSTEM, random_parameters(2 if study.quick else 432), RULES["fast"], ()),
        "30 stars": (sheet, random_fields(2 if study.quick else 224, 30), RULES["fast"], ()),
    }
    if not study.quick:
        jobs["a Fisher matrix"] = (SYSTEM, random_parameters(1), FISHER_RULE, param_columns(4))
    rows = []
    for job, (system, params, rule, columns) in jobs.items():
        exposures = [(570.0, iifit.uniform_uv(SYSTEM))]
        batch = rows_of(system, 570.0, np.asarray(params))[:, None]
        calls = [
            partial(own.linearise, batch, columns) if columns else partial(own, batch)
            for own in (
                DeviceRenderer(system, exposures, rule, CPU),
                Renderer(system, exposures, rule),
            )
        ]
        rows.append(estimate(job, len(batch), *calls))
    stars = Statistics(SYSTEM.macro, 0.2, np.full(1, SYSTEM.frame.einstein2))
    shot = draw_shot(stars, 60.0, 32 if study.quick else 512, 8.0, np.random.default_rng(0))
    rows.append(estimate("a map", 1, partial(shoot, shot, stars, CPU), partial(shoot, shot, stars)))
    study.table("estimates", rows)


def main() -> None:
    study = Study.from_command_line("devices", __doc__)
    for part in (accuracy, estimates):
        if study.wants(part.__name__):
            part(study)


if __name__ == "__main__":
    main()
