"""Choosing a torch device, and telling when a tensor's values can be read for free."""

import torch

from iifit.errors import InputError


def resolve_device(device: str | torch.device) -> torch.device:
    """`auto` is CUDA where there is one, else the CPU."""
    if device == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        chosen = torch.device(device)
    except RuntimeError:
        raise InputError(f"unknown device '{device}'; choose auto, cpu, cuda or mps") from None
    return chosen


def require_available(device: torch.device) -> None:
    no_cuda = device.type == "cuda" and not torch.cuda.is_available()
    if no_cuda or (device.type == "mps" and not torch.backends.mps.is_available()):
        raise InputError(f"device '{device}' is not available to this PyTorch; use cpu or auto")


def is_plain(tensor: torch.Tensor) -> bool:
    """Whether a tensor is ordinary host memory: not fake, and not inside a torch.func transform."""
    if tensor.device.type != "cpu" or type(tensor) not in (torch.Tensor, torch.nn.Parameter):
        return False
    try:
        tensor.detach().numpy()
    except RuntimeError:
        return False
    return True


def needs_gradient(tensor: torch.Tensor) -> bool:
    backward = tensor.requires_grad and torch.is_grad_enabled()
    return backward or torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None


def peek(tensor: torch.Tensor) -> float | None:
    """The value of a one-element tensor, or None if reading it would stall a device or fail."""
    if tensor.device.type != "cpu" or type(tensor) is not torch.Tensor:
        return None
    try:
        return float(tensor)
    except RuntimeError:  # under vmap
        return None
