"""Intrinsic variability as a damped random walk: covariance σ² exp(-|Δt| / τ), at all colours."""

import numpy as np
from numpy.typing import NDArray

from iifit.data.dataset import Photometry
from iifit.forward.kernel.jit import compiled


def draw_walk(times: NDArray, sigma: float, timescale: float, rng: np.random.Generator) -> NDArray:
    """One realisation (mag) at times in years, in any order."""
    epochs, index = np.unique(times, return_inverse=True)
    memory = np.exp(-np.diff(epochs, prepend=-np.inf) / timescale)
    walk = sigma * np.sqrt(1 - memory**2) * rng.standard_normal(len(epochs))
    for step in range(1, len(epochs)):
        walk[step] += memory[step] * walk[step - 1]
    return walk[index]


def whiten(
    photometry: Photometry, series: NDArray, sigma: NDArray, timescale: NDArray
) -> tuple[NDArray, NDArray]:
    """Decorrelate series (batch, rows) of time-sorted photometry, given σ and τ (batch,).

    Returns series of unit variance, and ln det of the covariance (batch,).
    """
    errors = photometry.delta_mag_err
    if not sigma.any():
        return series / errors, np.full(len(series), 2 * np.log(errors).sum())
    return _kalman(photometry.time, errors, series.copy(), sigma.copy(), timescale.copy())


@compiled
def _kalman(
    time: NDArray, errors: NDArray, series: NDArray, sigma: NDArray, timescale: NDArray
) -> tuple[NDArray, NDArray]:
    log_det = np.zeros(len(series))
    for item in range(len(series)):
        level, variance = 0.0, sigma[item] ** 2
        for row in range(len(time)):
            memory = np.exp((time[max(row - 1, 0)] - time[row]) / timescale[item])
            level *= memory
            variance = memory**2 * variance + (1 - memory**2) * sigma[item] ** 2
            surprise, spread = series[item, row] - level, variance + errors[row] ** 2
            series[item, row] = surprise / np.sqrt(spread)
            log_det[item] += np.log(spread)
            level += variance / spread * surprise
            variance *= errors[row] ** 2 / spread
    return series, log_det
