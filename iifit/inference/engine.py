"""What an engine is: anything that turns a model into a result."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

from tqdm import tqdm

from iifit.inference.settings import Settings
from iifit.results.result import Result
from iifit.store.checkpoint import Journal
from iifit.store.runner import Runner


@dataclass(frozen=True)
class FitContext:
    """All that a fit is given besides its model.

    Attributes:
        device: for a network that is trained on the spot.
        journal: the checkpoint, which the fit has claimed.
        runner: where a field's independent jobs run; None for this process's threads.
        effort: that of a network's training; None for the device's default.
    """

    seed: int
    settings: Settings
    device: str = "cpu"
    journal: Journal = field(default_factory=Journal)
    bar: tqdm = field(default_factory=lambda: tqdm(disable=True))
    runner: Runner | None = None
    effort: float | None = None


class Engine:
    """The base of the engines. Those for fields subclass it, and `SamplerEngine` runs the rest."""

    name: ClassVar[str]

    @property
    def gives_evidence(self) -> bool:
        """Whether its results have ln Z."""
        return True

    def _run(self, model: Any, context: FitContext) -> Result:
        raise NotImplementedError
