"""Folding the ± twins onto each other without cutting a mode in two."""

import numpy as np
from numpy.typing import NDArray

from iifit.model.priors import Priors
from iifit.sampling.weights import resample

CANDIDATES = 400


def choose_fold(priors: Priors, x: NDArray, weights: NDArray) -> NDArray:
    """The normal (n,) of the emptiest plane through the origin, for each reflection at once."""
    planes = (_emptiest_plane(signs, priors.is_even, x, weights) for signs in priors.twin_groups)
    return sum(planes, np.zeros(x.shape[1]))


def _emptiest_plane(signs: NDArray, even: bool, x: NDArray, weights: NDArray) -> NDArray:
    normal = np.zeros(x.shape[1])
    rng = np.random.default_rng(0)  # the same draws must always fold the same way
    odd = x[resample(weights, 2000, rng)][:, signs < 0]
    values, vectors = np.linalg.eigh(odd.T @ odd / len(odd))
    whitener = vectors / np.sqrt(np.maximum(values, 1e-12 * values.max() + 1e-300))
    # Random directions, and those of some draws, since a narrow mode is best cut square on.
    units = np.vstack([rng.standard_normal((CANDIDATES, odd.shape[1])), np.eye(odd.shape[1])])
    directions = np.vstack(
        [units @ whitener.T, odd[:100] @ vectors / (values + values.mean()) @ vectors.T]
    )
    heights = odd @ directions.T
    heights /= np.sqrt((heights**2).mean(0)) + 1e-300
    best = directions[np.exp(-0.5 * (heights / 0.3) ** 2).mean(0).argmin()]
    # Keep the likelier twin, or with even priors the one whose leading coordinate is positive.
    centre = (odd * np.sign(odd @ best)[:, None]).mean(0)
    lean = centre[np.abs(centre).argmax()] if even else np.sign(odd @ best).mean()
    normal[signs < 0] = best / np.linalg.norm(best) * (-1 if lean < 0 else 1)
    return normal


def fold(priors: Priors, x: NDArray, normal: NDArray) -> NDArray:
    """Replace each point (batch, n) behind the plane by its twin, if the priors allow the twin."""
    for signs in priors.twin_groups:
        twins = x * signs
        height = x[:, signs < 0] @ normal[signs < 0]
        flip = (height < 0) & (priors.is_even | np.isfinite(priors.log_density(twins)))
        x = np.where(flip[:, None], twins, x)
    return x
