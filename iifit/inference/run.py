"""What every sampler returns."""

from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray


@dataclass(frozen=True)
class Run:
    """Draws of z (chains, draws, n) with their ln L and ln weight (chains, draws)."""

    z: NDArray
    log_likelihood: NDArray
    log_weight: NDArray
    diagnostics: dict[str, Any]
    problems: list[str] = field(default_factory=list)
    evidence: tuple[float, float] | None = None  # ln Z and its error
