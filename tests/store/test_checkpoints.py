"""Interrupting real processes."""

import re
import resource
import shutil
import signal
import subprocess
import time
from dataclasses import replace

import numpy as np
import pytest
from helpers import COMMAND, FORMAT_1, run_iifit, small_scenario, uniform

import iifit
from iifit.inference.search import LensProblem
from iifit.store.checkpoint import Journal

CONFIG = """
[truth]
mass = 0.4
x = 0.1
y = 2.06
[observing]
points = 60
[sampler]
ess = 1200
starts = 8
checkpoint_seconds = {seconds}
"""


def steps_in(path):
    with np.load(path) as stored:
        return len(stored["checksums"])


def wait_for(condition, process):
    while not condition():
        assert process.poll() is None, "the fit ended before it could be interrupted"
        time.sleep(0.01)


def start(tmp_path, sampler, seconds):
    config = tmp_path / "analysis.toml"
    config.write_text(CONFIG.format(seconds=seconds))
    arguments = ["fit", config, "--out", tmp_path / "out", "--sampler", sampler, "--device", "cpu"]
    with (tmp_path / "log").open("w") as log:
        return arguments, subprocess.Popen([*COMMAND, *map(str, arguments)], stderr=log)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["emcee", "dynesty"])
def test_after_kill_9_the_same_command_gives_the_unbroken_samples(tmp_path, sampler):
    arguments, process = start(tmp_path, sampler, 0.05)
    checkpoint = tmp_path / "out" / "checkpoint.npz"
    wait_for(
        lambda: checkpoint.exists() and steps_in(checkpoint) > 300, process
    )  # well into sampling
    process.kill()
    process.wait()
    assert not (tmp_path / "out" / "result.nc").exists()
    resumed = run_iifit(*arguments)
    assert (
        resumed.returncode == 0 and "resuming" in resumed.stderr and "warning" not in resumed.stderr
    )
    assert not checkpoint.exists()

    scenario = iifit.load_scenario(arguments[1])
    unbroken = iifit.fit(
        scenario.data(None), scenario.priors, sampler=sampler, settings=scenario.settings
    )
    np.testing.assert_array_equal(
        iifit.Result.load(tmp_path / "out" / "result.nc").draws, unbroken.draws
    )


@pytest.mark.parametrize(
    ("number", "sampler"), [(signal.SIGINT, "emcee"), (signal.SIGTERM, "dynesty")]
)
@pytest.mark.slow
def test_a_signal_saves_at_once(tmp_path, number, sampler):
    _, process = start(tmp_path, sampler, 1000)
    wait_for(lambda: re.search(r"[1-9]\d* calls", (tmp_path / "log").read_text()), process)
    process.send_signal(number)
    assert process.wait() == 128 + number
    assert steps_in(tmp_path / "out" / "checkpoint.npz") > 0
    assert "Traceback" not in (tmp_path / "log").read_text()


@pytest.mark.slow
def test_a_full_disk_leaves_the_last_checkpoint_whole(tmp_path):
    config = tmp_path / "analysis.toml"
    config.write_text(CONFIG.format(seconds=0))
    iifit.fit(
        small_scenario().mock(0), sampler="importance", settings=small_scenario().settings
    )  # fills numba's cache
    full = run_iifit(
        "fit",
        config,
        "--out",
        tmp_path,
        "--device",
        "cpu",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (60_000, 60_000)),
    )
    assert (
        full.returncode == 1 and "checkpoint.npz" in full.stderr and "Traceback" not in full.stderr
    )
    assert steps_in(tmp_path / "checkpoint.npz") > 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["analysis.toml", "checkpoint.npz"]


def test_a_checkpoint_is_replayed_for_its_own_fit_and_refused_for_others(tmp_path, monkeypatch):
    scenario = small_scenario()
    same = {
        "dataset": scenario.mock(0),
        "sampler": "importance",
        "settings": scenario.settings,
        "checkpoint": tmp_path / "c.npz",
    }
    first = iifit.fit(**same)
    monkeypatch.setattr(LensProblem, "local_model", None)  # a replay has no use for it
    np.testing.assert_array_equal(iifit.fit(**same).draws, first.draws)
    for change, reason in [
        ({"dataset": scenario.mock(1)}, "different data"),
        ({"priors": {"x": uniform(-5, 5)}}, r"priors \(x\)"),
        ({"settings": replace(scenario.settings, ess=300)}, r"settings \(ess\)"),
        ({"system": iifit.System(kappa=0.3)}, r"system \(kappa\)"),
        ({"seed": 1}, "seed"),
    ]:
        with pytest.raises(iifit.InputError, match=reason):
            iifit.fit(**same | change)
    same["checkpoint"].write_bytes(b"junk")
    with pytest.raises(iifit.InputError, match="not a readable checkpoint"):
        iifit.fit(**same)


def test_format_1_still_replays_until_the_points_differ(tmp_path):
    path = shutil.copy(FORMAT_1 / "journal.npz", tmp_path)
    with Journal(path) as journal:
        journal.claim({"seed": 1})
        assert journal.call(None, np.array([1.0, 2.0])).tolist() == [1, 4]
        with pytest.warns(UserWarning, match="1 of its 2 steps apply"):
            assert journal.call(np.square, np.array([5.0])).tolist() == [25]


def test_a_checkpoint_is_not_read_until_its_lock_is_held(tmp_path):
    """Or a run could go on from an older state than the one that the last holder left."""
    path = tmp_path / "c.npz"
    with Journal(path) as first:
        first.claim({"seed": 1})
        first.call(np.square, np.array([2.0]))
        first.save()
        second = Journal(path)
        first.call(np.square, np.array([3.0]))
    with second:
        second.claim({"seed": 1})
        assert [second.call(None, np.array([x])).item() for x in (2.0, 3.0)] == [4, 9]
