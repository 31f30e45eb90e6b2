"""Where some work runs. Nothing here imports torch unless there may be another device to use."""

import ctypes
import os
import sys
from collections.abc import Sequence
from importlib.util import find_spec
from typing import TYPE_CHECKING

from numpy.typing import NDArray

from iifit.errors import InputError, warn_input
from iifit.render.renderer import Renderer
from iifit.render.rules import Rule
from iifit.render.served import SERVED, ServedRenderer
from iifit.targets.system import System

if TYPE_CHECKING:
    import torch

INTERPRETER = "interpreter"  # Triton's, which runs the fused kernels slowly on the CPU
FEW_AT_A_TIME = "which asks for a few images at a time"


def _has_nvidia_driver() -> bool:
    try:
        return bool(ctypes.CDLL("libcuda.so.1"))
    except OSError:
        return False


def accelerator(device: str) -> "torch.device | None":
    """None for the CPU. "auto" is an NVIDIA card if the fused kernels were quicker on it."""
    if device in ("cpu", INTERPRETER) or (device == "auto" and not _has_nvidia_driver()):
        return None
    from iifit.render.fused.trial import outcome_on
    from iifit.render.torch.devices import resolve_device

    chosen = resolve_device(device)
    if chosen.type == "cpu" or (device == "auto" and outcome_on(chosen).speed <= 1):
        return None
    return chosen


def fused_device(device: str) -> "torch.device | None":
    """Where the fused kernels run; None if this is no NVIDIA card, or they failed their trial."""
    if device == INTERPRETER:
        return _interpreter()
    if (chosen := accelerator(device)) is None or chosen.type != "cuda":
        return None
    from iifit.render.fused.trial import outcome_on

    return None if outcome_on(chosen).fault else chosen


def _interpreter() -> "torch.device":
    import torch

    if find_spec("triton") is None:
        raise InputError("the interpreter needs Triton; on Linux, run `pip install triton`")
    if "triton" in sys.modules and os.environ.get("TRITON_INTERPRET") != "1":
        raise InputError("the interpreter needs TRITON_INTERPRET=1 before Triton is imported")
    os.environ["TRITON_INTERPRET"] = "1"
    return torch.device("cpu")


def renderer_for(
    system: System, exposures: Sequence[tuple[float, NDArray]], rule: Rule, device: str
) -> Renderer:
    """The fused kernels where they can serve, and else the CPU kernel."""
    if device.startswith(SERVED):
        return ServedRenderer(system, exposures, rule, device.removeprefix(SERVED))
    if not rule.single:
        warn_of_idle_device(device, "precise images")
    elif (card := fused_device(device)) is not None:
        from iifit.render.fused.renderer import FusedRenderer

        return FusedRenderer(system, exposures, rule, card)
    elif not device.startswith("cuda"):  # whose trial has said why
        warn_of_idle_device(device, "the drawing of images, which needs an NVIDIA card")
    return Renderer(system, exposures, rule)


def warn_of_idle_device(device: str, work: str) -> None:
    if device == INTERPRETER or (device != "auto" and accelerator(device) is not None):
        warn_input(f"device = '{device}' has no effect on {work}; the CPU's kernel does that work")
