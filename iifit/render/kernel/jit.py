"""Compilation, and the shared formulas made known to it."""

import hashlib
import inspect
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.extending import register_jitable

from iifit.physics import disk, faint_images, lens, radial
from iifit.render import rules
from iifit.render.kernel import elementary

_SOURCES = set(Path(__file__).parent.glob("*.py"))
_SOURCES |= {Path(inspect.getfile(module)) for module in (rules, disk, faint_images, lens, radial)}


def inlined(function: Callable[..., Any]) -> Any:
    """Let compiled code call a function; Python callers see it unchanged."""
    return register_jitable(forceinline=True, error_model="numpy")(function)


def called(function: Callable[..., Any]) -> Any:
    """As `inlined`, for a large function with several callers, which is compiled only once."""
    return register_jitable(error_model="numpy")(function)


class _Announcer(event.Listener):
    """Says once that the kernel is compiling, so that the pause is not taken for a hang."""

    spoken = False

    def on_start(self, started: event.Event) -> None:
        if not self.spoken and started.data["dispatcher"].py_func.__module__.endswith(
            "kernel.entry"
        ):
            self.spoken = True
            print(
                "iifit: compiling the kernel, which is then cached (up to a minute)",
                file=sys.stderr,
            )

    def on_end(self, _: event.Event) -> None:
        pass


class _RenewedCache(FunctionCache):
    """A full disk or a crash can leave an empty or damaged file, which is then compiled again."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # unpickling raises many kinds
            with suppress(OSError):
                self.flush()
            return None


def compiled(function: Callable[..., Any]) -> Any:
    """A serial entry point that releases the GIL, cached on disk where that is possible."""
    # numba's cache watches one file. The digest in the name makes it see the kernel's too, and
    # those of whatever the function's module imports.
    imported = {
        Path(inspect.getfile(value))
        for value in function.__globals__.values()
        if inspect.isfunction(value) and value.__module__.startswith("iifit.")
    }
    sources = b"".join(path.read_bytes() for path in sorted(_SOURCES | imported))
    function.__qualname__ += f"_{hashlib.sha256(sources).hexdigest()[:10]}"
    dispatcher: Any = numba.njit(nogil=True, error_model="numpy")(function)
    with suppress(RuntimeError):  # no folder is writable
        dispatcher._cache = _RenewedCache(function)
    return dispatcher


event.register("numba:compile", _Announcer())
elementary.register()
for _formula in (
    disk.disk_radius,
    disk.planck_exponent,
    disk.planck,
    disk.deprojection,
    faint_images.own_images,
    lens.make_scene,
    lens.outer_sheet,
    lens.to_disk,
    lens.length,
    radial.knot_of,
    radial.look_up,
    radial.worst_between,
    rules.margin,
):
    inlined(_formula)
