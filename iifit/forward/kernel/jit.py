"""Compilation, and the shared formulas made known to it."""

import hashlib
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.extending import register_jitable

from iifit.forward import cells, rules
from iifit.forward.kernel import elementary
from iifit.physics import disk, lens

_SOURCES = sorted(Path(__file__).parent.glob("*.py"))
_SOURCES += [Path(inspect.getfile(module)) for module in (cells, rules, disk, lens)]
_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:10]


def inlined(function: Callable[..., Any]) -> Any:
    """Let compiled code call a function; Python callers see it unchanged."""
    return register_jitable(forceinline=True, error_model="numpy")(function)


def compiled(function: Callable[..., Any]) -> Any:
    """A serial entry point that releases the GIL, cached on disk where that is possible."""
    # numba's cache watches one file; the digest in the name makes it see them all.
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return numba.njit(nogil=True, error_model="numpy", cache=True)(function)
    except RuntimeError:  # no folder is writable
        return numba.njit(nogil=True, error_model="numpy")(function)


elementary.register()
for _formula in (
    disk.disk_radius,
    disk.coldness,
    disk.planck,
    disk.deprojection,
    lens.make_scene,
    lens.place_lens,
    lens.source_position,
    lens.to_disk,
    lens.length,
    lens.image_brightness,
    cells.make_gauge,
    cells.margin,
    cells.first_allowance,
    cells.shortfall,
    cells.judge_cells,
    cells.gauss_error,
    cells.bound_cells,
):
    inlined(_formula)
