"""The process that compiles one precision of the kernel into the cache.

numba optimises each of the kernel's hundreds of helpers and makes machine code for it, though only
the copy that is linked into the entry point ever runs. This process skips that work.
"""

import gc
import importlib
import os
import sys
from typing import Any

import numpy as np

from iifit.render.kernel.entry import render
from iifit.render.renderer import Renderer, rows_of
from iifit.render.rules import RULES
from iifit.targets.system import System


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
    render._cache.fill = None
    render.targetctx.refresh()  # numba's own runtime needs its machine code
    _skip_helpers(render.py_func.__qualname__)
    system = System()
    rows = rows_of(system, 570.0, np.array([[system.theta_src]]))
    Renderer(system, [(570.0, np.ones((1, 2)))], RULES[accuracy])(rows[:, None])
    os._exit(0)  # without freeing those objects one by one


if __name__ == "__main__":
    _build(sys.argv[1])
