"""Compiling the kernel's two precisions at once, each in a short-lived process of its own.

numba optimises each of the kernel's hundreds of helpers and makes machine code for it, though only
the copy that is linked into the entry point ever runs. These processes skip that work. It takes
numba's internals, so if one fails, the caller compiles in the ordinary way.
"""

import gc
import importlib
import os
import subprocess
import sys
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from typing import Any

import filelock

from iifit.progress import pulse
from iifit.render.rules import RULES

COMPILING = "iifit: compiling the kernel, once: about a minute on two cores"
POLL = 0.05  # seconds between chances to be stopped


@cache  # a second try would fail like the first
def build_kernels(folder: str) -> None:
    """Fill the cache in `folder`, or wait for another process that is filling it."""
    print(COMPILING, file=sys.stderr, flush=True)
    lock = filelock.FileLock(Path(folder) / "building.lock")
    with suppress(OSError, NotImplementedError), ExitStack() as stack:
        while not lock.is_locked:
            pulse()
            with suppress(filelock.Timeout):
                stack.enter_context(lock.acquire(timeout=POLL))
        builders = [_start(accuracy, stack) for accuracy in RULES]
        for builder in builders:
            while builder.poll() is None:
                pulse()
                with suppress(subprocess.TimeoutExpired):
                    builder.wait(POLL)


def _start(accuracy: str, stack: ExitStack) -> subprocess.Popen:
    """The process sees the caller's modules, and ends with `stack`."""
    builder = subprocess.Popen(
        [sys.executable or "python", "-m", __name__, accuracy],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    stack.enter_context(builder)
    stack.callback(builder.kill)
    return builder


def _skip_helpers(entry: str) -> None:
    """From now on, only the function named `entry` is optimised and given machine code."""
    codegen: Any = importlib.import_module("numba.core.codegen")
    optimise = codegen.JITCodeLibrary._optimize_final_module
    finalise = codegen.JITCodeLibrary._finalize_final_module
    set_environment = codegen.JITCPUCodegen.set_env

    def optimise_entry(library: Any) -> None:
        if library.name == entry:
            optimise(library)

    def finalise_entry(library: Any) -> None:
        if library.name == entry:
            finalise(library)
        library._finalized = True

    def set_if_defined(generator: Any, name: str, environment: Any) -> None:
        if generator._engine.is_symbol_defined(name):
            set_environment(generator, name, environment)

    codegen.JITCodeLibrary._optimize_final_module = optimise_entry
    codegen.JITCodeLibrary._finalize_final_module = finalise_entry
    codegen.JITCPUCodegen.set_env = set_if_defined


def _build(accuracy: str) -> None:
    gc.disable()  # numba makes millions of objects, and this process ends soon
    import numpy as np

    from iifit.render.kernel.entry import render
    from iifit.render.renderer import Renderer, rows_of
    from iifit.targets.system import System

    render._cache.fill = None
    render.targetctx.refresh()  # numba's own runtime needs its machine code
    _skip_helpers(render.py_func.__qualname__)
    system = System()
    rows = rows_of(system, 570.0, np.array([[system.theta_src]]))
    Renderer(system, [(570.0, np.ones((1, 2)))], RULES[accuracy])(rows[:, None])
    os._exit(0)  # without freeing those objects one by one


if __name__ == "__main__":
    _build(sys.argv[1])
