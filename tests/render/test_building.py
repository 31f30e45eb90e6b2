"""Compiling the kernel in other processes."""

import os
import subprocess
import sys

import pytest

from iifit.progress import watching
from iifit.render import building

DRAW = """
import iifit
from iifit.render.kernel.entry import render
for accuracy in ("fast", "precise"):
    model = iifit.ForwardModel(iifit.System(), [[1, 2]], accuracy=accuracy)
    print(float(model([0.04, 0.4, 0, 2]).vis2))
print(len(render.stats.cache_misses))
"""


@pytest.mark.slow
def test_both_precisions_are_compiled_elsewhere_at_the_first_call(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    ended = subprocess.run(
        [sys.executable, "-c", DRAW], env=environment, capture_output=True, text=True, check=True
    )
    fast, precise, compiled_here = map(float, ended.stdout.split())
    assert compiled_here == 0 and ended.stderr.count("compiling the kernel") == 1
    assert fast == pytest.approx(precise, abs=1e-3)


def test_a_stop_ends_the_compiling_processes_at_once(tmp_path, monkeypatch):
    started = []
    start = building._start
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(
        building, "_start", lambda *given: started.append(start(*given)) or started[-1]
    )

    def stop(_):
        if started:
            raise KeyboardInterrupt

    with watching(stop), pytest.raises(KeyboardInterrupt):
        building.build_kernels(str(tmp_path))
    assert len(started) == 2 and all(own.returncode for own in started)


def test_a_missing_interpreter_leaves_the_compiling_to_the_caller(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "executable", str(tmp_path / "none"))
    building.build_kernels(str(tmp_path))
    assert not list(tmp_path.glob("*.nbi"))
