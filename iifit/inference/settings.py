"""How hard the samplers try."""

from dataclasses import dataclass
from typing import Literal

from iifit.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Targets and budgets of a fit.

    Attributes:
        ess: effective samples required of every parameter.
        max_calls: likelihood evaluations after which a sampler gives up, unconverged.
        accuracy: of the forward model; "auto" chooses by the data's signal-to-noise.
        starts: local fits in each round of the mode search.
        ensembles, walkers: emcee's independent ensembles, and the walkers in each.
        live_points: dynesty's; by default, enough for `ess`.
        guided: start dynesty from the modes found. Off, it runs on the bare prior, far slower.
        symmetry: use the ± twin where the priors are even. Off, twins must be found one by one.
        checkpoint_seconds: between checkpoints.
    """

    ess: int = 2000
    max_calls: int = 2_000_000
    accuracy: Literal["auto", "fast", "precise"] = "auto"
    starts: int = 48
    ensembles: int = 4
    walkers: int = 32
    live_points: int | None = None
    guided: bool = True
    symmetry: bool = True
    checkpoint_seconds: float = 5.0

    def __post_init__(self) -> None:
        least = {
            "ess": 50,
            "max_calls": 1,
            "starts": 1,
            "ensembles": 2,
            "walkers": 8,
            "live_points": 50,
        }
        for name, floor in (least | {"checkpoint_seconds": 0}).items():
            value = getattr(self, name)
            if value is not None and not value >= floor:
                raise InputError(f"{name} must be at least {floor}, not {value}")
