"""Straight tracks of a lens relative to the macro-image."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from iifit.given import in_unit
from iifit.targets.system import System

DEFAULT_SPEED = 472.0  # km/s


def track(
    system: System, impact: float, direction: ArrayLike, speed: float = DEFAULT_SPEED
) -> tuple[NDArray, NDArray]:
    """A star's straight track past the image.

    Args:
        system: whose macro lens magnifies the motion.
        impact: |ξ| in µas. ξ lies 90° from ν towards +y; a negative value takes the other side.
        direction: of the unlensed motion, in degrees from x towards y; one or many (...).
        speed: the transverse speed in km/s. Default 472.

    Returns:
        The closest approach ξ (µas) and the apparent motion ν (µas/yr), each (..., 2).
    """
    impact = in_unit(impact, "uas", "impact")
    speed = in_unit(speed, "km/s", "speed")
    angle = np.radians(in_unit(direction, "deg", "direction"))
    apparent = np.stack([np.cos(angle), np.sin(angle)], axis=-1) @ np.linalg.inv(system.jacobian)
    normal = apparent[..., ::-1] * [-1, 1] / np.linalg.norm(apparent, axis=-1, keepdims=True)
    return impact * normal, apparent * speed / system.speed_per_motion
