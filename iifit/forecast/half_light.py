"""A forecast's half-light radius, so that it can stand beside a fit's."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from iifit.forecast.covariance import Fisher, marginal_errors
from iifit.model.restated import half_light_radius
from iifit.targets.system import System

STEP = 1e-3  # relative, of the differences


class HalfLight(NamedTuple):
    """The radius and its error in cm, and its slope in theta_src."""

    value: float
    error: float
    per_size: float


def forecast_half_light(
    system: System, truth: Mapping[str, float], total: Fisher, wavelength: float
) -> HalfLight:
    centre = {"theta_src": truth["theta_src"], "slope": truth.get("slope", system.slope)}

    def radius(values: Mapping[str, float]) -> float:
        batch = {name: np.array([value]) for name, value in values.items()}
        return float(half_light_radius(system, batch, wavelength)[0]) * system.geometry.source_scale

    value = radius(centre)
    slopes = {
        name: (radius(centre | {name: own * (1 + STEP)}) - value) / (own * STEP)
        for name, own in centre.items()
    }
    gradient = np.array([[slopes.get(name, 0.0) for name in total.names]])
    return HalfLight(value, float(marginal_errors(total.matrix, gradient)[0]), slopes["theta_src"])
