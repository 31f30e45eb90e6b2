"""Which cells of the image plane to split, keep or drop.

The image is integrated with Gauss points in rectangular cells. The functions here bound the light
in a cell and estimate its quadrature error without evaluating a node, so no micro-image can be
missed. Both the torch path and the CPU kernel run them.
"""

import math
from typing import NamedTuple

from iifit.physics.disk import coldness, planck
from iifit.physics.lens import Scene, length, to_disk
from iifit.physics.ops import Real, exp, log, maximum, minimum, sqrt, where

ROOT_SPLIT = 4  # the search starts from this many cells a side
MAX_CELLS = 1 << 18
DIM = 0.8  # of the macro-only flux
GOOD_ENOUGH = 0.8  # a shortfall above this is not worth a second pass
FRINGE = 1.4  # fringes count extra, since the errors that they cause add up in phase
DROP = 0.3  # cells whose bound is below this share of the tolerance are left out
RESOLVED = 50.0  # flux times band area, past which the tolerance tightens; 7 in the paper's plan
BRANCH_ERROR = 0.015  # relative error of a cell that touches the disk's centre or a lens


class Gauge(NamedTuple):
    """Scales against which the cells of one configuration are judged."""

    offset: Real  # hc/λkT at the centre of the disk
    flux: Real  # rough macro-only flux, times exp(offset)
    most: Real  # largest and smallest number of disk radii per source-plane µas
    least: Real
    half_x: Real  # half-widths (µas) of a box that holds all the light
    half_y: Real


def make_gauge(scene: Scene, lenses: Real, tolerance: float) -> Gauge:
    offset = coldness(scene.core * 0.0, scene.core, scene.slope)
    mean, spread = 0.5 * (scene.sxx + scene.syy), length(0.5 * (scene.sxx - scene.syy), scene.sxy)
    most, least = mean + spread, mean - spread
    determinant = abs(scene.axx * scene.ayy - scene.axy * scene.axy)

    disk_flux = offset * 0.0
    for excess, weight in ((0.416, 1.078), (2.294, 2.762), (6.290, 5.601)):  # Gauss-Laguerre
        x = offset + excess
        outer = exp(log(x) / scene.slope)
        disk_flux = disk_flux + weight * (outer - scene.core) * outer / x * planck(x, offset)
    flux = 2.0 * math.pi * disk_flux / (scene.slope * most * least * determinant)

    fade = offset + 4.0 / scene.slope - math.log(0.01 * tolerance)
    edge = (exp(log(fade) / scene.slope) - scene.core) / least
    total, far_x, far_y = offset * 0.0, offset * 0.0, offset * 0.0
    for first in range(0, len(lenses), 3):
        present = lenses[first] > 0.0
        total = total + lenses[first]
        far_x = maximum(far_x, abs(lenses[first + 1]) * present)
        far_y = maximum(far_y, abs(lenses[first + 2]) * present)
    half_x = far_x + margin(length(scene.ayy, scene.axy) / determinant, edge, total)
    half_y = far_y + margin(length(scene.axx, scene.axy) / determinant, edge, total)
    return Gauge(offset, flux, most, least, half_x, half_y)


def margin(stretch: Real, edge: Real, einstein2: Real) -> Real:
    """Distance t beyond every lens at which the light ends: t = stretch (edge + einstein2 / t)."""
    half = 0.5 * stretch * edge
    return half + sqrt(half * half + stretch * einstein2)


def first_allowance(gauge: Gauge, rule: Real, band: tuple[float, float]) -> Real:
    """Flux error allowed in one cell on the first pass.

    Long baselines cut the faint outskirts into many small cells, and those dropped add up.
    """
    resolution = gauge.flux * (band[0] * band[1])
    return rule.tolerance * gauge.flux * maximum(minimum(RESOLVED / resolution, 1.0), 0.4)


def shortfall(flux: Real, count: Real, gauge: Gauge, rule: Real) -> Real:
    """Below 1, the factor by which a second pass must tighten the tolerance.

    An image that came out dim has larger relative errors, and one of many cells has more of them.
    """
    brightness = flux / (DIM * gauge.flux)
    crowding = minimum(6.0 * rule.order**3 / maximum(count, 1.0), 1.0)
    return maximum(brightness * crowding * sqrt(minimum(brightness, 1.0) * crowding), 1e-4)


def judge_cells(
    scene: Scene,
    lenses: Real,
    gauge: Gauge,
    rule: Real,
    allowed: Real,
    band: tuple[Real, Real],
    cell: tuple[Real, Real, Real, Real],
) -> tuple[Real, Real, Real]:
    """Whether to keep each cell, and whether to halve it in x and in y.

    Args:
        allowed: flux error allowed in one cell.
        band: largest spatial frequency in x and in y (rad/µas).
        cell: centre x, y and half-widths (µas).
    """
    nearest, span_x, span_y, gap = bound_cells(scene, lenses, gauge, cell)
    half_x, half_y = cell[2], cell[3]
    # Softened, because a disk without a core is infinitely bright at one point.
    radius = nearest + minimum(0.1 * (span_x + span_y), 0.05)
    x = coldness(radius, scene.core, scene.slope)
    light = 4.0 * half_x * half_y * planck(x, gauge.offset)
    steepness = scene.slope * x / (radius + scene.core)

    rate_x = length(span_x * steepness, half_x * (FRINGE * band[0]))
    rate_y = length(span_y * steepness, half_y * (FRINGE * band[1]))
    # The disk's centre is a cone, which fades as cells shrink, or without a core a spike.
    spike = 1.0 / (radius + scene.core)
    cusp = minimum((span_x + span_y + nearest) * (steepness + spike), 1.0) * (1.0 + spike)
    error_x = gauss_error(rate_x, cusp, nearest / span_x, gap / half_x, rule)
    error_y = gauss_error(rate_y, cusp, nearest / span_y, gap / half_y, rule)
    bad_x, bad_y = light * error_x > allowed, light * error_y > allowed
    # A side waits while the other is much longer: halving that one may settle both.
    split_x = bad_x & ~(bad_y & (rate_y > 2.0 * rate_x))
    split_y = bad_y & ~(bad_x & (rate_x > 2.0 * rate_y))
    return light > DROP * allowed, split_x, split_y


def gauss_error(rate: Real, cusp: Real, to_centre: Real, to_lens: Real, rule: Real) -> Real:
    """Relative error along one side of a cell.

    The integrand changes by `rate` e-folds or radians in a half-width, and is singular at the
    disk's centre (with strength `cusp`) and at a lens, each so many half-widths away.
    """
    smooth = minimum(rate / rule.reach, 1.0)
    to_centre, to_lens = minimum(to_centre, 100.0), minimum(to_lens, 100.0)
    centre = 1.0 / (to_centre + sqrt(1.0 + to_centre * to_centre))
    lens = 1.0 / (1.0 + to_lens * (1.0 + 0.5 * minimum(to_lens, 1.0)))
    power = 1
    while power < 2 * rule.order:
        smooth = maximum(smooth * smooth, 1e-17)  # float32 denormals are slow
        centre, lens = maximum(centre * centre, 1e-17), maximum(lens * lens, 1e-17)
        power *= 2
    return smooth + BRANCH_ERROR * (cusp * centre + lens)


def bound_cells(
    scene: Scene, lenses: Real, gauge: Gauge, cell: tuple[Real, Real, Real, Real]
) -> tuple[Real, Real, Real, Real]:
    """How a cell lies on the disk, and how close it comes to a lens.

    Returns a lower bound on the disk radius in the cell, the disk radii that it spans along half
    of each side, and its distance (µas) from the nearest lens.
    """
    x, y, half_x, half_y = cell
    zero, diagonal = x * 0.0, length(half_x, half_y)
    beta_x, beta_y = x * scene.axx + y * scene.axy, x * scene.axy + y * scene.ayy
    macro = length(beta_x, beta_y)
    macro_span = half_x * length(scene.axx, scene.axy) + half_y * length(scene.axy, scene.ayy)
    plus, cross, bend, closest = zero, zero, zero, zero + 1e6
    strongest, its_least, others = zero, zero, zero
    for first in range(0, len(lenses), 3):
        einstein2, dx, dy = lenses[first], x - lenses[first + 1], y - lenses[first + 2]
        gap = length(maximum(abs(dx) - half_x, 0.0), maximum(abs(dy) - half_y, 0.0))
        gap = gap + 1e-6 * diagonal
        inverse2 = 1.0 / (dx * dx + dy * dy + 1e-6 * diagonal * diagonal)
        pull = einstein2 * inverse2
        beta_x, beta_y = beta_x - pull * dx, beta_y - pull * dy
        plus = plus + pull * inverse2 * (dx * dx - dy * dy)
        cross = cross + 2.0 * pull * inverse2 * dx * dy
        bend = bend + pull / gap  # the deflection is linear to within bend * diagonal²
        greatest = einstein2 / gap
        closest = where(greatest > 0.0, minimum(closest, gap), closest)
        its_least = where(greatest > strongest, einstein2 / (length(dx, dy) + diagonal), its_least)
        strongest, others = maximum(strongest, greatest), others + minimum(strongest, greatest)

    shear = scene.axy + cross
    centre_x, centre_y = to_disk(scene, beta_x, beta_y)
    xx, xy = to_disk(scene, (scene.axx + plus) * half_x, shear * half_x)
    yx, yy = to_disk(scene, shear * half_y, (scene.ayy - plus) * half_y)
    centre = length(centre_x, centre_y)
    inward = (abs(centre_x * xx + centre_y * xy) + abs(centre_x * yx + centre_y * yy)) / centre
    curve = minimum(gauge.most * bend * diagonal, 1e8)
    if_linear = centre - inward - curve * diagonal
    if_lens_rules = its_least - others - macro - macro_span
    if_macro_rules = macro - macro_span - strongest - others
    nearest = maximum(if_linear, gauge.least * maximum(if_lens_rules, if_macro_rules))
    span_x, span_y = length(xx, xy) + curve * half_x, length(yx, yy) + curve * half_y
    return maximum(nearest, 0.0), span_x, span_y, closest
