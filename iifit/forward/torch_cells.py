"""The adaptive cells of a batch of configurations, in torch, with fixed shapes on any device.

The bounds and error estimates are the kernel's. To keep the operations few and large, points are
complex numbers, stars lie along an axis, and a round splits each side into as many as six.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from iifit.forward.rules import BRANCH_ERROR, DROP, FRINGE, RESOLVED, Rule, margin
from iifit.physics import radial
from iifit.physics.disk import planck

ROOT_SPLIT = 16
MOST_PARTS = 6
UNRESOLVED = 2000.0  # tolerances of light in one cell that the last round may leave undecided


class Lensing(NamedTuple):
    """A batch of configurations in the shear frame, each (batch, 1) unless it says otherwise.

    A symmetric matrix is held as a real `a` and a complex `b`, which take z to a z + b conj(z).
    """

    trace: Tensor  # the macro Jacobian
    shear: Tensor
    scale: Tensor  # from source-plane µas to radii of the face-on source
    tilt: Tensor
    core: Tensor
    slope: Tensor
    offset: Tensor  # brightness is computed times exp(offset)
    einstein2: Tensor  # (batch, 1, stars)
    stars: Tensor  # (batch, 1, stars), complex


class Cells(NamedTuple):
    centre: Tensor  # (batch, cells), complex
    half: Tensor  # (batch, cells, 2)
    used: Tensor  # (batch, cells)
    whole: Tensor  # (batch, 1): whether they meet the tolerance


def constant(like: Tensor, values: ArrayLike) -> Tensor:
    return torch.tensor(np.asarray(values).tolist(), dtype=like.dtype, device=like.device)


def apply(a: Tensor, b: Tensor, z: Tensor) -> Tensor:
    return torch.addcmul(a * z, b, z.conj())


class CellSearch:
    """Holds the constants of the search on one device."""

    def __init__(self, rule: Rule, band: Tensor, area: float, table: Tensor, rounds: int) -> None:
        self.rule = rule
        self.table = table
        self.rounds = rounds
        self.area = area
        self.fringe = FRINGE * band
        line = constant(band, [(2 * i + 1) / ROOT_SPLIT - 1 for i in range(ROOT_SPLIT)])
        self.roots = torch.cartesian_prod(line, line)
        self.excess = constant(band, [0.416, 2.294, 6.290])  # Gauss-Laguerre
        self.weights = constant(band, [1.078, 2.762, 5.601])
        self.sides = torch.complex(constant(band, [1.0, 0.0]), constant(band, [0.0, 1.0]))

    def __call__(self, lens: Lensing, gradient: bool, slots: int, on_host: bool) -> Cells:
        """On the host there are as many cells as needed; on a device, always `slots`."""
        rule = self.rule.for_gradients() if gradient else self.rule
        tolerance = rule.tolerance
        tilt = lens.tilt.abs()
        most = lens.scale + tilt
        least = lens.scale - tilt
        determinant = (lens.trace.square() - lens.shear.abs().square()).abs()
        flux, edge = self._source(lens, tolerance)
        flux = flux / (most * least * determinant)
        share = tolerance * (RESOLVED / self.area / flux).clamp(0.4, 1.0)

        columns = apply(lens.trace, lens.shear, self.sides)
        reach = margin(columns.abs().flip(-1) / determinant, edge / least, lens.einstein2.sum(-1))
        outermost = torch.view_as_real(lens.stars * (lens.einstein2 > 0)).abs().amax(2)
        box = reach[:, None] + outermost
        centre = torch.view_as_complex(box * self.roots)
        half = (box / ROOT_SPLIT).expand(-1, ROOT_SPLIT**2, -1)
        used = torch.ones_like(centre, dtype=torch.bool)
        whole = used[:, :1]
        norms = columns.abs()[:, None]
        rounds = 40 if on_host else self.rounds + 2 * gradient
        for round_number in range(rounds):
            light, rate, cusp, tide = self._measure(lens, centre, half, norms, most, least)
            light = light * used
            # The bounds close in on the flux from above, so a dim image tightens its tolerance.
            load = light / (share * torch.minimum(flux, 0.4 * light.sum(-1, keepdim=True)))
            if rule.leverage:
                load = load * (1 + rule.leverage * tide.abs().clamp(max=300))
            wide = load[..., None]
            # Split n ways, a cell's error falls as n^-(2 order + 1), or as n^-3 at a cusp.
            root = 1 / (2 * self.rule.order + 1)
            smooth = wide**root * (rate / self.rule.reach) ** (1 - root)
            needed = torch.minimum(torch.maximum(smooth, (wide * cusp) ** (1 / 3)), wide.sqrt())
            longest = needed.amax(-1, keepdim=True)
            most_parts = 3 if on_host else MOST_PARTS  # small steps overshoot less
            parts = (needed / longest.clamp(min=most_parts) * (most_parts - 1e-3)).long() + 1
            keep = load > (DROP if on_host else DROP / 4)  # large steps leave more cells to drop
            if round_number == rounds - 1:
                undecided = (load > UNRESOLVED) & (longest[..., 0] > 2 * MOST_PARTS)
                whole = whole & ~undecided.any(-1, keepdim=True)
            children = keep * parts.prod(-1)
            ends = children.cumsum(-1)
            count = ends[:, -1:]
            size = min(max(int(count.max()), 1), 1 << 18) if on_host else slots
            settled = on_host and int(children.max()) <= 1
            whole = whole & (count <= size)
            centre, half, used = _split(centre, half, parts, ends - children, ends, count, size)
            if settled:
                break
        return Cells(centre, half, used, whole)

    def _source(self, lens: Lensing, tolerance: float) -> tuple[Tensor, Tensor]:
        """The unlensed flux and the radius at which it ends, in units of the source's radius."""
        if len(self.table):
            return self.table[radial.FLUX], self.table[radial.EDGE]
        x = lens.offset + self.excess
        outer = x ** (1 / lens.slope)
        light = self.weights * (outer - lens.core) * outer / x * planck(x, lens.offset)
        fade = lens.offset + 4 / lens.slope - math.log(0.01 * tolerance)
        flux = 2 * math.pi * light.sum(-1, keepdim=True) / lens.slope
        return flux, fade ** (1 / lens.slope) - lens.core

    def _measure(
        self,
        lens: Lensing,
        centre: Tensor,
        half: Tensor,
        norms: Tensor,
        most: Tensor,
        least: Tensor,
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Each cell's bound on light, e-folds and cusp's error along each side, and shear."""
        reach = half.norm(dim=-1, keepdim=True)
        offset = (centre[..., None] - lens.stars).add(reach, alpha=1e-4)
        gap = (torch.view_as_real(offset).abs() - half[:, :, None]).clamp(min=0).norm(dim=-1)
        distance = offset.abs()
        greatest = lens.einstein2 / gap.add(reach, alpha=1e-6)
        inverse2 = distance**-2
        pull = lens.einstein2 * inverse2 * offset
        macro = apply(lens.trace, lens.shear, centre)
        shear = lens.shear + (pull * inverse2 * offset).sum(-1)
        sides = apply(lens.trace[..., None], shear[..., None], half * self.sides)
        middle = apply(lens.scale, lens.tilt, macro - pull.sum(-1))
        sides = apply(lens.scale[..., None], lens.tilt[..., None], sides)
        diagonal = reach[..., 0]
        radius = middle.abs() + 1e-20
        curve = (most * diagonal * (greatest * inverse2).sum(-1)).clamp(max=1e8)
        inward = (sides * middle.conj()[..., None]).real.abs().sum(-1) / radius
        # The strongest star may rule the cell, or else the macro lens may.
        strongest, which = greatest.max(-1, keepdim=True)
        its_least = (lens.einstein2 / (distance + reach)).gather(-1, which)
        others = greatest.scatter(-1, which, 0).sum(-1)
        miss = macro.abs()[..., None]
        ruled = (
            torch.maximum(its_least - miss, miss - strongest)[..., 0]
            - others
            - (half * norms).sum(-1)
        )
        nearest = torch.maximum(
            (radius - inward).addcmul(curve, diagonal, value=-1), least * ruled
        ).clamp(min=0)
        spans = torch.addcmul(sides.abs(), curve[..., None], half)
        span = spans.sum(-1)
        if len(self.table):
            peak, steepness = radial.worst_between(self.table, nearest, radius + span)
            cusp = ((span + nearest) * steepness).clamp(max=1) * (2 * self.table[radial.CONE])
        else:
            soft = (nearest + lens.core).add(span.clamp(max=0.5), alpha=0.1)
            x = soft**lens.slope
            spike = soft.reciprocal()
            peak = (lens.offset - x).clamp(min=-40).exp() / -(-x).expm1()
            steepness = lens.slope * x * spike
            cusp = ((span + nearest) * (steepness + spike)).clamp(max=1) * (1 + spike)
        rate = torch.hypot(spans * steepness[..., None], half * self.fringe)
        closeness = (
            (-2 * self.rule.order * (nearest[..., None] / spans).asinh()).clamp(min=-40).exp()
        )
        return 4 * half.prod(-1) * peak, rate, (BRANCH_ERROR * cusp)[..., None] * closeness, shear


def _split(
    centre: Tensor,
    half: Tensor,
    parts: Tensor,
    starts: Tensor,
    ends: Tensor,
    count: Tensor,
    size: int,
) -> tuple[Tensor, Tensor, Tensor]:
    slots = torch.arange(size, device=ends.device).repeat(len(ends), 1)
    parent = torch.searchsorted(ends, slots, right=True).clamp(max=ends.shape[-1] - 1)
    child = (slots - starts.gather(1, parent))[..., None]
    pair = parent[..., None].expand(-1, -1, 2)
    parts = parts.gather(1, pair)
    place = torch.cat([child, child // parts[..., :1]], -1) % parts
    half = half.gather(1, pair) / parts
    shift = torch.view_as_complex(half * (1 - parts).add(place, alpha=2))
    return centre.gather(1, parent) + shift, half, slots < count
