"""A trial network that keeps every visibility, and reads the autocorrelation of each epoch.

A second image makes a peak in the autocorrelation, at its separation from the main one.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from iifit.data.dataset import Dataset
from iifit.inference.neural import compression, flow, visibilities
from iifit.inference.neural.compression import Compression
from iifit.model.field_model import FieldModel

COMPONENTS = 256  # more than an epoch has points, so none is lost
SMOOTH = 6  # leading components, which hold the main image and are taken out of each fringe
# Lags are measured by the rms phase that they give the uv points, in radians.
LAG_STEP = 0.8
LONGEST_LAG = 12.0
SHORTEST_LAG = 1.5
PEAK_CODE = 32


def lag_grid(uv: NDArray) -> NDArray:
    """Separations (n, 2) in µas over a half plane, as fine as uv points (points, 2) resolve."""
    steps = np.arange(-LONGEST_LAG, LONGEST_LAG, LAG_STEP) + LAG_STEP / 2
    grid = np.stack(np.meshgrid(steps, steps[steps > 0]), -1).reshape(-1, 2)
    length = np.hypot(*grid.T)
    grid = grid[(length > SHORTEST_LAG) & (length < LONGEST_LAG)]
    return grid @ np.linalg.inv(np.linalg.cholesky(uv.T @ uv / len(uv)))


def fringe_filters(dataset: Dataset, learnt: Compression) -> NDArray:
    """Unit vectors (components, lags). Every epoch must have the first one's uv points."""
    rows = learnt.segments[0]
    uv = dataset.visibilities.uv[rows]
    envelope = np.sqrt(learnt.mean[rows].clip(0) / dataset.visibilities.vis2_err[rows])
    filters = learnt.basis[rows].T @ (envelope[:, None] * np.cos(uv @ lag_grid(uv).T))
    filters[:SMOOTH] = 0
    return filters / np.linalg.norm(filters, axis=0)


class AutocorrelationEstimator(flow.VisibilityEstimator):
    """It adds a code of each epoch's peak: its likely lag, and its significance."""

    filters: Tensor

    def __init__(self, segments: int, size: int, filters: NDArray) -> None:
        super().__init__(segments, size)
        self.register_buffer("filters", torch.from_numpy(filters).float())
        self.lags = nn.Parameter(torch.randn(filters.shape[1], PEAK_CODE - 1))
        self.peak = nn.Sequential(nn.Linear(PEAK_CODE, 2 * PEAK_CODE), nn.SiLU())
        self.peaks = nn.Linear(segments * 2 * PEAK_CODE, flow.WIDTH)

    def encode(self, data: Tensor) -> Tensor:
        log_odds = 0.5 * (data[:, :-1] @ self.filters).relu() ** 2
        significance = log_odds.amax(-1, keepdim=True).log1p()
        codes = torch.cat([log_odds.softmax(-1) @ self.lags, significance], -1)
        return super().encode(data) + self.peaks(self.peak(codes).flatten(1))


def trial_estimator(
    encoder: visibilities.VisibilityEncoder,
    model: FieldModel,
    size: int,
    data: NDArray | None = None,
) -> flow.Estimator:
    learnt = encoder.compression
    filters = fringe_filters(model.dataset, learnt)
    estimator = AutocorrelationEstimator(len(learnt.segments) - 1, size, filters)
    if data is not None:
        estimator.scale[:] = torch.from_numpy(learnt.spread_of(data))
    return estimator


@contextmanager
def reading_autocorrelation() -> Iterator[None]:
    """Within the block, and in this process, every network of visibilities is the trial one."""
    with (
        patch.object(compression, "SEGMENT_SIZE", COMPONENTS),
        patch.object(flow, "SEGMENT_SIZE", COMPONENTS),
        patch.object(visibilities.VisibilityEncoder, "estimator", trial_estimator),
    ):
        yield
