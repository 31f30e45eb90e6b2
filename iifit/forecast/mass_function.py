"""The parameters of a field's mass function, as parameters of its Fisher matrix.

Such a parameter carries the stars with it. Every ln mass moves as the mean of ln m does. At a fixed
κ*, every distance from the light goes as the root of the mean mass. A star that is measured exactly
then tells as much as one draw from the mass function, and one count of a Poisson field.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iifit.errors import InputError, warn_input
from iifit.model.distributions import Fixed
from iifit.model.field import Field, Fields, quantile_of, shared_mass_parameters
from iifit.model.masses import MassFunction
from iifit.model.parameters import Parameter, parameter_of, values_of_image
from iifit.model.stencil import Stencil

FREED = ("mean_mass", "mass_slope")


class FreeMassFunction(NamedTuple):
    """The free parameters of the images' mass functions.

    Attributes:
        values: the true value of each, by name.
        widths: that of the Gaussian which stands in for its prior, if the field gives it one.
    """

    values: dict[str, float]
    widths: dict[str, float]


class StarChanges(NamedTuple):
    """What one step in each free parameter does to all the stars of one image.

    Attributes:
        ln_mass, ln_distance: each (free,).
        has_free_mean: whether the image's mean mass is among those parameters.
    """

    ln_mass: NDArray
    ln_distance: NDArray
    has_free_mean: bool


def free_mass_function(
    names: Sequence[str], fields: Fields, truth: Mapping[str, float]
) -> FreeMassFunction:
    """Those of a field's parameters that a forecast can free. It warns of the others."""
    shared = shared_mass_parameters(fields)
    found = FreeMassFunction({}, {})
    for name in dict.fromkeys(names):
        if shared.get(name) in names:
            continue  # as in a fit, the first image's name stands for them all
        stem = parameter_of(name).stem
        images = _images_moved_by(name, fields)
        if not images:
            raise InputError(f"'{name}' names no image that has a field")
        if obstacle := _obstacle(stem, [fields[image] for image in images]):
            warn_input(f"the forecast gives no error for {name}, because {obstacle}")
            continue
        values = {_true_value(stem, fields[image], truth, image) for image in images}
        if len(values) > 1:
            raise InputError(f"the images differ in {name}; name one, as in '{name}_{images[0]}'")
        found.values[name] = values.pop()
        prior = getattr(fields[images[0]], stem)
        if prior is None or isinstance(prior, Fixed):
            continue
        low = quantile_of(prior, -1)
        high = quantile_of(prior, 1)
        found.widths[name] = (high - low) / 2
        if stem == "mean_mass":
            found.widths[name] = found.values[name] * math.log(high / low) / 2
    return found


def _obstacle(stem: str, fields: Sequence[Field]) -> str:
    """Why a parameter of some fields cannot be freed; empty if it can."""
    if stem not in FREED:
        return f"it can free only {' and '.join(FREED)}; a fit of a mock measures the others"
    if any(field.compact_fraction is not None for field in fields):
        return "no Gaussian stands in for two kinds of object; a fit of a mock measures it"
    if stem == "mass_slope" and any(field.mass_slope is None for field in fields):
        return "the field has no mass_slope"
    return ""


def _images_moved_by(name: str, fields: Fields) -> list[str]:
    parameter = parameter_of(name)
    if not parameter.image:
        return list(fields)
    shared = shared_mass_parameters(fields)
    own = {image: Parameter(parameter.stem, image=image).name for image in fields}
    owner = shared.get(name, name)
    return [image for image in fields if shared.get(own[image], own[image]) == owner]


def _true_value(stem: str, field: Field, truth: Mapping[str, float], image: str) -> float:
    own = values_of_image(truth, image)
    return float(MassFunction(field, own).star_mean if stem == "mean_mass" else own[stem])


def star_changes(sides: Stencil, fields: Fields, image: str) -> StarChanges:
    centre = {name: value[0] for name, value in values_of_image(sides.centre, image).items()}
    ln_mass = np.zeros(len(sides.free))
    ln_distance = np.zeros(len(sides.free))
    has_free_mean = False
    for index, name in enumerate(sides.free):
        stem = parameter_of(name).stem
        if stem not in FREED or image not in _images_moved_by(name, fields):
            continue
        above = MassFunction(fields[image], centre | {stem: sides.above[name][index]})
        below = MassFunction(fields[image], centre | {stem: sides.below[name][index]})
        ln_mass[index] = np.log(above.sample() / below.sample()).mean()
        ln_distance[index] = math.log(above.mean / below.mean) / 2
        has_free_mean |= stem == "mean_mass"
    return StarChanges(ln_mass, ln_distance, has_free_mean)
