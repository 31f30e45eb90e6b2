"""Many fits on Dask, with a real scheduler and real workers on loopback."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster
from helpers import ROOT, small_scenario

import iifit
from iifit.checks import Runner


def quick_fit(scenario, argument, seed):
    if argument == "fails":
        raise RuntimeError("no luck")
    trigger = Path(os.environ.get("KILL_TRIGGER", "absent"))
    if argument == "kills" and trigger.exists():
        trigger.unlink()
        os.kill(os.getpid(), signal.SIGKILL)
    result = iifit.fit(
        scenario.mock(seed),
        scenario.priors,
        sampler="importance",
        seed=seed,
        settings=scenario.settings,
    )
    return {"ln_evidence": result.ln_evidence}


def stamp(scenario, argument, seed):
    return {"time": time.time_ns(), "seed": seed, "process": os.getpid()}


IMPORTED = [str(ROOT / "tests"), str(ROOT / "tests" / "store")]  # by the workers, for the tasks
SCENARIO = small_scenario(priors={"x": 0.1, "y": 2.06}, starts=4)


@pytest.mark.slow
def test_results_survive_a_killed_worker_and_do_not_depend_on_the_workers(tmp_path):
    arguments = {"a": "", "b": "", "c": "kills", "d": "fails", "e": "", "f": ""}
    trigger = tmp_path / "trigger"
    trigger.touch()
    environment = os.environ | {
        "KILL_TRIGGER": str(trigger),
        "PYTHONPATH": os.pathsep.join(IMPORTED),
    }
    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        address = cluster.scheduler_address
        command = [
            sys.executable,
            "-m",
            "distributed.cli.dask_worker",
            address,
            "--no-nanny",
            "--nthreads=1",
            "--no-dashboard",
            "--host=127.0.0.1",
        ]
        workers = [
            subprocess.Popen(command, env=environment, stderr=subprocess.DEVNULL) for _ in range(2)
        ]
        try:
            with Client(address, set_as_default=False) as client:
                client.wait_for_workers(2, timeout=120)
            found = Runner(folder=tmp_path / "tasks", scheduler=address).run(
                quick_fit, SCENARIO, arguments, 0
            )
            assert [worker.poll() for worker in workers].count(-signal.SIGKILL) == 1
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    alone = Runner(workers=0).run(quick_fit, SCENARIO, arguments, 0)
    assert found.failed == alone.failed == {"d": "RuntimeError: no luck"}
    assert found.done == alone.done
    assert len({row["ln_evidence"] for row in found.done.values()}) == 5
    assert len(list((tmp_path / "tasks").iterdir())) == 6


@pytest.mark.slow
def test_workers_start_with_no_set_up():
    found = Runner().run(stamp, SCENARIO, {"a": 0, "b": 0}, 0).done
    assert len(found) == 2 and os.getpid() not in {row["process"] for row in found.values()}


def test_a_rerun_does_only_the_rest_and_refuses_another_study(tmp_path):
    runner = Runner(folder=tmp_path, workers=0)
    first = runner.run(stamp, SCENARIO, {"a": 0}, 0).done
    second = runner.run(stamp, SCENARIO, {"b": 0, "a": 0}, 0).done
    assert second["a"] == first["a"] and second["b"]["seed"] != first["a"]["seed"]
    with pytest.raises(iifit.InputError, match="different design"):
        runner.run(stamp, SCENARIO.with_noise_scaled(2), {"a": 0}, 0)
    with pytest.raises(iifit.InputError, match="different seed"):
        runner.run(stamp, SCENARIO, {"a": 0}, 1)


def squares(scenario, argument, seed):
    return {"squares": np.arange(argument, dtype="f2") ** 2, "count": argument}


def test_arrays_come_back_as_arrays_fresh_or_stored(tmp_path):
    for _ in range(2):
        found = Runner(folder=tmp_path, workers=0).run(squares, SCENARIO, {"a": 3}, 0).done["a"]
        assert found["squares"].dtype == "f2" and found["squares"].tolist() == [0, 1, 4]
        assert found["count"] == 3


def test_workers_with_other_code_are_refused(tmp_path, monkeypatch):
    package = shutil.copytree(
        ROOT / "iifit", tmp_path / "iifit", ignore=shutil.ignore_patterns("__pycache__")
    )
    with (package / "limits.py").open("a") as file:
        file.write("# Another version.\n")
    monkeypatch.syspath_prepend(tmp_path)  # new workers inherit the path, and import the copy
    with pytest.raises(iifit.InputError, match="another version of iifit"):
        Runner(folder=tmp_path / "tasks").run(stamp, SCENARIO, {"a": 0, "b": 0}, 0)
    assert not list((tmp_path / "tasks").iterdir())
