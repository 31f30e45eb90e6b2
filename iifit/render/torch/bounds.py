"""How much light each cell can hold, and how fast that changes; see docs/methods.md#the-kernel."""

from typing import NamedTuple

import torch
from torch import Tensor

from iifit.physics import radial
from iifit.physics.lens import Scene
from iifit.render.kernel.cells import NEAR
from iifit.render.torch.images import SourceScales, Stars, sheet_position, total
from iifit.render.torch.series import Deflectors, Distant

LEAST_GAP = 1e-3  # of a half-diagonal, so that a star inside a cell leaves the sums their digits
FAINTEST = -40.0  # ln of a brightness; float32 denormals are slow


class Cells(NamedTuple):
    """A pool. Places and half-widths are (2, slots) in µas, and the rest are (slots,).

    Attributes:
        group: which of the `Deflectors` the cell sees.
    """

    centre: Tensor
    half: Tensor
    image: Tensor
    used: Tensor
    group: Tensor


class CellBounds(NamedTuple):
    """In radii of the disk; see the kernel's. `spans` is (2, slots), and `shear` is the stars'."""

    nearest: Tensor
    centre: Tensor
    spans: Tensor
    shear: tuple[Tensor, Tensor]


class CellLight(NamedTuple):
    """A cell's greatest brightness, its e-folds per disk radius, and the source's sharpness."""

    peak: Tensor
    steepness: Tensor
    cusp: Tensor


class _StarSums(NamedTuple):
    pull_x: Tensor  # at the cell's centre
    pull_y: Tensor
    plus: Tensor
    cross: Tensor
    bend: Tensor  # the pull is linear to within this times the half-diagonal squared
    near_x: Tensor  # the part of the pull from near stars
    near_y: Tensor
    near_most: Tensor  # the most that those can pull anywhere in the cell
    far_shear: Tensor  # a bound on how fast the others' pull changes
    quiet_pull: Tensor  # of near stars that count as discs
    quiet_mass: Tensor


def bound(
    scene: Scene, source: SourceScales, stars: Deflectors, cells: Cells, has_edge: bool
) -> CellBounds:
    """The scene and the source are each cell's own."""
    half_x, half_y = cells.half
    diagonal = torch.hypot(half_x, half_y)
    parts = stars.near.parts(per_star=len(diagonal))
    sums, ruling = _over_stars(next(parts), cells, diagonal)
    for part in parts:
        more, other = _over_stars(part, cells, diagonal)
        sums = _StarSums(*map(torch.add, sums, more))
        ruling = torch.maximum(ruling, other)
    slack = torch.minimum(sums.quiet_pull, 2 * sums.quiet_mass.sqrt())
    if stars.distant is not None:
        distant = stars.distant.of(cells.group)
        sums = _with_distant(sums, distant, cells)
        slack = slack + distant.error(cells.centre, cells.half)
    if has_edge:  # the Jacobian jumps by 2κ* there
        from_middle = torch.hypot(cells.centre[0] - scene.edge_x, cells.centre[1] - scene.edge_y)
        is_outside = from_middle + diagonal > scene.edge_radius
        slack = slack + 2 * is_outside * scene.outer_kappa * diagonal
    beta_x, beta_y = sheet_position(scene, cells.centre[0], cells.centre[1], has_edge)
    beta_x = beta_x - sums.pull_x
    beta_y = beta_y - sums.pull_y

    # A first bound: the near stars' pull is too great or too small to cancel the rest.
    rest = torch.hypot(beta_x + sums.near_x, beta_y + sums.near_y)
    unsure = torch.addcmul(sums.near_most + slack, sums.far_shear, diagonal)
    unsure = torch.addcmul(unsure, half_x, torch.hypot(scene.axx, scene.axy))
    unsure = torch.addcmul(unsure, half_y, torch.hypot(scene.axy, scene.ayy))
    by_size = source.least_stretch * (torch.maximum(ruling - rest, rest) - unsure)

    # A second: the linear map of the cell onto the disk, less its curvature.
    skew = torch.add(scene.axy, sums.cross, alpha=2)
    centre_x, centre_y = to_disk(scene, beta_x, beta_y)
    sides_x = torch.stack([scene.axx + sums.plus, skew]) * cells.half
    sides_y = torch.stack([skew, scene.ayy - sums.plus]) * cells.half
    sides_x, sides_y = to_disk(scene, sides_x, sides_y)
    centre = torch.hypot(centre_x, centre_y) + 1e-20
    inward = torch.addcmul(centre_x * sides_x, centre_y, sides_y).abs().sum(0) / centre
    curve = source.most_stretch * torch.addcmul(slack / diagonal, sums.bend, diagonal)
    nearest = torch.addcmul(centre - inward, curve, diagonal, value=-1)
    spans = torch.addcmul(torch.hypot(sides_x, sides_y), curve, cells.half)
    return CellBounds(
        torch.maximum(nearest, by_size).relu(), centre, spans, (sums.plus, sums.cross)
    )


def to_disk(scene: Scene, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """`physics.lens.to_disk`, in fewer operations."""
    return torch.addcmul(x * scene.sxx, y, scene.sxy), torch.addcmul(x * scene.sxy, y, scene.syy)


def _over_stars(stars: Stars, cells: Cells, diagonal: Tensor) -> tuple[_StarSums, Tensor]:
    """With the most that any near star's least and greatest pull add up to."""
    whole, star_x, star_y, disc2 = (column.index_select(1, cells.group) for column in stars)
    dx = cells.centre[0] - star_x
    dy = cells.centre[1] - star_y
    least_gap = LEAST_GAP * diagonal
    distance = torch.hypot(dx, dy) + LEAST_GAP * least_gap
    outside_x = (dx.abs() - cells.half[0]).relu()
    outside_y = (dy.abs() - cells.half[1]).relu()
    gap = torch.maximum(torch.hypot(outside_x, outside_y), least_gap)
    distance2 = distance * distance
    is_near = torch.add((NEAR * diagonal) ** 2, disc2, alpha=2) > distance2
    quiet = whole * (is_near & (disc2 > 0))
    mass = whole - quiet

    pull = mass / distance2
    pull_x = pull * dx
    pull_y = pull * dy
    greatest = mass / gap
    near_most = greatest * is_near
    ruling = torch.addcdiv(near_most, mass, distance + diagonal) * is_near
    terms = _StarSums(
        pull_x=pull_x,
        pull_y=pull_y,
        plus=torch.addcmul(pull_x * dx, pull_y, dy, value=-1) / distance2,
        cross=pull_x * dy / distance2,
        bend=greatest / distance2,
        near_x=pull_x * is_near,
        near_y=pull_y * is_near,
        near_most=near_most,
        far_shear=(greatest - near_most) / distance,
        quiet_pull=quiet / torch.maximum(gap, disc2.sqrt()),
        quiet_mass=quiet,
    )
    return _StarSums(*map(total, terms)), ruling.amax(0)


def _with_distant(sums: _StarSums, distant: Distant, cells: Cells) -> _StarSums:
    pull_x, pull_y = distant.pull(*cells.centre)
    plus, cross = distant.shear_at(*cells.centre)
    return sums._replace(
        pull_x=sums.pull_x + pull_x,
        pull_y=sums.pull_y + pull_y,
        plus=sums.plus + plus,
        cross=sums.cross + cross,
        bend=sums.bend + distant.bend,
        far_shear=sums.far_shear + distant.shear,
    )


def light_in(bounds: CellBounds, scene: Scene, source: SourceScales, table: Tensor) -> CellLight:
    nearest = bounds.nearest
    span = bounds.spans.sum(0)
    if len(table):
        farthest = bounds.centre + span
        # NaN would be an index out of range, which ends a process's use of a GPU.
        peak, steepness = radial.worst_between(table, nearest.nan_to_num(), farthest.nan_to_num())
        cusp = ((span + nearest) * steepness).clamp(max=1) * (2 * table[radial.CONE])
        return CellLight(peak, steepness, cusp)
    # A coreless disk is infinitely bright at 0.
    radius = torch.add(nearest + scene.core, span.clamp(max=0.5), alpha=0.1)
    exponent = (scene.slope * radius.log()).exp()
    spike = radius.reciprocal()
    peak = (source.offset - exponent).clamp(min=FAINTEST).exp() / -(-exponent).expm1()
    steepness = scene.slope * exponent * spike
    cusp = ((span + nearest) * (steepness + spike)).clamp(max=1) * (1 + spike)
    return CellLight(peak, steepness, cusp)
