"""The neural posterior: a network that embeds one kind of data, and a flow conditioned on it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import version
from typing import NamedTuple

import torch
import zuko
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.functional import silu

from iifit.inference.neural.compression import SEGMENT_SIZE
from iifit.inference.neural.curve_bins import BinnedCurves

# The sizes at a width of 1, which trains within 15 minutes on two cores. Stored weights need them.
LEADING = 24  # components that bypass the encoder of segments
TRENDS = 3  # a mean, a slope and a curvature in time
SEGMENT_WIDTH = 128
SEGMENT_CODE = 32
WIDTH = 256
BLOCKS = 3
CONTEXT = 96
SIZE_MULTIPLE = 16  # which matrix products are quickest for
FLOW = {"transforms": 2, "hidden_features": (96, 96), "bins": 8, "activation": nn.SiLU}
MAX_LOG_SCALE = 5  # keeps an early step from collapsing the flow
# Where the processor has it, half precision in the encoder halves the time of a training step.
HAS_BFLOAT16 = getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)()


class _Conditioning(NamedTuple):
    """The flow's context, and a shift and ln scale that leave it a shape of order 1."""

    context: Tensor
    shift: Tensor
    log_scale: Tensor


class Estimator(nn.Module):
    """The density of standardised quantities (batch, size). A subclass encodes one kind of data."""

    def __init__(self, width: float) -> None:
        """`width` is a factor on the sizes of the hidden layers."""
        super().__init__()
        self.width = width

    def sized(self, standard: int) -> int:
        """The size of a layer that has `standard` units at a width of 1."""
        return SIZE_MULTIPLE * round(standard * self.width / SIZE_MULTIPLE)

    def encode(self, data: Tensor) -> Tensor:
        """(batch, sized(WIDTH))."""
        raise NotImplementedError

    def add_flow(self, size: int) -> None:
        """A subclass calls this once it has made its own layers."""
        state = self.sized(WIDTH)
        self.blocks = nn.ModuleList(
            nn.Sequential(
                nn.LayerNorm(state), nn.Linear(state, state), nn.SiLU(), nn.Linear(state, state)
            )
            for _ in range(BLOCKS)
        )
        self.context = nn.Linear(state, CONTEXT)
        self.centre = nn.Linear(state, 2 * size)
        nn.init.zeros_(self.centre.weight)
        self.flow = zuko.flows.NSF(size, CONTEXT, **FLOW)

    def _condition(self, data: Tensor) -> _Conditioning:
        state = self.encode(data)
        with self._half_precision(data):
            for block in self.blocks:
                state = state + block(state)
        shift, log_scale = self.centre(state).chunk(2, -1)
        log_scale = MAX_LOG_SCALE * torch.tanh(log_scale / MAX_LOG_SCALE)
        return _Conditioning(self.context(silu(state)), shift, log_scale)

    def _half_precision(self, data: Tensor) -> torch.autocast:
        is_quicker = self.training and HAS_BFLOAT16 and data.device.type == "cpu"
        return torch.autocast("cpu", torch.bfloat16, enabled=is_quicker)

    def log_density(self, values: Tensor, data: Tensor) -> Tensor:
        context, shift, log_scale = self._condition(data)
        return self.flow(context).log_prob((values - shift) / log_scale.exp()) - log_scale.sum(-1)

    @torch.no_grad()
    def sample(self, data: Tensor, count: int, generator: torch.Generator) -> Tensor:
        """(batch, count, size)."""
        self.eval()
        context, shift, log_scale = self._condition(data)
        normal = torch.randn(count, *shift.shape, generator=generator)
        return (shift + log_scale.exp() * self.flow(context).transform.inv(normal)).transpose(0, 1)


class VisibilityEstimator(Estimator):
    """For compressed data (batch, segments + 1, n).

    One small network reads each segment beside the campaign's mean. A larger one takes their
    codes, and the leading components' trends in time, which hold the size and the shear.
    """

    scale: Tensor
    trends: Tensor

    def __init__(self, segments: int, size: int, width: float) -> None:
        super().__init__(width)
        powers = torch.linspace(-1, 1, segments)[:, None] ** torch.arange(min(TRENDS, segments))
        self.register_buffer("trends", torch.linalg.qr(powers)[0].T.contiguous())
        self.register_buffer("scale", torch.ones(segments + 1, SEGMENT_SIZE))
        hidden = self.sized(SEGMENT_WIDTH)
        code = self.sized(SEGMENT_CODE)
        self.own = nn.Linear(SEGMENT_SIZE, hidden)
        self.mean = nn.Linear(SEGMENT_SIZE * len(self.trends), hidden)
        self.code = nn.Linear(hidden, code)
        gathered = segments * code + hidden + (len(self.trends) + 1) * LEADING
        self.gather = nn.Linear(gathered, self.sized(WIDTH))
        self.add_flow(size)

    def encode(self, data: Tensor) -> Tensor:
        data = data / self.scale
        trends = self.trends @ data[:, :-1]
        leading = torch.cat([trends / len(self.scale) ** 0.5, data[:, -1:]], 1)[..., :LEADING]
        with self._half_precision(data):
            hidden = silu(self.own(data[:, :-1]) + self.mean(trends.flatten(1))[:, None])
            codes = [self.code(hidden).flatten(1), hidden.mean(1), leading.flatten(1)]
            return self.gather(torch.cat(codes, 1)).float()


def weights_of(module: nn.Module) -> dict[str, NDArray]:
    return {name: tensor.cpu().numpy() for name, tensor in module.state_dict().items()}


def load_weights(module: nn.Module, weights: Mapping[str, NDArray]) -> None:
    module.load_state_dict({name: torch.from_numpy(array) for name, array in weights.items()})


def zuko_series() -> str:
    """zuko's version without the last number. Weights mean the same only within one series."""
    return ".".join(version("zuko").split(".")[:2])


@contextmanager
def own_torch_state(seed: int = 0) -> Iterator[None]:
    """float32, gradients and a seeded stream within the block, and the user's own again after."""
    default = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    try:
        with torch.random.fork_rng(devices=[]), torch.enable_grad():
            torch.default_generator.manual_seed(seed)  # and not those of the GPUs
            yield
    finally:
        torch.set_default_dtype(default)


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

    def __init__(self, curves: BinnedCurves, size: int, width: float) -> None:
        super().__init__(width)
        self.bins = len(curves.times)
        matrices = [curves.to_differences, curves.to_common]
        to_curves = torch.cat([torch.from_numpy(matrix) for matrix in matrices], 1).float()
        self.register_buffer("to_curves", to_curves, persistent=False)
        self.register_buffer(
            "to_levels", torch.from_numpy(curves.to_levels).float(), persistent=False
        )
        self.register_buffer("centre_levels", torch.zeros(curves.series_count))

        channels = self.sized(CHANNELS)
        inputs = [VIEWS * (curves.series_count + 1), *(channels for _ in STRIDES[1:])]
        self.place = nn.Parameter(torch.zeros(inputs[0], self.bins))
        self.convolutions = nn.ModuleList(
            nn.Conv1d(count, channels, 3, stride, padding=1)
            for count, stride in zip(inputs, STRIDES, strict=True)
        )
        length = self.bins
        for stride in STRIDES:
            length = -(-length // stride)
        gathered = channels * (len(STRIDES) + length) + curves.series_count
        self.gather = nn.Linear(gathered, self.sized(WIDTH))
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
