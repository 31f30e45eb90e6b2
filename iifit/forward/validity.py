"""The values that the forward model accepts."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from iifit.errors import InputError
from iifit.given import in_unit
from iifit.limits import require_within_limit


def checked_uv(uv: ArrayLike) -> NDArray:
    points = np.array(in_unit(uv, "rad/uas", "uv"), dtype=float)
    if points.ndim != 2 or points.shape[1] != 2:
        raise InputError(f"uv must have shape (points, 2), not {points.shape}")
    if not np.isfinite(points).all():
        raise InputError("uv holds a value that is not finite")
    return points


def check_width(shape: tuple[int, ...]) -> None:
    if not shape or shape[-1] % 3 != 1:
        raise InputError(
            "params must have shape (..., 1 + 3N): theta_src, then mass, x, y for each lens; "
            f"got {tuple(shape)}"
        )
    require_within_limit("stars", shape[-1] // 3)


def check_values(params: NDArray) -> None:
    """For rows (..., 1 + 3N)."""
    if not np.isfinite(params).all():
        raise InputError("params holds a value that is not finite")
    if (params[..., 0] <= 0).any():
        raise InputError("theta_src must be positive")
    if (params[..., 1::3] < 0).any():
        raise InputError("mass must not be negative")
