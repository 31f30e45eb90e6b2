"""Evidences of many datasets on one sampling, as matrix products with a bank of prior draws."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iifit.data.dataset import Dataset
from iifit.model.likelihood import Likelihood
from iifit.model.parameters import record_of
from iifit.model.priors import Priors

CHUNK = 2048  # draws at once
FAINTEST = -40  # ln of a weight; float32 denormals are slow


class BankEstimate(NamedTuple):
    """One entry per dataset. Logarithms leave out a constant that depends only on the data."""

    ln_evidence: NDArray
    ess: NDArray
    best: NDArray  # (datasets, n): the draw of highest likelihood


def bank_applies(priors: Priors, design: Dataset) -> bool:
    """One epoch, and a likelihood that is a plain χ²."""
    declared = {*priors.names, *priors.fixed, *priors.linear}
    return not design.is_campaign and all(record_of(name).role != "nuisance" for name in declared)


def bank_estimate(
    priors: Priors, datasets: Sequence[Dataset], size: int, rng: np.random.Generator
) -> BankEstimate:
    """Average the likelihood over `size` prior draws, which are rendered once for all datasets."""
    likelihood = Likelihood(datasets[0], priors)
    vis = likelihood.dataset.visibilities
    phot = likelihood.dataset.photometry
    errors = np.concatenate([vis.vis2_err, phot.delta_mag_err]).astype(np.float32)
    ordered = (dataset.sorted() for dataset in datasets)
    data = np.array(
        [np.concatenate([d.visibilities.vis2, d.photometry.delta_mag]) for d in ordered]
    )
    data = (data / errors).astype(np.float32)
    count = len(data)
    top = np.full(count, -np.inf)
    total = np.zeros(count)
    total2 = np.zeros(count)
    best = np.zeros((count, len(priors.names)))
    for start in range(0, size, CHUNK):
        x = priors.sample(min(CHUNK, size - start), rng)
        model = likelihood.evaluate(x).model
        bank = np.hstack([model.vis2, model.delta_mag], dtype=np.float32) / errors
        log_likelihood = data @ bank.T - 0.5 * (bank**2).sum(1)
        peak = log_likelihood.max(1)
        best[peak > top] = x[log_likelihood.argmax(1)[peak > top]]
        previous = top
        top = np.maximum(top, peak)
        weights = np.exp(np.maximum(log_likelihood - top[:, None].astype(np.float32), FAINTEST))
        total = total * np.exp(previous - top) + weights.sum(1)
        total2 = total2 * np.exp(2 * (previous - top)) + (weights**2).sum(1)
    return BankEstimate(top + np.log(total / size), total**2 / total2, best)
