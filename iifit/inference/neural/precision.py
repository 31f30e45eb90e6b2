"""Keeping a network's numbers independent of the user's torch settings."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch


@contextmanager
def own_torch_state(seed: int = 0) -> Iterator[None]:
    """float32, gradients and a seeded stream within the block, and the user's own again after."""
    default = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    try:
        with torch.random.fork_rng(devices=[]), torch.enable_grad():
            torch.manual_seed(seed)
            yield
    finally:
        torch.set_default_dtype(default)
