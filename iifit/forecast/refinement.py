"""Fisher matrices from the model's slopes, refined until their errors stop changing."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iifit.data.dataset import Dataset
from iifit.errors import ConvergenceWarning
from iifit.forecast.covariance import marginal_errors
from iifit.model.noise import whiten
from iifit.model.nuisances import calibrate
from iifit.model.rendering import Values
from iifit.render.renderer import TooLarge
from iifit.targets.quasar import Sky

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


class Stencil(NamedTuple):
    """A point, and for each free parameter a small step up and down from it.

    Attributes:
        free: the names of those parameters.
        centre: every value, each (1,).
        above, below: every value, each (free,), or (1,) if nothing is free.
        steps: from below to above, (free,).
    """

    free: Sequence[str]
    centre: Values
    above: Values
    below: Values
    steps: NDArray

    def padded(self, size: int, some: slice) -> "Stencil":
        """Some of `size` parameters, of which those after the free ones change no named value."""

        def pad(side: Values) -> Values:
            spare = size - len(self.free)
            return {
                name: np.append(side[name][: len(self.free)], value.repeat(spare))[some]
                for name, value in self.centre.items()
            }

        return self._replace(above=pad(self.above), below=pad(self.below))


def stencil(values: Mapping[str, float], free: Sequence[str]) -> Stencil:
    centre = {name: np.array([value], float) for name, value in values.items()}
    above = {name: value.repeat(max(len(free), 1)) for name, value in centre.items()}
    below = {name: value.copy() for name, value in above.items()}
    steps = np.empty(len(free))
    for index, name in enumerate(free):
        step = STEP * values[name] if name == "theta_src" else STEP
        above[name][index] += step
        below[name][index] -= step
        steps[index] = above[name][index] - below[name][index]
    return Stencil(list(free), centre, above, below, steps)


def calibrated_slopes(
    dataset: Dataset,
    sky: Sky,
    vis2: NDArray,
    delta_mag: NDArray,
    d_vis2: NDArray,
    d_mag: NDArray,
    sides: Stencil,
) -> tuple[NDArray, NDArray]:
    """The whitened changes (k, rows) of the visibilities and the magnitudes, across a stencil.

    The model (1, rows) changes by (k, rows) from `below` to `above`, before its calibration.
    """
    up = calibrate(vis2 + d_vis2 / 2, delta_mag + d_mag / 2, sides.above, dataset)
    down = calibrate(vis2 - d_vis2 / 2, delta_mag - d_mag / 2, sides.below, dataset)
    d_vis2 = _with_calibration(vis2, d_vis2, up.vis2 - down.vis2)
    d_mag = _with_calibration(delta_mag, d_mag, up.delta_mag - down.delta_mag)
    model = calibrate(vis2, delta_mag, sides.centre, dataset)
    white_mag, _ = whiten(dataset.photometry, sky, model.delta_mag_err, d_mag[None], sides.centre)
    return d_vis2 / model.vis2_err, white_mag[0]


def _with_calibration(value: NDArray, change: NDArray, calibrated: NDArray) -> NDArray:
    """A difference loses digits that a far star needs, so it gives only calibration's share."""
    uncalibrated = (value + change / 2) - (value - change / 2)
    return change + (calibrated - uncalibrated)


def matrices_of(slopes: Sequence[NDArray]) -> NDArray:
    return np.stack([part @ part.T for part in slopes])
