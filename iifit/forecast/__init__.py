"""Fisher forecasts: one configuration, maps over position, trajectory surveys and event rates."""

from iifit.forecast.covariance import (
    Fisher,
    acceleration_covariance,
    centroid_precision,
    marginal_errors,
    propagate,
    residual_covariance,
)
from iifit.forecast.errors import Forecast, forecast_errors
from iifit.forecast.fisher import Information, fisher_matrix, information
from iifit.forecast.maps import PositionMap, best_size_uv, position_map, uv_sensitivity
from iifit.forecast.survey import Survey, event_rates, trajectory_survey

__all__ = [
    "Fisher",
    "Forecast",
    "Information",
    "PositionMap",
    "Survey",
    "acceleration_covariance",
    "best_size_uv",
    "centroid_precision",
    "event_rates",
    "fisher_matrix",
    "forecast_errors",
    "information",
    "marginal_errors",
    "position_map",
    "propagate",
    "residual_covariance",
    "trajectory_survey",
    "uv_sensitivity",
]
