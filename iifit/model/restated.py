"""A size or a scale in the units that observers quote."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from iifit.data.dataset import Dataset
from iifit.model.names import Name
from iifit.targets.quasar import Sky, images_of
from iifit.targets.system import System

# Over the draws' range, which is good to 1e-3.
SIZE_KNOTS = 33
SLOPE_KNOTS = 9


def restate(dataset: Dataset, system: System, values: Mapping[str, NDArray]) -> dict[str, NDArray]:
    """From every free and fixed parameter, each (draws,). `system` is any one image."""
    found = {}
    if system.lens:
        angle = half_light_radius(system, values, dataset.middle_wavelength)
        found["half_light_radius"] = angle * system.geometry.source_scale
    if dataset.correlation_unit is not None and "vis2_scale" in values:
        found["amplitude"] = values["vis2_scale"] * dataset.correlation_unit
    return found


def half_light_radius(system: System, values: Mapping[str, NDArray], wavelength: float) -> NDArray:
    """In µas. An inclined source's is that of a circle with its half-light ellipse's area."""
    size = values["theta_src"]
    if not system.source.is_disk:
        return size * system.source.half_light_radius(wavelength) / system.theta_src
    # The disk's core does not scale with it, so its radius is tabulated.
    slope = values.get("slope", np.full(len(size), system.slope))
    sizes = np.unique(np.geomspace(size.min(), size.max(), SIZE_KNOTS).clip(size.min(), size.max()))
    slopes = np.unique(np.linspace(slope.min(), slope.max(), SLOPE_KNOTS))
    log_radius = np.zeros(len(size))
    for own_slope, is_knot in zip(slopes, np.eye(len(slopes)), strict=True):
        sources = (replace(system.source, theta_src=one, slope=own_slope) for one in sizes)
        radii = [source.half_light_radius(wavelength) for source in sources]
        share = np.interp(slope, slopes, is_knot)
        log_radius += share * np.interp(np.log(size), np.log(sizes), np.log(radii))
    return np.exp(log_radius)


def stellar_fractions(sky: Sky, values: Mapping[str, NDArray]) -> dict[str, NDArray]:
    """Of each image whose κ* is among some free parameters, each (draws,)."""
    found = {}
    for label, system in images_of(sky).items():
        name = Name("kappa_star", image=label)
        if str(name) in values:
            kappa = values.get(name.sibling("kappa"), system.kappa)
            found[name.sibling("stellar_fraction")] = values[str(name)] / kappa
    return found
