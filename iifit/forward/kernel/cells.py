"""Which cells of the image plane to split, keep or drop, sixteen at a time.

The image is integrated with Gauss points in rectangular cells. The light in a cell is bounded, and
its quadrature error estimated, without evaluating a node, so that no micro-image is missed.
"""

import math

import numpy as np
from numpy.typing import NDArray

from iifit.forward.kernel.gauge import Gauge, disk_coldness
from iifit.forward.kernel.jit import called, inlined
from iifit.forward.kernel.sheet import edge_terms, reaches_outside, sheet_position
from iifit.forward.kernel.simd import LANES, bits, load, shuffler, store
from iifit.forward.kernel.stars import star_count
from iifit.forward.rules import BRANCH_ERROR, DROP, FRINGE, Rule, margin
from iifit.physics import radial
from iifit.physics.disk import planck
from iifit.physics.lens import Scene, length, to_disk
from iifit.physics.ops import Real, maximum, minimum, sqrt, where

ROOT_SPLIT = 4  # the search starts from this many cells a side
STACK = 4096  # cells waiting to be judged; each level of splitting leaves at most 48
Cell = tuple[Real, Real, Real, Real]  # centre x, y and half-widths (µas)
# What each of four children adds to its parent, in the parent's half-widths, by the sides halved.
CHILDREN = 0.5 * np.array(
    [
        [(x * in_x, y * in_y, -in_x, -in_y) for x, y in ((-1, -1), (1, 1), (-1, 1), (1, -1))]
        for in_y in (0, 1)
        for in_x in (0, 1)
    ]
).reshape(16, 4)
ASIDE, RECIPES = STACK, STACK + LANES  # rows after the stack: a batch of parents, and CHILDREN
_evens, _odds = shuffler(range(0, 2 * LANES, 2)), shuffler(range(1, 2 * LANES, 2))
_four_times, _halves_eight_times = shuffler([0, 1, 2, 3] * 4), shuffler([2, 3] * 8)


@inlined
def make_stack(like: NDArray) -> NDArray:
    """The workspace of `find_cells`."""
    stack = np.empty((RECIPES + len(CHILDREN), 4), like.dtype)
    stack[:256] = 1  # idle lanes read ahead, and garbage could be a slow denormal
    for row in range(len(CHILDREN)):
        for field in range(4):
            stack[RECIPES + row, field] = CHILDREN[row, field]
    return stack


@inlined
def root_cells(scene: Scene, gauge: Gauge, stars: NDArray) -> NDArray:
    """Cells (n, 4) that hold all the light, except the quiet stars' own images."""
    loud = far_x = far_y = quiet = radii = 0.0
    for star in range(star_count(stars)):
        if stars[3, star] > 0:
            quiet, radii = quiet + stars[0, star], radii + math.sqrt(stars[0, star])
        else:
            loud += stars[0, star]
            far_x, far_y = max(far_x, abs(stars[1, star])), max(far_y, abs(stars[2, star]))
    edge = gauge.edge + min(radii, 2.0 * math.sqrt(quiet))
    # The bound rests on the whole macro lens, since a field's own sheet may be singular.
    outer = scene.outer_kappa
    edge += math.hypot(scene.source_x - outer * scene.edge_x, scene.source_y - outer * scene.edge_y)
    edge += outer * scene.edge_radius
    xx = scene.axx - outer
    yy = scene.ayy - outer
    magnification = 1.0 / abs(xx * yy - scene.axy * scene.axy)
    half_x = far_x + margin(length(yy, scene.axy) * magnification, edge, loud)
    half_y = far_y + margin(length(xx, scene.axy) * magnification, edge, loud)
    roots = np.empty((ROOT_SPLIT**2, 4), stars.dtype)
    for index in range(len(roots)):
        i, j = divmod(index, ROOT_SPLIT)
        roots[index, 2], roots[index, 3] = half_x / ROOT_SPLIT, half_y / ROOT_SPLIT
        roots[index, 0] = (2 * i + 1 - ROOT_SPLIT) * roots[index, 2]
        roots[index, 1] = (2 * j + 1 - ROOT_SPLIT) * roots[index, 3]
    return roots


@called
def find_cells(
    scene: Scene,
    gauge: Gauge,
    table: NDArray,
    stars: NDArray,
    rule: Rule,
    allowed: float,
    band: tuple[float, float],
    roots: NDArray,
    finest: float,
    stack: NDArray,
    cells: NDArray,
) -> int:
    """Fill `cells` (n, 4) and return how many there are, or -1 if they do not fit.

    Args:
        allowed: flux error allowed in one cell.
        band: largest spatial frequency in x and in y (rad/µas).
        finest: cells whose half-widths are both below this (µas) are not split.
    """
    found, waiting, unread = 0, 0, len(roots)
    while waiting or unread:
        while unread and waiting < LANES:
            unread -= 1
            store(stack, 4 * waiting, load(roots, 4 * unread, 4))
            waiting += 1
        if found + LANES > len(cells) or waiting + 4 * LANES > STACK:
            return -1
        taken = min(waiting, LANES)
        waiting -= taken
        for at in range(0, 4 * LANES, LANES):  # children overwrite their parents
            store(stack, 4 * ASIDE + at, load(stack, 4 * waiting + at, LANES))
        batch = _sixteen_cells(stack, waiting)
        verdict = _judge(scene, gauge, table, stars, rule, allowed, band, batch)
        large = bits(maximum(batch[2], batch[3]) > finest)
        keep = bits(verdict[0])
        split_x, split_y = bits(verdict[1]) & large & keep, bits(verdict[2]) & large & keep
        whole = keep & ~(split_x | split_y)
        # Every candidate is written and the counters decide which stay: branches cost more.
        for lane in range(taken):
            in_x, in_y = split_x >> lane & 1, split_y >> lane & 1
            parent = load(stack, 4 * (ASIDE + lane), 4)
            store(cells, 4 * found, parent)
            recipe = load(stack, 4 * RECIPES + LANES * (in_x + 2 * in_y), LANES)
            change = _halves_eight_times(parent, parent) * recipe
            store(stack, 4 * waiting, _four_times(parent, parent) + change)
            found, waiting = found + (whole >> lane & 1), waiting + 2 * (in_x + in_y)
    return found


@inlined
def _sixteen_cells(cells: NDArray, first: int) -> Cell:
    one, two = load(cells, 4 * first, LANES), load(cells, 4 * first + LANES, LANES)
    three, four = load(cells, 4 * first + 32, LANES), load(cells, 4 * first + 48, LANES)
    in_x, in_y = (_evens(one, two), _evens(three, four)), (_odds(one, two), _odds(three, four))
    return (
        _evens(in_x[0], in_x[1]),
        _evens(in_y[0], in_y[1]),
        _odds(in_x[0], in_x[1]),
        _odds(in_y[0], in_y[1]),
    )


@inlined
def _judge(
    scene: Scene,
    gauge: Gauge,
    table: NDArray,
    stars: NDArray,
    rule: Rule,
    allowed: float,
    band: tuple[float, float],
    cell: Cell,
) -> tuple[Real, Real, Real]:
    """Whether to keep each cell, and whether to halve it in x and in y."""
    nearest, centre, span_x, span_y, gap, tide = _bound(scene, gauge, rule, stars, cell)
    half_x, half_y, span = cell[2], cell[3], span_x + span_y
    # The source's centre is a cone, which fades as cells shrink, or without a core a spike.
    if len(table):
        peak, steepness = radial.worst_between(table, nearest, centre + span)
        cusp = minimum((span + nearest) * steepness, 1.0) * (2.0 * table[radial.CONE])
    else:
        radius = nearest + minimum(0.1 * span, 0.05)  # a coreless disk is infinitely bright at 0
        x, spike = disk_coldness(scene, radius), 1.0 / (radius + scene.core)
        peak, steepness = planck(x, gauge.offset), scene.slope * x * spike
        cusp = minimum((span + nearest) * (steepness + spike), 1.0) * (1.0 + spike)
    light = 4.0 * half_x * half_y * peak * (1.0 + rule.leverage * minimum(tide, rule.max_shear))
    rate_x = length(span_x * steepness, half_x * (FRINGE * band[0]))
    rate_y = length(span_y * steepness, half_y * (FRINGE * band[1]))
    error_x = _gauss_error(rate_x, cusp, nearest / span_x, gap / half_x, rule)
    error_y = _gauss_error(rate_y, cusp, nearest / span_y, gap / half_y, rule)
    bad_x, bad_y = light * error_x > allowed, light * error_y > allowed
    # A side waits while the other is much longer: halving that one may settle both.
    split_x = bad_x & ~(bad_y & (rate_y > 2.0 * rate_x))
    split_y = bad_y & ~(bad_x & (rate_x > 2.0 * rate_y))
    return light > DROP * allowed, split_x, split_y


@inlined
def _gauss_error(rate: Real, cusp: Real, to_centre: Real, to_lens: Real, rule: Rule) -> Real:
    """Relative error along one side of a cell.

    The integrand changes by `rate` e-folds or radians in a half-width, and is singular at the
    disk's centre (with strength `cusp`) and at a lens, each so many half-widths away.
    """
    smooth = minimum(rate * (1.0 / rule.reach), 1.0)
    to_centre, to_lens = minimum(to_centre, 100.0), minimum(to_lens, 100.0)
    centre = sqrt(1.0 + to_centre * to_centre) - to_centre
    lens = 1.0 / (1.0 + to_lens * (1.0 + 0.5 * minimum(to_lens, 1.0)))
    power = 1
    while power < 2 * rule.order:
        smooth = maximum(smooth * smooth, 1e-17)  # float32 denormals are slow
        centre, lens = maximum(centre * centre, 1e-17), maximum(lens * lens, 1e-17)
        power *= 2
    return smooth + BRANCH_ERROR * (cusp * centre + lens)


@inlined
def _bound(
    scene: Scene, gauge: Gauge, rule: Rule, stars: NDArray, cell: Cell
) -> tuple[Real, Real, Real, Real, Real, Real]:
    """How a cell lies on the source, and how close it comes to a lens.

    Returns a lower bound on the source radius in the cell, that of its centre, the radii that it
    spans along half of each side, its distance (µas) from the nearest lens, and the
    stars' shear.
    """
    x, y, half_x, half_y = cell
    zero, diagonal2 = x * 0.0, half_x * half_x + half_y * half_y
    diagonal = sqrt(diagonal2)
    # The macro lens and the far stars are nearly linear across the cell.
    far_x, far_y = sheet_position(scene, x, y)
    plus, cross, pulls, tides, tightest = zero, zero, zero, zero, zero
    # Near stars that make images: their linear terms too, and the range of their deflections.
    near_x, near_y, near_plus, near_cross, near_bend = zero, zero, zero, zero, zero
    strongest, its_least, others, closest = zero, zero, zero, zero + 1e6
    quiet_sum, quiet_mass, any_near = zero, zero, False
    for star in range(star_count(stars)):
        einstein2, dx, dy = stars[0, star], x - stars[1, star], y - stars[2, star]
        distance2 = dx * dx + dy * dy
        near = 9.0 * diagonal2 + 2.0 * stars[3, star] > distance2
        inverse2 = 1.0 / (distance2 + 1e-6 * diagonal2)
        far_inverse2 = where(near, zero, inverse2)
        pull = far_inverse2 * einstein2
        tide = pull * inverse2
        far_x, far_y = far_x - pull * dx, far_y - pull * dy
        plus, cross = plus + tide * (dx * dx - dy * dy), cross + tide * dx * dy
        pulls, tides, tightest = pulls + pull, tides + tide, maximum(tightest, far_inverse2)
        if not bits(near):
            continue
        any_near, mass = True, where(near, zero + einstein2, zero)
        gap = length(maximum(abs(dx) - half_x, 0.0), maximum(abs(dy) - half_y, 0.0))
        gap = gap + 1e-6 * diagonal
        closest = where(near, minimum(closest, gap), closest)
        if stars[3, star] > 0:
            quiet_sum = quiet_sum + mass / maximum(gap, math.sqrt(stars[3, star]))
            quiet_mass = quiet_mass + mass
            continue
        pull, greatest = mass * inverse2, mass / gap
        near_x, near_y = near_x - pull * dx, near_y - pull * dy
        near_plus = near_plus + pull * inverse2 * (dx * dx - dy * dy)
        near_cross = near_cross + pull * inverse2 * dx * dy
        near_bend = near_bend + greatest * inverse2
        its_least = where(greatest > strongest, mass / (sqrt(distance2) + diagonal), its_least)
        strongest, others = maximum(strongest, greatest), others + minimum(strongest, greatest)

    # The deflection is linear to within bend * diagonal², and the quiet stars add up to `slack`.
    bend = sqrt(pulls * tides) / (1.0 - sqrt(diagonal2 * tightest))
    xx, xy, yy = plus + scene.axx, 2.0 * cross + scene.axy, scene.ayy - plus
    if reaches_outside(scene, x, y, diagonal):
        outer = edge_terms(scene, x, y, diagonal)
        xx = xx + outer.trace + outer.plus
        xy = xy + 2.0 * outer.cross
        yy = yy + outer.trace - outer.plus
        bend = bend + outer.error / diagonal2
    ruled, slack = zero, zero
    if any_near:
        slack = minimum(quiet_sum, 2.0 * sqrt(quiet_mass))
        rest = length(far_x, far_y)
        unsure = half_x * length(xx, xy) + half_y * length(xy, yy) + bend * diagonal2 + slack
        ruled = gauge.least * (maximum(its_least - rest, rest - strongest) - others - unsure)
    centre_x, centre_y = to_disk(scene, far_x + near_x, far_y + near_y)
    xy = xy + 2.0 * near_cross
    tide = length(near_plus + plus, 2.0 * (near_cross + cross)) if rule.leverage else zero
    xx, yx = to_disk(scene, (xx + near_plus) * half_x, xy * half_x)
    xy, yy = to_disk(scene, xy * half_y, (yy - near_plus) * half_y)
    centre = length(centre_x, centre_y)
    inward = (abs(centre_x * xx + centre_y * yx) + abs(centre_x * xy + centre_y * yy)) / centre
    curve = minimum(gauge.most * ((bend + near_bend) * diagonal + slack / diagonal), 1e8)
    nearest = maximum(maximum(centre - inward - curve * diagonal, ruled), 0.0)
    span_x, span_y = length(xx, yx) + curve * half_x, length(xy, yy) + curve * half_y
    return nearest, centre, span_x, span_y, closest, tide
