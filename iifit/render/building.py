"""Compiling the kernel's two precisions at once, each in a short-lived process of its own.

Those use numba's internals, so if one fails, the caller compiles in the ordinary way.
"""

import os
import subprocess
import sys
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path

import filelock

from iifit.progress import pulse
from iifit.render.rules import RULES

COMPILING = "iifit: compiling the kernel, once: about a minute on two cores"
BUILDER = "iifit.render.builder"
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
        [sys.executable or "python", "-m", BUILDER, accuracy],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    stack.enter_context(builder)
    stack.callback(builder.kill)
    return builder
