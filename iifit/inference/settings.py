"""How hard the samplers try."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any, Literal, TypeVar

from iifit.errors import InputError, suggest, warn_input
from iifit.given import ComparedAsGiven, Default, DefaultCount, DefaultText, chosen

Kind = TypeVar("Kind")
ACCURACIES = ("auto", "fast", "precise")
# Fields of Settings that are passed on to the samplers that they belong to.
FORWARDED = ("ensembles", "walkers", "live_points", "guided")


def option_names(sampler: type) -> list[str]:
    return [option.name for option in fields(sampler)] if is_dataclass(sampler) else []


def require_at_least(owner: object, **floors: float) -> None:
    for name, floor in floors.items():
        value = getattr(owner, name)
        if value is not None and not (isinstance(value, int | float) and value >= floor):
            raise InputError(f"{name} must be at least {floor}, not {value!r}")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Settings(ComparedAsGiven):
    """Targets and budgets of a fit.

    Args:
        ess: effective samples required of every parameter. Default 2000; a field needs a fifth.
        max_calls: likelihood evaluations after which a sampler gives up, unconverged. Raising it
            continues a checkpointed run. Default 2,000,000, or 1,350,000 for a field. A field's fit
            that is given one is exact, and ends with the population that passes it.
        accuracy: the accuracy of the forward model: "fast", "precise", or by default "auto".
        starts: local fits in each round of the mode search. Default 48.
        ensembles: emcee's independent ensembles. Default 4.
        walkers: in each of them. Default 32.
        live_points: dynesty's; by default, enough for `ess`.
        guided: start dynesty from the modes found. Off, it runs on the bare prior, far slower.
        symmetry: use the ± twin where the priors are even. Off, twins must be found one by one.
        checkpoint_seconds: between checkpoints. Default 5.
        options: those of any other sampler, by name.
    """

    ess: int = DefaultCount(2000)
    max_calls: int = DefaultCount(2_000_000)
    accuracy: Literal["auto", "fast", "precise"] = DefaultText("auto")  # type: ignore[assignment]
    starts: int = DefaultCount(48)
    ensembles: int = DefaultCount(4)
    walkers: int = DefaultCount(32)
    live_points: int | None = None
    guided: bool = True
    symmetry: bool = True
    checkpoint_seconds: float = Default(5.0)
    options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        require_at_least(self, ess=50, max_calls=1, starts=1, checkpoint_seconds=0)
        require_at_least(self, ensembles=2, walkers=8, live_points=50)
        if self.accuracy not in ACCURACIES:
            raise InputError(
                f"unknown accuracy '{self.accuracy}'; {suggest(str(self.accuracy), ACCURACIES)}"
            )

    def __hash__(self) -> int:
        return hash(tuple(sorted(self.changed())))  # an option's value need not be hashable

    def changed(self) -> dict[str, Any]:
        """The settings and options that were given, even if a number equals its default."""
        given = {}
        for name in (own.name for own in fields(self) if own.name != "options"):
            value = getattr(self, name)
            # A bool cannot record that it was given, so it counts once it is turned off.
            if chosen(value) and value is not True:
                given[name] = value
        return given | dict(self.options)

    def build(self, kind: type[Kind]) -> Kind:
        """Make a sampler.

        Args:
            kind: the sampler's class.

        Returns:
            The sampler, with those of these settings that are its options.
        """
        return kind(
            **{key: value for key, value in self.changed().items() if key in option_names(kind)}
        )


def warn_of_idle_settings(
    settings: Settings, samplers: Sequence[object], also: Sequence[str] = ()
) -> None:
    """Name each sampler's option, and each of `also`, that was set and that nothing will read."""
    used = {name for sampler in samplers for name in option_names(type(sampler))}
    for key, value in settings.changed().items():
        taken = any(getattr(sampler, key, None) == value for sampler in samplers) and key in used
        if (key in (*FORWARDED, *settings.options) and not taken) or key in also:
            names = ", ".join(getattr(sampler, "name", "") for sampler in samplers)
            warn_input(f"sampler.{key} has no effect on {names}")
