"""The noise of a table: independent errors, and for magnitudes the quasar's own variability.

That is a damped random walk, which each image shows after its delay. Its covariance is
σ² exp(-|Δt| / τ), alike at all colours. A Kalman filter marginalises it at a cost linear in the
rows, for a whole batch of parameters in one call.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iifit.data.measurements import Observable, Photometry
from iifit.data.times import YEAR
from iifit.errors import InputError
from iifit.model.nuisances import Values
from iifit.model.parameters import NUISANCES
from iifit.render.kernel.jit import compiled
from iifit.targets.quasar import Quasar, Sky


class Whitened(NamedTuple):
    series: NDArray  # of unit variance, and uncorrelated
    log_det: NDArray  # of the covariance, (batch,)


class Noise:
    """Independent Gaussian errors."""

    def __init__(self, rows: int) -> None:
        self.rows = rows

    def is_correlated(self, values: Values) -> bool:
        return False

    def whiten(self, series: NDArray, errors: NDArray, values: Values) -> Whitened:
        """Decorrelate series (batch, k, rows) that have errors (batch or 1, rows)."""
        log_det = np.broadcast_to(2 * np.log(errors).sum(1), len(series))
        return Whitened(series / errors[:, None], log_det)

    def draw_correlated(self, values: Values, batch: int, rng: np.random.Generator) -> NDArray:
        """What the noise adds to the independent errors, (batch, rows)."""
        return np.zeros((batch, self.rows))


class Variability(Noise):
    """Independent errors, and the quasar's random walk."""

    def __init__(self, photometry: Photometry, sky: Sky) -> None:
        super().__init__(len(photometry))
        self.photometry = photometry
        self.sky = sky

    @cached_property
    def times(self) -> NDArray:
        return emission_times(self.photometry, self.sky)

    def is_correlated(self, values: Values) -> bool:
        return bool(np.any(values.get("variability", 0)))

    def whiten(self, series: NDArray, errors: NDArray, values: Values) -> Whitened:
        if not self.is_correlated(values):
            return super().whiten(series, errors, values)
        sigma, timescale = walk_of(values, len(series))
        errors = np.broadcast_to(errors, series[:, 0].shape).copy()
        order = np.argsort(self.times, kind="stable")
        return Whitened(*_kalman(self.times, order, errors, series.copy(), sigma, timescale))

    def draw_correlated(self, values: Values, batch: int, rng: np.random.Generator) -> NDArray:
        if not self.is_correlated(values):
            return super().draw_correlated(values, batch, rng)
        return draw_walks(self.times, *walk_of(values, batch), rng)


def noise_of(table: Observable, sky: Sky) -> Noise:
    return Variability(table, sky) if isinstance(table, Photometry) else Noise(len(table))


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


def draw_walks(
    times: NDArray, sigma: NDArray, timescale: NDArray, rng: np.random.Generator
) -> NDArray:
    """Walks (batch, times) in mag, at times in years in any order, for σ and τ (batch,)."""
    epochs, index = np.unique(times, return_inverse=True)
    walks = rng.standard_normal((len(sigma), len(epochs))).T.copy()
    last = np.zeros(len(sigma))
    for walk, gap in zip(walks, np.diff(epochs, prepend=-np.inf), strict=True):
        memory = np.exp(-gap / timescale)
        walk *= sigma * np.sqrt(1 - memory**2)
        walk += memory * last
        last = walk
    return walks[index].T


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
