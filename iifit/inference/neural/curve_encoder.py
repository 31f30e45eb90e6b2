"""The part of the estimator that reads light curves."""

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from iifit.inference.neural.curve_bins import BinnedCurves
from iifit.inference.neural.flow import WIDTH, Estimator

CHANNELS = 48
STRIDES = (1, 1, 2, 2)  # of the convolutions, which then see from 3 to 11 bins at once
# In mag. A curve is read as it is, and on a scale that is linear up to about the noise.
LARGE_CHANGE = 0.5
SMALL_CHANGE = 0.03
VIEWS = 3  # those two, and its steps from bin to bin


class CurveEstimator(Estimator):
    """For entries (batch, entries) in mag.

    Caustics may be crossed at any time, so convolutions look for them, and are pooled over time.
    """

    to_curves: Tensor
    to_levels: Tensor
    centre_levels: Tensor

    def __init__(self, curves: BinnedCurves, size: int) -> None:
        super().__init__()
        self.bins = len(curves.times)
        matrices = [curves.to_differences, curves.to_common]
        to_curves = torch.cat([torch.from_numpy(matrix) for matrix in matrices], 1).float()
        self.register_buffer("to_curves", to_curves, persistent=False)
        self.register_buffer(
            "to_levels", torch.from_numpy(curves.to_levels).float(), persistent=False
        )
        self.register_buffer("centre_levels", torch.zeros(curves.series_count))

        widths = [VIEWS * (curves.series_count + 1), *(CHANNELS for _ in STRIDES[1:])]
        self.place = nn.Parameter(torch.zeros(widths[0], self.bins))
        self.convolutions = nn.ModuleList(
            nn.Conv1d(width, CHANNELS, 3, stride, padding=1)
            for width, stride in zip(widths, STRIDES, strict=True)
        )
        length = self.bins
        for stride in STRIDES:
            length = -(-length // stride)
        self.gather = nn.Linear(CHANNELS * (len(STRIDES) + length) + curves.series_count, WIDTH)
        self.add_flow(size)

    def encode(self, data: Tensor) -> Tensor:
        curves = (data @ self.to_curves).unflatten(1, (-1, self.bins))
        steps = curves.diff(prepend=curves[..., :1])
        views = [curves / LARGE_CHANGE, _softly(curves), _softly(steps)]
        hidden = torch.cat(views, 1) + self.place
        codes = [data @ self.to_levels - self.centre_levels]
        for convolution in self.convolutions:
            hidden = silu(convolution(hidden))
            codes.append(hidden.mean(-1))
        return self.gather(torch.cat([*codes, hidden.flatten(1)], 1))


def _softly(change: Tensor) -> Tensor:
    return change.sign() * (change.abs() / SMALL_CHANGE).log1p()
