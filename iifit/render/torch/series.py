"""The pull of distant stars across a cell, as a Taylor series; see docs/methods.md#the-torch-path.

With places as complex numbers, the conjugate of the pull is Σ θ_E² / (z - star). Real and
imaginary parts are separate tensors, which every device and compiler takes.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from iifit.render.torch.images import Stars, working_set

NEAREST = 3  # stars that are summed exactly
TERMS = 8
LEAST_GAP = 0.2  # of a cell's half-diagonal, between its corners and a star of the series


class Distant(NamedTuple):
    """One series about each of n centres.

    Attributes:
        centre: (2, n), in µas.
        terms: (TERMS, 2, n), the real and imaginary parts of each power's coefficient.
        bend, shear: bounds (n,) on the pull's second and first derivatives.
        remainder: times a distance from the centre to the power TERMS, a bound on the error there.
    """

    centre: Tensor
    terms: Tensor
    bend: Tensor
    shear: Tensor
    remainder: Tensor

    def of(self, index: Tensor) -> "Distant":
        return Distant(*(part.index_select(-1, index) for part in self))

    def pull(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """At places (..., n), in µas."""
        real, imag = _polynomial(self.terms, x - self.centre[0], y - self.centre[1])
        return real, -imag

    def shear_at(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """Σ θ_E² (dx² - dy²) / d⁴ and Σ θ_E² dx dy / d⁴."""
        power = torch.arange(1, TERMS, device=x.device)[:, None, None]
        real, imag = _polynomial(self.terms[1:] * power, x - self.centre[0], y - self.centre[1])
        return -real, 0.5 * imag

    def error(self, centre: Tensor, half: Tensor) -> Tensor:
        """The most (n,) that the pull is off within cells, in µas."""
        return self.remainder * torch.hypot(*(centre - self.centre).abs() + half) ** TERMS


class Deflectors(NamedTuple):
    """The stars as groups of cells see them. With no series, each group is a whole image."""

    near: Stars
    distant: Distant | None = None


def expand(stars: Stars, image: Tensor, centre: Tensor, half: Tensor) -> tuple[Deflectors, Tensor]:
    """A group for each cell, and which cells (slots,) have too many stars close by for a series."""
    step = max(1, working_set(centre) // len(stars.x))
    cells = zip(image.split(step), centre.split(step, 1), half.split(step, 1), strict=True)
    near, distant, is_crowded = zip(*(_expand(stars, *some) for some in cells), strict=True)
    found = Deflectors(
        Stars(*(torch.cat(parts, -1) for parts in zip(*near, strict=True))),
        Distant(*(torch.cat(parts, -1) for parts in zip(*distant, strict=True))),
    )
    return found, torch.cat(is_crowded)


def _expand(
    stars: Stars, image: Tensor, centre: Tensor, half: Tensor
) -> tuple[Stars, Distant, Tensor]:
    own = Stars(*(column.index_select(1, image) for column in stars))
    dx = centre[0] - own.x
    dy = centre[1] - own.y
    distance = torch.hypot(dx, dy)
    # A quiet star's own image lies within its disc, which only the exact sum leaves out.
    gap = torch.where(own.einstein2 > 0, distance - own.disc2.sqrt(), torch.inf)
    gaps, nearest = gap.topk(NEAREST + 1, dim=0, largest=False)
    near = Stars(*(column.gather(0, nearest[:-1]) for column in own))
    mass = own.einstein2.scatter(0, nearest[:-1], 0.0)
    diagonal = torch.hypot(*half)
    is_crowded = gaps[-1] < (1 + LEAST_GAP) * diagonal

    distance = torch.maximum(distance, (1 + LEAST_GAP) * diagonal)
    inverse2 = distance**-2
    ratio_real = -dx * inverse2  # -1 / (centre - star), by which each term exceeds the last
    ratio_imag = dy * inverse2
    real = -mass * ratio_real
    imag = -mass * ratio_imag
    terms = [torch.stack([real.sum(0), imag.sum(0)])]
    for _ in range(1, TERMS):
        next_real = torch.addcmul(real * ratio_real, imag, ratio_imag, value=-1)
        imag = torch.addcmul(real * ratio_imag, imag, ratio_real)
        real = next_real
        terms.append(torch.stack([real.sum(0), imag.sum(0)]))

    closest = distance - diagonal
    most_pull = mass / closest
    most_shear = most_pull / closest
    distant = Distant(
        centre=centre,
        terms=torch.stack(terms),
        bend=(most_shear / closest).sum(0),
        shear=most_shear.sum(0),
        remainder=(most_pull / distance**TERMS).sum(0),
    )
    return near, distant, is_crowded


def _polynomial(terms: Tensor, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """By Horner's rule, at x + iy."""
    real, imag = terms[-1]
    for term in reversed(terms[:-1].unbind()):
        next_real = torch.addcmul(torch.addcmul(term[0], real, x), imag, y, value=-1)
        imag = torch.addcmul(torch.addcmul(term[1], real, y), imag, x)
        real = next_real
    return real, imag
