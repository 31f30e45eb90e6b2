"""Where some work runs. Nothing here imports torch unless another device than the CPU is named."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from numpy.typing import NDArray

from iifit.errors import warn_input
from iifit.render.renderer import Renderer
from iifit.render.rules import Rule
from iifit.targets.system import System

if TYPE_CHECKING:
    import torch


def accelerator(device: str) -> "torch.device | None":
    """None for the CPU, which is also what "auto" means, since no GPU has been timed."""
    if device in ("cpu", "auto"):
        return None
    from iifit.render.torch.devices import resolve_device

    chosen = resolve_device(device)
    return None if chosen.type == "cpu" else chosen


def renderer_for(
    system: System, exposures: Sequence[tuple[float, NDArray]], rule: Rule, device: str
) -> Renderer:
    if (chosen := accelerator(device)) is None:
        return Renderer(system, exposures, rule)
    from iifit.render.torch.renderer import DeviceRenderer

    return DeviceRenderer(system, exposures, rule, chosen)


def warn_of_idle_device(device: str, sampler: str) -> None:
    if accelerator(device) is not None:
        warn_input(
            f"device = '{device}' has no effect on {sampler}, which asks for a few images at a "
            "time; the CPU's kernel returns those sooner"
        )
