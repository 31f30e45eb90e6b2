"""Fisher matrices from the model's slopes, refined until their errors stop changing."""

import warnings
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from iifit.data.dataset import Dataset
from iifit.errors import ConvergenceWarning
from iifit.forecast.covariance import marginal_errors
from iifit.forward.renderer import TooLarge
from iifit.model.nuisances import calibrate
from iifit.model.predictor import Values
from iifit.model.variability import whiten
from iifit.physics.quasar import Sky

TOLERANCES = (1e-6, 1e-8, 1e-10, 1e-12, 1e-14)
AGREEMENT = 3e-3  # between the errors at two tolerances in a row; the finer one is returned
STEP = 2.0**-14  # rows and calibrations are linear in most parameters, so this is all but exact


def refine(
    compute: Callable[[float, NDArray], tuple[NDArray, ...]], count: int
) -> tuple[list[NDArray], NDArray]:
    """Tighten the quadrature until each of some Fisher matrices settles.

    Quadrature error passes for information about a far lens, so no fixed rule can be trusted.
    `compute(tolerance, items)` gives arrays over those items. The first holds the matrices, which
    are NaN for an item that cannot be rendered. Returns the arrays, and which items settled.
    """
    found = list(compute(TOLERANCES[0], np.arange(count)))
    converged, items = np.zeros(count, bool), np.flatnonzero(~_lost(found[0]))
    for tolerance in TOLERANCES[1:]:
        if not len(items):
            break
        try:
            finer = compute(tolerance, items)
        except TooLarge:
            break
        kept = ~_lost(finer[0])
        items, finer = items[kept], tuple(part[kept] for part in finer)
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


def stencil(
    values: Mapping[str, float], free: Sequence[str], extra: int = 0
) -> tuple[Values, Values, Values]:
    """The values (1,), and with each free one a step up and a step down, (free + extra,)."""
    which = {
        name: np.append(np.equal(free, name) if free else [], np.zeros(extra)) for name in values
    }
    steps = {
        name: STEP * (value if name == "theta_src" else 1) * which[name]
        for name, value in values.items()
    }
    centre, above, below = (
        {k: np.atleast_1d(v + sign * steps[k] if sign else v) for k, v in values.items()}
        for sign in (0, 1, -1)
    )
    return centre, above, below


def calibrated_slopes(
    dataset: Dataset,
    sky: Sky,
    vis2: NDArray,
    delta_mag: NDArray,
    d_vis2: NDArray,
    d_mag: NDArray,
    centre: Values,
    above: Values,
    below: Values,
) -> tuple[NDArray, NDArray]:
    """The whitened changes (k, rows) of the visibilities and the magnitudes, across a stencil.

    The model (1, rows) changes by (1, k, rows) from `below` to `above`, before its calibration.
    """
    up = calibrate(vis2 + d_vis2[0] / 2, delta_mag + d_mag[0] / 2, above, dataset)
    down = calibrate(vis2 - d_vis2[0] / 2, delta_mag - d_mag[0] / 2, below, dataset)
    # The differences lose digits that a far star needs, so only calibration's share comes from
    # them.
    changes = [
        exact[0] + ((high - low) - ((value + exact[0] / 2) - (value - exact[0] / 2)))
        for high, low, value, exact in zip(
            up, down, (vis2, delta_mag), (d_vis2, d_mag), strict=False
        )
    ]
    model = calibrate(vis2, delta_mag, centre, dataset)
    slopes = changes[0] / model.vis2_err
    white = whiten(dataset.photometry, sky, model.delta_mag_err, changes[1][None], centre)[0][0]
    return slopes, white


def matrices_of(slopes: Sequence[NDArray]) -> NDArray:
    return np.stack([part @ part.T for part in slopes])
