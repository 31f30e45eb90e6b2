"""The smooth lens at one macro-image."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from iifit.errors import InputError

CRITICAL_DETERMINANT = 1e-3


def lens_matrix(kappa: ArrayLike, gamma1: ArrayLike, gamma2: ArrayLike) -> NDArray:
    """The Jacobian A (..., 2, 2) in the sky frame."""
    trace, plus, cross = np.broadcast_arrays(1 - np.asarray(kappa), gamma1, gamma2)
    return np.stack([trace - plus, -cross, -cross, trace + plus], -1).reshape(*trace.shape, 2, 2)


def shear_components(gamma: float, angle: float) -> tuple[float, float]:
    """γ1 and γ2 of a shear that stretches images along `angle`, in degrees east of north."""
    turn = math.radians(2 * (90 - angle))
    return gamma * math.cos(turn), gamma * math.sin(turn)


@dataclass(frozen=True)
class MacroImage:
    """Convergence and shear, with x east and y north."""

    kappa: float
    gamma1: float
    gamma2: float

    def __post_init__(self) -> None:
        if abs(self.determinant) < CRITICAL_DETERMINANT:
            raise InputError(
                f"the macro model is critical (det A = {self.determinant:.2g}): the magnification "
                "diverges, and constant kappa and gamma do not describe such an image"
            )

    @property
    def determinant(self) -> float:
        return (1 - self.kappa) ** 2 - self.gamma1**2 - self.gamma2**2

    @property
    def trace(self) -> float:
        """Half the trace of A, which takes the complex z to trace z + shear conj(z)."""
        return 1.0 - self.kappa

    @property
    def shear(self) -> complex:
        """See `trace`."""
        return -complex(self.gamma1, self.gamma2)

    @property
    def stretch(self) -> float:
        """The most that it magnifies along any direction."""
        return 1 / abs(abs(1 - self.kappa) - math.hypot(self.gamma1, self.gamma2))

    @property
    def kind(self) -> str:
        return "saddle" if self.determinant < 0 else "minimum" if self.kappa < 1 else "maximum"
