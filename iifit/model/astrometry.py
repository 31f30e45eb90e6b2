"""The model of astrometry, and the acceleration of a centroid; see docs/astrometry.md."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from iifit.data.astrometry import AXES
from iifit.data.dataset import Dataset
from iifit.model.derived import macro_jacobian
from iifit.model.distributions import Normal
from iifit.model.nuisances import Values
from iifit.model.parameters import BULK, Parameter, values_of_image
from iifit.model.prior_forms import Grouped
from iifit.model.realisation import Realisation
from iifit.targets.system import System

LEAST_EPOCHS = 3  # for a parabola
# The prior on each pair's offset is 30 arcseconds wide, which is flat for any lens.
OFFSETS = {"astrometric_offset": Grouped(Normal(0.0, 3e7), ("image", "reference", "axis"))}


def frame_shift(
    system: System, label: str, values: Values, field: Realisation | None, time: NDArray
) -> NDArray:
    """What takes one image's centroids at times (n,) to the stars' frame, (batch, n, 2) in µas.

    A field's stars drift with its edge. Without a field the renderer holds the source still, and
    the stars drift at A⁻¹ times the bulk motion.
    """
    own = values_of_image(values, label)
    drift = np.zeros((1, 2))
    if field is not None:
        drift = field.edge[:, 3:]
    elif BULK[0] in own:
        motion = _vectors(own, BULK) / system.speed_per_motion
        drift = np.linalg.solve(macro_jacobian(system, own), motion[..., None])[..., 0]
    extra = _vectors(own, [f"extra_acceleration_{axis}" for axis in AXES])
    return (extra[:, None] * time[:, None] / 2 - drift[:, None]) * time[:, None]


def _vectors(values: Values, names: Sequence[str]) -> NDArray:
    """(batch, 2), with 0 for a component that has no value."""
    return np.column_stack(np.broadcast_arrays(*(values.get(name, 0.0) for name in names)))


def acceleration_weights(times: NDArray) -> NDArray:
    """The weights (n,) that give a least-squares parabola's acceleration from places at times."""
    return 2 * np.linalg.pinv(np.vander(times - times.mean(), 3))[0]


def acceleration_names(label: str, signed: bool) -> list[str]:
    """The length, and the two components if the data can tell their sign."""
    stems = ["centroid_acceleration"]
    if signed:
        stems += [f"centroid_acceleration_{axis}" for axis in AXES]
    return [Parameter(stem, image=label).name for stem in stems]


def named_acceleration(acceleration: NDArray, label: str, signed: bool) -> dict[str, NDArray]:
    """From vectors (..., 2)."""
    parts = [np.linalg.norm(acceleration, axis=-1), acceleration[..., 0], acceleration[..., 1]]
    return dict(zip(acceleration_names(label, signed), parts, strict=False))


def acceleration_slopes(
    acceleration: NDArray, slopes: NDArray, label: str, signed: bool
) -> dict[str, NDArray]:
    """The slopes (n,) of `named_acceleration`, from one vector (2,) and its slopes (n, 2)."""
    heading = np.arctan2(acceleration[1], acceleration[0])
    parts = [slopes @ [np.cos(heading), np.sin(heading)], slopes[:, 0], slopes[:, 1]]
    return dict(zip(acceleration_names(label, signed), parts, strict=False))


def relative_accelerations(dataset: Dataset, values: Mapping[str, Any]) -> dict[str, Any]:
    """What the stars add to each measured pair's acceleration, from the images' own components.

    It is linear, so it serves slopes too. An image with no stars has no acceleration.
    """
    found = {}
    for pair in dataset.astrometry.pairs:
        for axis in AXES:
            own, other = (Parameter(f"centroid_acceleration_{axis}", image=k).name for k in pair)
            if own in values or other in values:
                name = Parameter(f"relative_acceleration_{axis}", image="".join(pair)).name
                found[name] = values.get(own, 0.0) - values.get(other, 0.0)
    return found
