"""Fisher matrices from the model's slopes, refined until their errors stop changing."""

import warnings
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from iifit.errors import ConvergenceWarning
from iifit.forecast.covariance import marginal_errors
from iifit.render.renderer import TooLarge

TOLERANCES = (1e-6, 1e-8, 1e-10, 1e-12, 1e-14)
AGREEMENT = 3e-3  # between the errors at two tolerances in a row; the finer one is returned


def refine(
    compute: Callable[[float, NDArray], tuple[NDArray, ...]], count: int
) -> tuple[list[NDArray], NDArray]:
    """Tighten the quadrature until each of some Fisher matrices settles.

    Quadrature error passes for information about a far lens, so no fixed rule can be trusted.
    `compute(tolerance, items)` gives arrays over those items. The first holds the matrices, which
    are NaN for an item that cannot be rendered. Returns the arrays, and which items settled.
    """
    found = list(compute(TOLERANCES[0], np.arange(count)))
    converged = np.zeros(count, bool)
    items = np.flatnonzero(~_lost(found[0]))
    for tolerance in TOLERANCES[1:]:
        if not len(items):
            break
        try:
            finer = compute(tolerance, items)
        except TooLarge:
            break
        kept = ~_lost(finer[0])
        items = items[kept]
        finer = tuple(part[kept] for part in finer)
        agree = np.isclose(
            marginal_errors(finer[0]), marginal_errors(found[0][items]), rtol=AGREEMENT, atol=0
        )
        converged[items] = agree.all(tuple(range(1, agree.ndim)))
        for whole, part in zip(found, finer, strict=True):
            whole[items] = part
        items = items[~converged[items]]
    if (~converged & ~_lost(found[0])).any():
        warnings.warn(
            "a Fisher matrix did not converge: it is so nearly singular that its largest "
            "errors are lower limits",
            ConvergenceWarning,
            stacklevel=3,
        )
    return found, converged


def _lost(matrices: NDArray) -> NDArray:
    return np.isnan(matrices).any(tuple(range(1, matrices.ndim)))
