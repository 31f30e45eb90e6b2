"""The search for the least demanding value of one property that reaches a goal."""

import math
from collections.abc import Callable

import numpy as np

from iifit.analysis.design.knobs import Knob

GRID_POINTS = 9  # across a property's range, evenly in its logarithm


def grid_of(knob: Knob) -> list[float]:
    """The values that are tried first, from the least demanding to the most."""
    return np.geomspace(knob.easiest, knob.hardest, GRID_POINTS).tolist()


def least_demanding(knob: Knob, reaches: Callable[[float], bool], precision: float) -> float:
    """By bisection from the first point of the grid that reaches the goal; NaN if none does.

    Args:
        precision: in ln of the value.
    """
    short = knob.easiest
    for enough in grid_of(knob):
        if reaches(enough):
            break
        short = enough
    else:
        return math.nan
    while abs(math.log(enough / short)) > precision:
        middle = math.sqrt(enough * short)
        if reaches(middle):
            enough = middle
        else:
            short = middle
    return enough
