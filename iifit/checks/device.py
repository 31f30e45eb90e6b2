"""The torch path on one device: its accuracy, its speed, and the work that it does."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch.utils.flop_counter import FlopCounterMode

from iifit.forward.devices import resolve_device
from iifit.forward.model import ForwardModel
from iifit.observing.coverage import uniform_uv
from iifit.targets.system import System

VIS2_LIMIT = 2e-3
MAG_LIMIT = 3e-3


def random_parameters(
    count: int,
    lenses: int = 1,
    sizes: tuple[float, float] = (0.02, 0.08),
    masses: tuple[float, float] = (0.03, 3.0),
    reach: float = 25.0,
    closest: float = 0.0,
) -> NDArray:
    """Log-uniform sizes and masses; separations crowd inwards, where images are hardest."""
    rng = np.random.default_rng(0)
    shape = (count, lenses)
    radius = closest + reach * rng.random(shape) ** 2
    angle = rng.uniform(0, 2 * np.pi, shape)
    mass = np.exp(rng.uniform(np.log(masses[0]), np.log(masses[1]), shape))
    stars = np.stack([mass, radius * np.cos(angle), radius * np.sin(angle)], -1).reshape(count, -1)
    return np.column_stack([np.exp(rng.uniform(np.log(sizes[0]), np.log(sizes[1]), count)), stars])


def best_time(work: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def count_work(model: ForwardModel, batch: int) -> dict[str, float]:
    """The operations of one call, and each image's bytes read and written and matrix flops."""
    from torch.utils._python_dispatch import TorchDispatchMode  # torch has no public counter

    totals = {"operations": 0, "bytes": 0}

    class Counter(TorchDispatchMode):
        def __torch_dispatch__(
            self, function: Any, _: Any, arguments: tuple = (), options: dict | None = None
        ) -> Any:
            found = function(*arguments, **options or {})
            groups = [
                own if isinstance(own, list | tuple) else [own] for own in (*arguments, found)
            ]
            tensors = [t for group in groups for t in group if isinstance(t, torch.Tensor)]
            totals["operations"] += 1
            totals["bytes"] += (
                0 if function.is_view else sum(t.numel() * t.element_size() for t in tensors)
            )
            return found

    params = torch.empty(batch, 4, device="meta")
    model(params)  # its constants are made once
    with Counter():
        model(params)
    with FlopCounterMode(display=False) as flops:
        model(params)
    return {
        "operations a call": totals["operations"],
        "bytes an image": totals["bytes"] / batch,
        "matrix flops an image": flops.get_total_flops() / batch,
    }


def measure_device(name: str, batch: int) -> dict[str, Any]:
    """For one star and 1000 uv points, with the fixed shapes that an accelerator uses."""
    device = resolve_device(name)
    system = System()
    params = torch.tensor(random_parameters(batch), dtype=torch.float32)
    model, exact = (
        ForwardModel(system, uniform_uv(system), accuracy=rule) for rule in ("fast", "precise")
    )
    sent = params.to(device)

    def forward() -> list[torch.Tensor]:
        return [
            part.cpu() for part in model._by_torch(sent, fixed=True)
        ]  # reading back waits for the device

    def backward() -> torch.Tensor:
        free = sent[:16].clone().requires_grad_()
        return torch.autograd.grad(model._by_torch(free, fixed=True).vis2.nan_to_num().sum(), free)[
            0
        ].cpu()

    found = forward()
    free = params[:16].double().requires_grad_()
    errors = [
        float((ours - theirs).abs().nan_to_num().max())
        for ours, theirs in zip(found, exact(params.double()), strict=True)
    ]
    (slopes,) = torch.autograd.grad(exact(free).vis2.sum(), free)
    seconds = best_time(forward, 3) / batch
    kernel = best_time(lambda: model(params), 5) / batch
    return {
        "device": str(device),
        "worst error in vis2": errors[0],
        "worst error in delta_mag": errors[1],
        "worst gradient error, of the largest": float(
            ((backward() - slopes).abs().nan_to_num().amax(0) / slopes.abs().amax(0)).max()
        ),
        "images too intricate, which are NaN": int(found[1].isnan().sum()),
        "accurate": errors[0] < VIS2_LIMIT and errors[1] < MAG_LIMIT and not found[1].isnan().all(),
        "µs an image": 1e6 * seconds,
        "µs an image, CPU kernel": 1e6 * kernel,
        "speed over the CPU kernel's": kernel / seconds,
    } | count_work(model, batch)
