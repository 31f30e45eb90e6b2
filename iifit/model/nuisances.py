"""Calibration terms, which the mock, the likelihood and the Fisher matrix all apply alike."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iifit.data.dataset import Dataset
from iifit.errors import InputError
from iifit.model.names import Name, parse_name


class Prediction(NamedTuple):
    """The model's value and the error of every row, each (batch, rows) or broadcastable to it.

    Args:
        vis2: the squared visibilities.
        delta_mag: the magnitudes.
        vis2_err: the errors of the visibilities.
        delta_mag_err: the errors of the magnitudes.
    """

    vis2: NDArray
    delta_mag: NDArray
    vis2_err: NDArray
    delta_mag_err: NDArray


Effect = Callable[[Prediction, NDArray, Dataset], Prediction]


@dataclass(frozen=True)
class Nuisance:
    """A parameter that acts on the predicted data."""

    name: str
    effect: Effect
    default: float
    unit: str
    low: float
    high: float
    per_image: bool = False
    noise_only: bool = False  # it changes errors and not means, so a forecast has no row for it


NUISANCES: dict[str, Nuisance] = {}


def nuisance(
    *,
    default: float,
    unit: str = "",
    low: float = -math.inf,
    high: float = math.inf,
    per_image: bool = False,
    noise_only: bool = False,
) -> Callable[[Effect], Effect]:
    """Make a function `(prediction, value, dataset) -> prediction` a parameter of the same name.

    `value` is (batch, 1). The parameter can then be given a truth or a prior like any other.

    Args:
        default: the value at which it does nothing.
        unit: for tables and figures. Default none.
        low: the least value allowed.
        high: the greatest.
        per_image: whether each image of a quasar has its own. Default False.
        noise_only: whether it changes the errors alone. Default False.

    Returns:
        A decorator.
    """

    def register(effect: Effect) -> Effect:
        name = effect.__name__
        if not re.fullmatch(r"[a-z][a-z0-9_]*", name) or re.search(r"_\d+$", name):
            raise InputError(
                f"a nuisance's name must be in lower case, with no number last: '{name}'"
            )
        last: list[str] = [key for key in ("vis2_scale", "zero_point") if key in NUISANCES]
        ours = {key: NUISANCES.pop(key) for key in last}
        NUISANCES[name] = Nuisance(name, effect, default, unit, low, high, per_image, noise_only)
        NUISANCES.update(ours)  # the likelihood integrates these out, so they must act last
        return effect

    return register


def calibrate(
    vis2: NDArray, delta_mag: NDArray, values: Mapping[str, NDArray | float], dataset: Dataset
) -> Prediction:
    """Apply every nuisance that `values` names, each a number or (batch,), to (batch, rows)."""
    vis2_err = dataset.visibilities.vis2_err[None]
    model = Prediction(vis2, delta_mag, vis2_err, dataset.photometry.delta_mag_err[None])
    for stem, term in NUISANCES.items():
        for key in [key for key in values if parse_name(key).stem == stem]:
            changed = term.effect(model, np.reshape(values[key], (-1, 1)), dataset)
            model = changed if key == stem else _in_rows(parse_name(key), changed, model, dataset)
    return model


def _in_rows(name: Name, changed: Prediction, model: Prediction, dataset: Dataset) -> Prediction:
    """The changed prediction in the rows of one image or band, and the old one in the rest."""
    parts = {}
    for kind, new in changed._asdict().items():
        old = getattr(model, kind)
        table = dataset.visibilities if kind.startswith("vis2") else dataset.photometry
        parts[kind] = old if new is old else np.where(name.rows_in(table), new, old)
    return Prediction(**parts)


@nuisance(default=1.0)
def vis2_scale(model: Prediction, value: NDArray, _: Dataset) -> Prediction:
    return model._replace(vis2=value * model.vis2)


@nuisance(default=0.0, unit="mag", per_image=True)
def zero_point(model: Prediction, value: NDArray, _: Dataset) -> Prediction:
    return model._replace(delta_mag=model.delta_mag + value)


@nuisance(default=1.0, low=1e-3, noise_only=True)
def vis2_err_scale(model: Prediction, value: NDArray, _: Dataset) -> Prediction:
    return model._replace(vis2_err=value * model.vis2_err)


@nuisance(default=1.0, low=1e-3, noise_only=True)
def delta_mag_err_scale(model: Prediction, value: NDArray, _: Dataset) -> Prediction:
    return model._replace(delta_mag_err=value * model.delta_mag_err)


@nuisance(default=0.0, unit="mag", low=0.0, noise_only=True)
def extra_scatter(model: Prediction, value: NDArray, _: Dataset) -> Prediction:
    return model._replace(delta_mag_err=np.hypot(value, model.delta_mag_err))


# These two correlate the magnitudes' errors; see variability.py.
@nuisance(default=0.0, unit="mag", low=0.0, noise_only=True)
def variability(model: Prediction, value: NDArray, _: Dataset) -> Prediction:
    return model


@nuisance(default=1.0, unit="yr", low=1e-9, noise_only=True)
def variability_time(model: Prediction, value: NDArray, _: Dataset) -> Prediction:
    return model
