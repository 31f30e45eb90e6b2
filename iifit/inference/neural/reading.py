"""How a network reads one dataset. There is one kind for visibilities, and one for light curves."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

from iifit.cautions import Caution
from iifit.inference.neural.evidence import Evidence
from iifit.inference.neural.flow import Estimator
from iifit.model.rendering import Values


@dataclass(frozen=True)
class Findings:
    """What a result gains besides its draws."""

    cautions: list[Caution]
    evidence: Evidence | None = None
    arrays: Mapping[str, NDArray] = field(default_factory=dict)
    diagnostics: Mapping[str, Any] = field(default_factory=dict)


class Reading:
    @property
    def inputs(self) -> NDArray:
        """The data as the estimator takes them, in a batch of one."""
        raise NotImplementedError

    def blank_estimator(self, size: int) -> Estimator:
        """For so many quantities, before its weights are loaded."""
        raise NotImplementedError

    def completed(self, values: NDArray) -> NDArray:
        """The flow's draws (..., size), with any that only repeat another."""
        return values

    def findings(self, values: Values) -> Findings:
        """Given the posterior's draws of every parameter."""
        raise NotImplementedError
