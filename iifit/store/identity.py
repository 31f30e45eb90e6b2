"""Telling whether two pieces of work were done by the same code."""

import hashlib
import inspect
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from iifit.inference.sampler import SAMPLERS
from iifit.model.nuisances import NUISANCES

_PRESENTATION = ("cli", "config", "plots", "report")  # packages that no outcome depends on
DIGITS = 12


@cache
def library_digest() -> str:
    """Of iifit's own source, whatever its line endings."""
    package = Path(__file__).parents[1]
    paths = [path for path in package.rglob("*.py") if path.parent.name not in _PRESENTATION]
    # The wheel holds the ready scenarios as a package, and a checkout does not.
    paths = [path for path in paths if path.parent.name != "mocks"]
    sources = [path.read_text("utf-8") for path in sorted(paths, key=Path.as_posix)]
    return hashlib.sha256("".join(sources).encode()).hexdigest()[:DIGITS]


def code_digest(task: Callable) -> str:
    """Of iifit, of the task's own module, and of any nuisances and samplers that were added."""
    registered = [*(term.effect for term in NUISANCES.values()), *SAMPLERS.values()]
    added = [code for code in registered if not code.__module__.startswith("iifit.")]
    digest = hashlib.sha256(library_digest().encode())
    for code in (task, inspect.getmodule(task), *added):
        digest.update(_source_of(code))
    return digest.hexdigest()[:DIGITS]


def _source_of(code: Any) -> bytes:
    try:
        return inspect.getsource(code).encode()
    except (OSError, TypeError):  # typed at a prompt
        compiled = getattr(code, "__code__", None)
        constants = [own for own in getattr(compiled, "co_consts", ()) if not inspect.iscode(own)]
        return getattr(compiled, "co_code", b"") + repr(constants).encode()
