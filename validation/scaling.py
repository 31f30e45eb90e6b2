"""The exact fit of one easy field on one Dask worker and on two. It needs an idle machine."""

import time
from typing import Any, NamedTuple

import dask
import numpy as np
from distributed import Client, LocalCluster, get_task_stream

import iifit
from iifit.checks import Runner
from iifit.store.workers import KEEP_MEMORY
from validation.exact_fields import FIELDS, Mock, mock_of, stage_of
from validation.fields import field_scenario
from validation.study import Study


class Timed(NamedTuple):
    """In seconds: the whole fit, and each population that ended on a worker."""

    result: iifit.Result
    whole: float
    populations: list[float]


def timed_fit(study: Study, setup: iifit.Scenario, mock: Mock, workers: int) -> Timed:
    """Each worker has one thread, and has not yet loaded iifit."""
    with dask.config.set(KEEP_MEMORY):
        cluster = LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            dashboard_address="127.0.0.1:0",
            env={"IIFIT_THREADS": "1"},
        )
    with cluster, Client(cluster) as client, get_task_stream(client) as tasks:
        runner = Runner(scheduler=cluster.scheduler_address)
        sampler = stage_of(study)
        start = time.perf_counter()
        result = iifit.fit(mock.data, setup.priors, sampler=sampler, seed=mock.seed, runner=runner)
        whole = time.perf_counter() - start
    spans = [task["startstops"][-1] for task in tasks.data]
    return Timed(result, whole, [span["stop"] - span["start"] for span in spans])


def compared(one: Timed, two: Timed) -> dict[str, Any]:
    outside = one.whole - sum(one.populations)
    return {
        "populations": one.result.diagnostics["populations"],
        "converged": one.result.converged,
        "same_draws": np.array_equal(one.result.draws, two.result.draws),
        "seconds_on_one": one.whole,
        "seconds_on_two": two.whole,
        "times_faster": one.whole / two.whole,
        "each_population_on_one": one.populations,
        "each_population_on_two": two.populations,
        "seconds_outside_populations": outside,
        "estimate_with_a_worker_each": outside + max(two.populations),
    }


def main() -> None:
    study = Study.from_command_line("scaling", __doc__)
    setup = field_scenario()
    mock = mock_of(setup, FIELDS["minimum"][0])
    one = timed_fit(study, setup, mock, workers=1)
    two = timed_fit(study, setup, mock, workers=2)
    study.numbers("workers", compared(one, two))


if __name__ == "__main__":
    main()
