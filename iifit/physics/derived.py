"""Quantities that follow from a lens's parameters: separation, proper motion and velocity."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iifit.physics.parameters import for_lens, lens_count
from iifit.physics.system import System


def derive(system: System, values: Mapping[str, Any]) -> dict[str, Any]:
    """From numbers or arrays by name. A velocity uses the macro model of its own draw."""
    derived: dict[str, Any] = {}
    for lens in range(1, lens_count(values) + 1):
        own = {
            stem: values.get(for_lens(stem, lens))
            for stem in ("x", "y", "xi_x", "xi_y", "nu_x", "nu_y")
        }
        x, y = (own["x"], own["y"]) if own["xi_x"] is None else (own["xi_x"], own["xi_y"])
        found = {"separation": np.hypot(x, y)}  # type: ignore[arg-type]
        nu_x, nu_y = own["nu_x"], own["nu_y"]
        if nu_x is not None and nu_y is not None:
            kappa, gamma1, gamma2 = (
                values.get(name, getattr(system, name)) for name in ("kappa", "gamma1", "gamma2")
            )
            east = ((1 - kappa - gamma1) * nu_x - gamma2 * nu_y) * system.speed_per_motion
            north = ((1 - kappa + gamma1) * nu_y - gamma2 * nu_x) * system.speed_per_motion
            found["proper_motion"] = np.hypot(nu_x, nu_y)
            found |= {"velocity": np.hypot(east, north), "velocity_x": east, "velocity_y": north}
        derived |= {for_lens(stem, lens): value for stem, value in found.items()}
    return derived


def derived_jacobian(
    system: System, values: Mapping[str, float], free: Sequence[str]
) -> tuple[list[str], NDArray]:
    """Names of the derived quantities, and their derivatives (derived, free)."""
    step = 1e-7

    def shifted(sign: float) -> dict[str, Any]:
        moved = {name: value + sign * step * np.equal(free, name) for name, value in values.items()}
        return derive(system, moved)

    above, centre, below = shifted(1), shifted(0), shifted(-1)
    slopes = [
        # A length of zero has no central derivative, but grows in every direction.
        (above[name] - below[name]) / (2 * step) if centre[name].any() else above[name] / step
        for name in centre
    ]
    return list(centre), np.reshape(slopes, (len(centre), len(free)))
