"""Choosing a torch device, and telling what kind of tensor a call was given."""

import sys
from collections.abc import Callable
from typing import TypeVar

import torch

from iifit.errors import InputError

Function = TypeVar("Function", bound=Callable)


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


def is_readable(tensor: torch.Tensor) -> bool:
    """Whether it has values, on whichever device, on which the next step may depend."""
    is_ordinary = type(tensor) in (torch.Tensor, torch.nn.Parameter) and not tensor.is_meta
    return not is_traced() and not is_transformed() and is_ordinary


def is_transformed() -> bool:
    """Whether a transform of torch.func is at work."""
    if hasattr(torch._C, "_are_functorch_transforms_active"):
        return torch._C._are_functorch_transforms_active()
    try:
        torch.zeros(()).requires_grad_()  # which every transform refuses
    except RuntimeError:
        return True
    return False


def is_traced() -> bool:
    """Whether torch is recording operations, as it does to compile or to linearise."""
    if torch.compiler.is_compiling():
        return True
    try:
        return torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.PROXY) is not None
    except AttributeError:
        tracer = sys.modules.get("torch.fx.experimental.proxy_tensor")  # it is slow to import
        return tracer is not None and tracer.get_proxy_mode() is not None


def constant_when_compiled(function: Function) -> Function:
    """As `torch.compiler.assume_constant_result`, which would import the whole compiler.

    A torch that ignored this mark would only split its graph here.
    """
    vars(function)["_dynamo_marked_constant"] = True
    return function


def working_type(single: bool, device: torch.device) -> torch.dtype:
    """float32 where that is enough, unless the user's TF32 or autocast would round it further."""
    if single and not _is_float32_rounded(device):
        return torch.float32
    if device.type == "mps":
        cause = "autocast is on, so the model" if single else "the precise model"
        raise InputError(f"{cause} needs float64, which mps lacks; use cpu")
    return torch.float64


@constant_when_compiled
def _is_float32_rounded(device: torch.device) -> bool:
    if device.type in ("cpu", "cuda", "mps") and torch.is_autocast_enabled(device.type):
        return True
    try:
        return device.type != "mps" and torch.get_float32_matmul_precision() != "highest"
    except RuntimeError:  # it was set for one backend, as torch 2.9 allows
        return True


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
