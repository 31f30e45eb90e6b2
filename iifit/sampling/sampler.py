"""What a sampler is, what it returns, and how one is found by name."""

import importlib
import pkgutil
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from iifit.errors import InputError, suggest
from iifit.plugins import load_plugins
from iifit.sampling.diagnostics import judge_draws
from iifit.sampling.proposal import Guide
from iifit.sampling.settings import Settings
from iifit.sampling.target import Target

SAMPLERS: dict[str, type["Sampler"]] = {}


@dataclass(frozen=True)
class Draws:
    """What a `Sampler` returns.

    Args:
        z: the draws, (n, size), or (chains, n, size) from independent Markov chains.
        log_likelihood: of each, (n,) or (chains, n).
        log_weight: of each; by default they are equal.
        diagnostics: numbers for the summary. Without an "ess", iifit judges the draws itself.
        problems: why the run has not converged. Default none.
        evidence: ln Z and its error, if the sampler gives them.
    """

    z: NDArray
    log_likelihood: NDArray
    log_weight: NDArray | None = None
    diagnostics: Mapping[str, Any] = field(default_factory=dict)
    problems: Sequence[str] = ()
    evidence: tuple[float, float] | None = None

    def _judged(self, quantities: Callable[[NDArray], dict[str, NDArray]], ess: float) -> "Draws":
        """With a chain axis, weights and diagnostics."""
        z = np.asarray(self.z, float)
        z = z[None] if z.ndim == 2 else z
        given = (self.log_likelihood, self.log_weight)
        if z.ndim != 3 or any(
            part is not None and np.size(part) != z[..., 0].size for part in given
        ):
            raise InputError(
                "a sampler must give draws (n, size), with one ln L and one weight for each"
            )
        log_likelihood, log_weight = (
            np.zeros(z.shape[:2]) if v is None else np.reshape(v, z.shape[:2]) for v in given
        )
        if np.isnan(log_weight).any() or not np.isfinite(log_weight.max()):
            raise InputError("the draws' weights must be finite, and not all zero")
        diagnostics = dict(self.diagnostics)
        problems = list(self.problems)
        if "ess" not in diagnostics:
            found, doubts = judge_draws(quantities(z.reshape(-1, z.shape[-1])), log_weight, ess)
            diagnostics = found | diagnostics
            problems = problems + doubts
        return Draws(z, log_likelihood, log_weight, diagnostics, problems, self.evidence)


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
    """Each module of this package, and each plug-in, registers its own samplers."""
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        importlib.import_module(f"{__package__}.{module.name}")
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
