"""The torch path on one device: its accuracy, its speed, and the work that it does."""

import platform
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch.utils.flop_counter import FlopCounterMode

from iifit import __version__
from iifit.model.field import Field, draw_stars
from iifit.model.masses import MassFunction
from iifit.observing.ideal_array import uniform_uv
from iifit.render.torch.devices import resolve_device
from iifit.render.torch.model import ForwardModel
from iifit.targets.system import System

VIS2_LIMIT = 2e-3
MAG_LIMIT = 3e-3
SLOPE_LIMIT = 0.05  # of each parameter's largest slope
GRADIENTS = 16  # images
FIELDS = 8
KAPPA_STAR = 0.04
FIELD_STARS = 150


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


def random_fields(count: int, stars: int = FIELD_STARS, kappa_star: float = KAPPA_STAR) -> NDArray:
    """Parameters of so many stars nearest to the default system's image."""
    rng = np.random.default_rng(0)
    system = System()
    field = Field()
    plenty = 2 * stars + 30  # so that a draw never falls short
    radius = system.einstein_radius(plenty * field.masses.mean() / kappa_star)
    rows = []
    for _ in range(count):
        drawn = draw_stars(MassFunction(field, {}), system, kappa_star, radius, rng)
        nearest = np.argsort(np.hypot(drawn[:, 1], drawn[:, 2]))[:stars]
        rows.append(np.append(system.theta_src, drawn[nearest, :3]))
    return np.array(rows)


def best_time(work: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


@dataclass
class Work:
    """How many operations torch ran, and the bytes that they read and wrote."""

    operations: int = 0
    bytes: int = 0


def count_operations(call: Callable[[], object]) -> Work:
    from torch.utils._python_dispatch import TorchDispatchMode  # torch has no public counter

    work = Work()

    class Counter(TorchDispatchMode):
        def __torch_dispatch__(
            self, function: Any, _: Any, arguments: tuple = (), options: dict | None = None
        ) -> Any:
            if "_efficientzerotensor" in str(function):  # has no memory, and would crash a product
                return torch.zeros(*arguments, **options or {})
            found = function(*arguments, **options or {})
            if not function.is_view:
                groups = [
                    own if isinstance(own, list | tuple) else [own] for own in (*arguments, found)
                ]
                tensors = [t for group in groups for t in group if isinstance(t, torch.Tensor)]
                work.operations += 1
                work.bytes += sum(t.numel() * t.element_size() for t in tensors)
            return found

    with Counter():
        call()
    return work


def count_work(model: ForwardModel, params: torch.Tensor) -> dict[str, float]:
    """The operations of one call, and each image's bytes read and written and matrix flops."""
    model._by_torch(params[:1])  # its constants are made once
    try:
        with FlopCounterMode(display=False) as flops:
            work = count_operations(lambda: model._by_torch(params))
    except ImportError:  # this torch keeps its counter elsewhere
        return {}
    return {
        "operations a call": work.operations,
        "bytes an image": work.bytes / len(params),
        "matrix flops an image": flops.get_total_flops() / len(params),
    }


class Errors(NamedTuple):
    """The worst of the torch path against the precise kernel, and the share that it drew."""

    vis2: float
    delta_mag: float
    drawn: float

    @staticmethod
    def of(
        system: System, params: NDArray, device: torch.device, max_cells: int | None = None
    ) -> "Errors":
        uv = uniform_uv(System())
        sent = torch.tensor(params, dtype=torch.float32, device=device)
        found = ForwardModel(system, uv, max_cells=max_cells)._by_torch(sent)
        exact = ForwardModel(system, uv, accuracy="precise")(params)
        vis2 = (found.vis2.cpu() - exact.vis2).abs().nan_to_num().max()
        delta_mag = (found.delta_mag.cpu() - exact.delta_mag).abs().nan_to_num().max()
        return Errors(
            float(vis2), float(delta_mag), float(found.delta_mag.isfinite().float().mean())
        )

    @property
    def are_small(self) -> bool:
        return self.vis2 < VIS2_LIMIT and self.delta_mag < MAG_LIMIT and self.drawn == 1


def slope_error(params: NDArray, device: torch.device) -> float:
    """The worst in the gradient of Σ vis2, over that parameter's largest. NaN if one is missing."""
    system = System()
    sent = torch.tensor(params, dtype=torch.float32, device=device, requires_grad=True)
    found = ForwardModel(system, uniform_uv(system))._by_torch(sent)
    (ours,) = torch.autograd.grad(found.vis2.sum(), sent)
    free = torch.tensor(params, requires_grad=True)
    exact = ForwardModel(system, uniform_uv(system), accuracy="precise")(free)
    (slopes,) = torch.autograd.grad(exact.vis2.sum(), free)
    return float(((ours.cpu() - slopes).abs().amax(0) / slopes.abs().amax(0)).max())


def measure_device(name: str, batch: int, compiled: bool = False) -> dict[str, Any]:
    """With 1000 uv points. The times are for one star."""
    device = resolve_device(name)
    system = System()
    params = random_parameters(batch)
    one_star = Errors.of(system, params, device)
    sheet = system.varied(kappa=system.kappa - KAPPA_STAR)
    fields = Errors.of(sheet, random_fields(min(FIELDS, batch)), device)
    slopes = slope_error(params[:GRADIENTS], device)

    model = ForwardModel(system, uniform_uv(system))
    on_host = torch.tensor(params, dtype=torch.float32)
    sent = on_host.to(device)
    render = torch.compile(model._by_torch, fullgraph=True) if compiled else model._by_torch
    seconds = best_time(lambda: render(sent).vis2.cpu(), 3) / batch  # reading back waits for it
    kernel = best_time(lambda: model(on_host), 5) / batch
    is_cuda = device.type == "cuda"
    return {
        "versions": f"iifit {__version__}, torch {torch.__version__}, {platform.system()}",
        "device": torch.cuda.get_device_name(device) if is_cuda else str(device),
        "batch": f"{batch}, compiled" if compiled else batch,
        "worst error in vis2": one_star.vis2,
        "worst error in delta_mag": one_star.delta_mag,
        "worst gradient error, of the largest": slopes,
        "worst error in vis2, of fields": fields.vis2,
        "share drawn, and not NaN": one_star.drawn,
        "share of fields drawn": fields.drawn,
        "accurate": one_star.are_small and fields.are_small and slopes < SLOPE_LIMIT,
        "µs an image": 1e6 * seconds,
        "µs an image, CPU kernel": 1e6 * kernel,
        "speed over the CPU kernel's": kernel / seconds,
    } | count_work(model, sent)
