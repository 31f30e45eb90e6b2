"""Choosing a torch device, and telling what kind of tensor a call was given."""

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
    no_cuda = chosen.type == "cuda" and not torch.cuda.is_available()
    if no_cuda or (chosen.type == "mps" and not torch.backends.mps.is_available()):
        raise InputError(f"device '{device}' is not available to this PyTorch; use cpu or auto")
    return chosen


def is_host(tensor: torch.Tensor) -> bool:
    """Whether a tensor's values lie in host memory, perhaps behind a torch.func transform."""
    return tensor.device.type == "cpu" and type(tensor) in (torch.Tensor, torch.nn.Parameter)


def is_plain(tensor: torch.Tensor) -> bool:
    """Whether its values can be read at once: it is on the host, and not inside a transform."""
    try:
        return is_host(tensor) and tensor.detach().numpy() is not None
    except RuntimeError:
        return False


def is_transformed() -> bool:
    """Whether a transform of torch.func is at work."""
    return torch._C._are_functorch_transforms_active()


def is_traced() -> bool:
    """Whether torch is recording operations, as it does to compile or to linearise."""
    if torch.compiler.is_compiling():
        return True
    return torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.PROXY) is not None


def is_linearising(tensor: torch.Tensor) -> bool:
    """Whether a tangent is being traced, which torch cannot do for a product with a constant."""
    if torch.compiler.is_compiling() or is_transformed() or not is_traced():
        return False
    return torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None


def needs_gradient(tensor: torch.Tensor) -> bool:
    """Within a transform that cannot be told, so it is assumed."""
    if is_transformed() or (tensor.requires_grad and torch.is_grad_enabled()):
        return True
    return torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None
