"""How far a network's errors would move a quantity that many of its fits measure together."""

import numpy as np
from numpy.typing import NDArray

from iifit.model.parameters import definition_of
from iifit.model.priors import Priors
from iifit.results.likelihood_ratio import Axis, fit_ratio
from iifit.results.posterior import is_relative

STEP = 0.01  # in widths of the posterior
PARTS = 3  # of the prior's range, each with its own bias


def measured_biases(
    priors: Priors, truths: NDArray, drawn: NDArray, selected: NDArray | None
) -> dict[str, float]:
    """The systematic error of the size and of each of the field's parameters, in ln if positive.

    A right likelihood has a slope that is 0 on average at the truth. The mean slope over the mean
    curvature is the shift that a joint fit would show. Its root mean square over some parts of
    the prior includes the test's own noise, and so is never too hopeful on average.

    Args:
        truths: the parameters of a network's test, (n, parameters).
        drawn: its posteriors, (n, draws, parameters).
        selected: the parameters of its training, if a selection has changed their prior.
    """
    found = {}
    for column, name in enumerate(priors.names):
        if name != "theta_src" and definition_of(name).role != "field":
            continue
        axis = Axis(priors.by_key[name], is_relative(name))
        truth = axis.coordinate(truths[:, column])
        slopes = np.array(
            [_slope(axis, *own) for own in zip(drawn[..., column], truth, strict=True)]
        )
        if selected is not None:
            slopes -= _slope(axis, selected[:, column], truth)
        parts = np.array_split(slopes[truth.argsort()], PARTS)
        # The variance of a likelihood's slope is its mean curvature.
        shifts = np.array([own.mean() / own.var() for own in parts])
        noise2 = np.mean([1 / (len(own) * own.var()) for own in parts])
        found[name] = float(np.sqrt(max((shifts**2).mean(), noise2)))
    return found


def _slope(axis: Axis, draws: NDArray, at: NDArray) -> NDArray:
    """That of ln L in the axis's coordinate, from equal draws (n,)."""
    ratio = fit_ratio([axis], draws[:, None], np.zeros(len(draws)), len(draws), may_grow=False)
    step = STEP / ratio.whitener[0, 0]
    low, high = ratio.inner[:, 0]
    centre = np.clip(at, low + step, high - step)[..., None]
    beyond = ratio.gaussian.precision[0, 0] * (centre[..., 0] - at)
    return (ratio(centre + step) - ratio(centre - step)) / (2 * step) + beyond
