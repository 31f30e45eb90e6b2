"""Weighted samples."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

BISECTIONS = 50  # find a power to rounding
LEVELS = {"q05": 0.05, "q16": 0.16, "q50": 0.5, "q84": 0.84, "q95": 0.95}  # that are reported


def normalised(log_weights: NDArray) -> NDArray:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_size(log_weights: NDArray) -> float:
    """Kish's effective sample size."""
    return float(1 / (normalised(log_weights) ** 2).sum())


def log_mean(log_weights: NDArray) -> tuple[float, float]:
    """ln of the mean of independent weights, and its standard error."""
    weights = np.exp(log_weights - log_weights.max())
    error = weights.std() / weights.mean() / np.sqrt(weights.size)
    return float(log_weights.max() + np.log(weights.mean())), float(error)


def quantiles(values: NDArray, weights: NDArray, levels: ArrayLike) -> NDArray:
    return np.quantile(values, np.asarray(levels), weights=weights, method="inverted_cdf")


def resample_in_order(weights: NDArray, count: int, rng: np.random.Generator) -> NDArray:
    """Rising indices of `count` equally weighted draws, by systematic resampling."""
    positions = (np.arange(count) + rng.random()) / count
    return np.searchsorted(np.cumsum(weights), positions).clip(max=len(weights) - 1)


def resample(weights: NDArray, count: int, rng: np.random.Generator) -> NDArray:
    """The same, shuffled."""
    return rng.permutation(resample_in_order(weights, count, rng))


def half_width(values: NDArray, weights: NDArray | None = None) -> float:
    """Half the central 68% interval: the standard deviation, for a Gaussian."""
    weights = np.ones(len(values)) if weights is None else weights
    return float(np.diff(quantiles(values, weights, [0.15866, 0.84134]))[0] / 2)


def largest_rise(log_likelihood: NDArray, most: float, wanted: float) -> float:
    """The power of the likelihood whose weights have the `wanted` ESS, or `most` if that does."""
    if effective_size(most * log_likelihood) >= wanted:
        return most
    low = 0.0
    high = most
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        if effective_size(middle * log_likelihood) >= wanted:
            low = middle
        else:
            high = middle
    return high


def summarise(values: NDArray, weights: NDArray) -> dict[str, float]:
    """The `LEVELS`, the mean and the standard deviation, for weights that sum to 1."""
    mean = float(weights @ values)
    levels = quantiles(values, weights, list(LEVELS.values())).tolist()
    spread = float(np.sqrt(weights @ (values - mean) ** 2))
    return dict(zip(LEVELS, levels, strict=True)) | {"mean": mean, "sd": spread}


def log_sum(values: NDArray) -> NDArray:
    """logsumexp over the last axis; scipy's costs more than a likelihood call."""
    top = values.max(-1)
    return top + np.log(np.exp(values - top[..., None]).sum(-1))
