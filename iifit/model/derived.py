"""Quantities that follow from a star's parameters: separation, proper motion and velocity."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iifit.model.names import Name, parse_name
from iifit.model.parameters import BULK, MACRO, is_absent, is_star, star_count, values_of_image
from iifit.physics.macro import lens_matrix
from iifit.targets.quasar import Sky, first_image, images_of
from iifit.targets.system import System


def _jacobian(system: System, values: Mapping[str, Any]) -> NDArray:
    return lens_matrix(*(values.get(name, getattr(system, name)) for name in MACRO))


def _pair(values: Mapping[str, Any], *names: str) -> NDArray:
    return np.stack(np.broadcast_arrays(*(values[name] for name in names)), -1)


def lone_values(system: System, values: Mapping[str, Any], image: str) -> dict[str, Any]:
    """One image's values as if it stood alone: a shared and an own velocity become ν.

    Only the shared motion is magnified.
    """
    own = values_of_image(values, image)
    for name in [parse_name(key) for key in own if parse_name(key).stem == "own_x"]:
        drift = np.linalg.solve(_jacobian(system, own), _pair(own, *BULK)[..., None])[..., 0]
        motion = (drift + _pair(own, str(name), name.sibling("own_y"))) / system.speed_per_motion
        own |= {name.sibling("nu_x"): motion[..., 0][()], name.sibling("nu_y"): motion[..., 1][()]}
    return {k: v for k, v in own.items() if not k.startswith(("own_", "bulk_"))}


def derive(sky: Sky, values: Mapping[str, Any]) -> dict[str, Any]:
    """From numbers or arrays by name. A velocity uses the macro model of its own draw."""
    derived: dict[str, Any] = {}
    first = first_image(sky)
    if not first.lens and getattr(first.profile, "has_limb", False) and "theta_src" in values:
        derived["diameter"] = 2 * values["theta_src"] / 1000
    if "bulk_x" in values and not is_absent("bulk_x", values):
        derived["bulk_speed"] = np.hypot(values["bulk_x"], values["bulk_y"])
    for image, system in images_of(sky).items():
        own = lone_values(system, values, image)
        for lens in range(1, star_count(own) + 1):
            name = Name("", lens)
            if is_absent(name.sibling("separation"), own):
                continue
            moving = name.sibling("xi_x") in own
            place = _pair(own, *map(name.sibling, ("xi_x", "xi_y") if moving else ("x", "y")))
            found = {"separation": np.hypot(place[..., 0], place[..., 1])}
            if moving:
                motion = _pair(own, name.sibling("nu_x"), name.sibling("nu_y"))
                found["proper_motion"] = np.hypot(motion[..., 0], motion[..., 1])
            if moving and not image:
                velocity = (_jacobian(system, own) @ motion[..., None]) * system.speed_per_motion
                east = velocity[..., 0, 0][()]
                north = velocity[..., 1, 0][()]
                found |= {
                    "velocity": np.hypot(east, north),
                    "velocity_x": east,
                    "velocity_y": north,
                }
            derived |= {str(Name(stem, lens, image)): value for stem, value in found.items()}
    return derived


def derived_jacobian(
    sky: Sky, values: Mapping[str, float], free: Sequence[str]
) -> tuple[list[str], NDArray]:
    """Names of the derived quantities, and their derivatives (derived, free)."""
    step = 1e-7
    # A star whose place is free has a separation even if it has no mass, on which none depends.
    stars = [parse_name(name) for name in free if is_star(name)]
    placed = {name.sibling("mass") for name in stars if name.stem != "mass"}
    values = {name: value or float(name in placed) for name, value in values.items()}

    def shifted(sign: float) -> dict[str, Any]:
        return derive(
            sky,
            {name: value + sign * step * np.equal(free, name) for name, value in values.items()},
        )

    above = shifted(1)
    centre = shifted(0)
    below = shifted(-1)
    slopes = [
        # A length of zero has no central derivative, but grows in every direction.
        (above[name] - below[name]) / (2 * step) if centre[name].any() else above[name] / step
        for name in centre
    ]
    return list(centre), np.reshape(slopes, (len(centre), len(free)))
