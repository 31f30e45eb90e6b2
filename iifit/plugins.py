"""Other packages' profiles, samplers, nuisances and checks."""

import importlib
import os
from functools import cache
from importlib.metadata import entry_points
from typing import Any

from iifit.errors import InputError


@cache
def load_plugins() -> None:
    """Import the entry points of the group "iifit", and the modules that IIFIT_PLUGINS names."""
    named = os.environ.get("IIFIT_PLUGINS", "").replace(",", " ").split()
    for module in [point.module for point in entry_points(group="iifit")] + named:
        try:
            importlib.import_module(module)
        except ImportError as error:
            raise InputError(f"cannot import the plug-in '{module}': {error}") from None


SAMPLERS: dict[str, Any] = {}  # every subclass of `Sampler`, by its name
