"""Runs on a Dask cluster in which a worker is killed, against a clean run."""

import os
import signal
import time
from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import dask
import numpy as np
from distributed import LocalCluster
from distributed.utils import get_mp_context

import iifit
from iifit.checks import Runner
from validation.study import SYSTEM, Study, scenario

RUNS = 50
TASKS = 8


def draw_or_die(_: iifit.Scenario, task: Mapping[str, Any], seed: int) -> dict[str, float]:
    """The victim kills its worker, the first time that it runs."""
    time.sleep(0.02)
    if task["marker"] and not Path(task["marker"]).exists():
        Path(task["marker"]).touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return {"value": np.random.default_rng(seed).random()}


def main() -> None:
    study = Study.from_command_line("resilience", __doc__)
    setup = scenario(iifit.plan(SYSTEM, points=5))
    tasks = {f"task-{k}": {"marker": ""} for k in range(TASKS)}
    clean = Runner(workers=0).run(draw_or_die, setup, tasks, 0)
    same = 0
    killed = 0
    runs = 1 if study.quick else RUNS
    # Workers that are forked with iifit loaded start in a moment.
    dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"})
    get_mp_context().set_forkserver_preload(["distributed", "validation.study"])
    for run in range(runs):
        cluster = LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address="127.0.0.1:0")
        with cluster, TemporaryDirectory() as folder:
            marker = Path(folder) / "killed"
            runner = Runner(folder=Path(folder) / "tasks", scheduler=cluster.scheduler_address)
            fatal = tasks | {f"task-{run % TASKS}": {"marker": str(marker)}}
            same += runner.run(draw_or_die, setup, fatal, 0) == clean
            killed += marker.exists()
    study.numbers("killed_workers", {"runs": runs, "killed": killed, "same_as_clean": same})


if __name__ == "__main__":
    main()
