"""The quasar's own variability: a damped random walk, which each image shows after its delay.

The covariance is σ² exp(-|Δt| / τ), alike at all colours. A Kalman filter marginalises it at a cost
linear in the rows, for a whole batch of parameters in one call.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from iifit.data.measurements import Photometry
from iifit.data.times import YEAR
from iifit.errors import InputError
from iifit.model.nuisances import NUISANCES
from iifit.render.kernel.jit import compiled
from iifit.targets.quasar import Quasar, Sky


def emission_times(photometry: Photometry, sky: Sky) -> NDArray:
    """When each row's light would have arrived in an image with no delay, in years."""
    times = photometry.time.copy()
    if not isinstance(sky, Quasar) or (photometry.image == photometry.image[:1]).all():
        return times
    for system in sky.images:
        rows = photometry.image == system.image
        if rows.any() and system.delay is None:
            raise InputError(
                f"image {system.image} has no delay, which the shared variability needs; "
                f"give it in days, as in [images.{system.image}] delay = 1.5"
            )
        times[rows] -= (system.delay or 0) / YEAR
    return times


def walk_of(values: Mapping[str, NDArray | float], batch: int) -> tuple[NDArray, NDArray]:
    """σ (mag) and τ (yr), each (batch,)."""
    sigma, timescale = (
        np.broadcast_to(values.get(name, NUISANCES[name].default), batch).astype(float)
        for name in ("variability", "variability_time")
    )
    return sigma, timescale


def draw_walk(times: NDArray, sigma: float, timescale: float, rng: np.random.Generator) -> NDArray:
    """One realisation (mag) at times in years, in any order."""
    epochs, index = np.unique(times, return_inverse=True)
    memory = np.exp(-np.diff(epochs, prepend=-np.inf) / timescale)
    walk = sigma * np.sqrt(1 - memory**2) * rng.standard_normal(len(epochs))
    for step in range(1, len(epochs)):
        walk[step] += memory[step] * walk[step - 1]
    return walk[index]


def draw_walks(
    photometry: Photometry,
    sky: Sky,
    values: Mapping[str, NDArray | float],
    batch: int,
    rng: np.random.Generator,
) -> NDArray:
    """What the quasar adds to each magnitude, (batch, rows), for a batch of values."""
    walks = np.zeros((batch, len(photometry)))
    for walk, sigma, timescale in zip(walks, *walk_of(values, batch), strict=True):
        if sigma:
            walk += draw_walk(emission_times(photometry, sky), sigma, timescale, rng)
    return walks


def whiten(
    photometry: Photometry,
    sky: Sky,
    errors: NDArray,
    series: NDArray,
    values: Mapping[str, NDArray | float],
) -> tuple[NDArray, NDArray]:
    """Decorrelate series (batch, k, rows) that have errors (batch or 1, rows).

    Returns series of unit variance, and ln det of the covariance (batch,).
    """
    sigma, timescale = walk_of(values, len(series))
    if not sigma.any():
        return series / errors[:, None], np.broadcast_to(2 * np.log(errors).sum(1), len(series))
    times = emission_times(photometry, sky)
    errors = np.broadcast_to(errors, series[:, 0].shape).copy()
    return _kalman(times, np.argsort(times, kind="stable"), errors, series.copy(), sigma, timescale)


@compiled
def _kalman(
    time: NDArray,
    order: NDArray,
    errors: NDArray,
    series: NDArray,
    sigma: NDArray,
    timescale: NDArray,
) -> tuple[NDArray, NDArray]:
    log_det = np.zeros(len(series))
    for item in range(len(series)):
        level = np.zeros(series.shape[1])
        variance = sigma[item] ** 2
        for step, row in enumerate(order):
            memory = np.exp((time[order[max(step - 1, 0)]] - time[row]) / timescale[item])
            variance = memory**2 * variance + (1 - memory**2) * sigma[item] ** 2
            spread = variance + errors[item, row] ** 2
            for k in range(len(level)):
                surprise = series[item, k, row] - memory * level[k]
                series[item, k, row] = surprise / np.sqrt(spread)
                level[k] = memory * level[k] + variance / spread * surprise
            log_det[item] += np.log(spread)
            variance *= errors[item, row] ** 2 / spread
    return series, log_det
