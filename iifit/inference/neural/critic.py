"""A classifier that tells whether the visibilities have the right scale.

A wrong calibration moves data along the same patterns that the source's size does, so the posterior
would give a sharp wrong size. A split image lowers vis2 as well, but then it makes fringes.
"""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, silu
from tqdm import trange

from iifit.inference.neural.compression import Compression
from iifit.progress import pulse

WIDTH = 64
STEPS = (300, 6000)  # the least and the most
SIMULATIONS_PER_STEP = 2
BATCH = 256
LEARNING_RATE = 1e-2
# The wrong scales that it learns from. Most are near the least that it must notice.
TOO_LOW = (0.65, 0.0)
TOO_HIGH = (1.35, 3.0)
CROWDING = 3


class Critic(nn.Module):
    """ln of the odds that vis2 is scaled, from compressed data (batch, segments + 1, n)."""

    scale: Tensor

    def __init__(self, segments: int, components: int) -> None:
        super().__init__()
        self.register_buffer("scale", torch.ones(segments + 1, components))
        self.place = nn.Parameter(torch.zeros(segments + 1, WIDTH))
        self.read = nn.Linear(components, WIDTH)
        self.code = nn.Linear(WIDTH, WIDTH)
        self.judge = nn.Sequential(nn.Linear(2 * WIDTH, WIDTH), nn.SiLU(), nn.Linear(WIDTH, 1))

    def forward(self, data: Tensor) -> Tensor:
        codes = silu(self.code(silu(self.read(data / self.scale) + self.place)))
        return self.judge(torch.cat([codes[:, :-1].mean(1), codes[:, -1]], 1))[:, 0]


def train_critic(data: NDArray, compression: Compression, progress: bool = False) -> Critic:
    """On noise-free compressed simulations, or their leading components, in `own_torch_state`."""
    components = data.shape[2]
    active = torch.from_numpy(compression.active[:, :components])
    no_signal = torch.from_numpy(
        compression(np.zeros((1, len(compression.mean))))[0, :, :components]
    )
    inputs = torch.from_numpy(data)
    critic = Critic(data.shape[1] - 1, components)
    critic.scale[:] = torch.from_numpy(compression.spread_of(data))
    optimiser = torch.optim.AdamW(critic.parameters(), LEARNING_RATE)
    steps = int(np.clip(len(data) // SIMULATIONS_PER_STEP, *STEPS))
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, LEARNING_RATE, total_steps=steps)
    for _ in trange(steps, desc="learning to check the scale", disable=not progress, leave=False):
        batch = inputs[torch.randint(len(inputs), (BATCH,))].float()
        factor = _draw_factors()
        batch[:, :-1] = no_signal[:-1] + factor[:, None, None] * (batch[:, :-1] - no_signal[:-1])
        batch += active * torch.randn_like(batch)
        loss = binary_cross_entropy_with_logits(critic(batch), (factor != 1).float())
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
        pulse()
    return critic


def _draw_factors() -> Tensor:
    """Half are right, a quarter too low, and a quarter too high."""
    depth = torch.rand(2, BATCH // 4) ** CROWDING
    low = TOO_LOW[0] + depth[0] * (TOO_LOW[1] - TOO_LOW[0])
    high = TOO_HIGH[0] + depth[1] * (TOO_HIGH[1] - TOO_HIGH[0])
    return torch.cat([torch.ones(BATCH // 2), low, high])
