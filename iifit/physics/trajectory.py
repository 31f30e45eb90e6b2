"""Straight tracks of a lens relative to the macro-image."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from iifit.physics.system import System

DEFAULT_SPEED = 472.0  # km/s


def track(
    system: System, impact: float, direction: ArrayLike, speed: float = DEFAULT_SPEED
) -> tuple[NDArray, NDArray]:
    """Closest approach ξ (µas) and apparent motion ν (µas/yr), each (..., 2).

    Args:
        impact: |ξ| in µas. ξ lies 90° from ν towards +y; a negative value takes the other side.
        direction: of the unlensed motion, in degrees from x towards y.
        speed: transverse speed in km/s.
    """
    angle = np.radians(direction)
    apparent = np.stack([np.cos(angle), np.sin(angle)], axis=-1) @ np.linalg.inv(system.jacobian)
    normal = apparent[..., ::-1] * [-1, 1] / np.linalg.norm(apparent, axis=-1, keepdims=True)
    return impact * normal, apparent * speed / system.speed_per_motion
