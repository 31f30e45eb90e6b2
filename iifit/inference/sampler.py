"""What a sampler is, what it returns, and how one is found by name."""

import importlib
import zlib
from collections.abc import Callable
from functools import cache
from typing import ClassVar

import numpy as np

from iifit.errors import InputError, suggest
from iifit.inference.proposal import Guide
from iifit.inference.settings import Settings
from iifit.inference.target import Target
from iifit.plugins import SAMPLERS, load_plugins
from iifit.results.diagnostics import Draws


class Sampler:
    """The base of every sampler. Subclass it, give it a `name`, and write `run`.

    Make it a dataclass if it has options: a `[sampler]` table and `Settings` then fill them in.
    Its likelihood calls are checkpointed, so it resumes if it draws all its randomness from `rng`.

    Attributes:
        name: by which `fit`, `compare` and the checks find it.
        gives_evidence: whether it serves for `compare`. Default True.
    """

    name: ClassVar[str] = ""
    gives_evidence: ClassVar[bool] = True
    stream: ClassVar[int] = 0  # of its random numbers

    def __init_subclass__(cls) -> None:
        cls.name = vars(cls).get("name") or cls.__name__.lower()
        cls.stream = vars(cls).get("stream") or 100 + zlib.crc32(cls.name.encode())
        SAMPLERS[cls.name] = cls

    def run(
        self,
        target: Target,
        guide: Callable[[], Guide],
        settings: Settings,
        rng: np.random.Generator,
    ) -> Draws:
        """Sample the posterior.

        Args:
            target: ln L over `target.size` variables whose prior is a standard normal.
            guide: call it, if you wish, for the modes and a proposal that iifit's search finds.
            settings: the effective sample size wanted, and the budget.
            rng: the source of all randomness.

        Returns:
            The draws.
        """
        raise NotImplementedError


@cache
def _load_samplers() -> None:
    """Each of these modules, and each plug-in, registers its own samplers."""
    for module in ("ensembles", "nested", "importance"):
        importlib.import_module(f"{__package__}.{module}")
    load_plugins()


def known_samplers() -> dict[str, type[Sampler]]:
    _load_samplers()
    return SAMPLERS


def find_sampler(given: str | Sampler | type[Sampler], settings: Settings) -> Sampler:
    """A sampler with its options, from a name, a class, or one that has them already."""
    if isinstance(given, Sampler):
        return given
    if isinstance(given, type) and issubclass(given, Sampler):
        return settings.build(given)
    if not isinstance(given, str):
        raise InputError(f"a sampler is a name or a subclass of iifit.Sampler, not {given!r}")
    if given not in known_samplers():
        raise InputError(f"unknown sampler '{given}'; {suggest(given, SAMPLERS)}")
    return settings.build(SAMPLERS[given])
