"""Making many stars cheap.

Every star makes a faint image close beside itself. Where that image is a point to within the
tolerance, it is solved for directly, and the star is *quiet*: the search for cells then treats it
as a small disc, which makes no image. Stars far from all the light are
replaced by a ring of a few masses that deflects in the same way.

Stars are the columns of an array (4, n + LANES), whose rows are named below. The errors are derived
in docs/methods.md#many-stars.
"""

import math

import numpy as np
from numpy.typing import NDArray

from iifit.physics.faint_images import (
    CROWDED,
    DISC_MARGIN,
    Extent,
    Neighbours,
    OwnImages,
    own_images,
)
from iifit.physics.lens import FIRST_LENS, Frame, Scene, length
from iifit.physics.ops import Real, maximum, where
from iifit.render.kernel.jit import called, inlined
from iifit.render.kernel.scales import Scales
from iifit.render.kernel.sheet import sheet_position
from iifit.render.kernel.simd import LANES, bits, load, store, total

# θ_E², the position, and the square of a quiet star's disc's radius, which is 0 for the others.
EINSTEIN2, X, Y, DISC2 = range(4)
# Of a point image, or of its change: the flux, the position, and the flux's dipole moment.
FLUX, IMAGE_X, IMAGE_Y, DIPOLE_X, DIPOLE_Y = range(5)
BINNED_FROM = 300  # stars, above which a coarse map finds those that need a close look
STARS_PER_BIN = 48
SWEEP_RADIUS = 2.5  # of the ring, in radii of the light
LEAST_REACH = 4.0  # in Einstein radii of the heaviest clump
WAKING_RADIUS = 2.5  # in radii of a quiet star's disc


@inlined
def place_stars(row: NDArray, frame: Frame, least: float, like: NDArray) -> NDArray:
    """A row's stars in the shear frame, with masses of at least `least`, and none of no mass."""
    count = 0
    for first in range(FIRST_LENS, len(row), 3):
        count += max(row[first], least) > 0
    stars = np.zeros((4, count + LANES), like.dtype)
    count = 0
    for first in range(FIRST_LENS, len(row), 3):
        mass = max(row[first], least)
        x = row[first + 1]
        y = row[first + 2]
        if mass > 0:
            stars[EINSTEIN2, count] = stars[DISC2, count] = mass * frame.einstein2
            stars[X, count] = x * frame.cos + y * frame.sin
            stars[Y, count] = y * frame.cos - x * frame.sin
            count += 1
    return stars


@inlined
def star_count(stars: NDArray) -> int:
    return stars.shape[1] - LANES


@inlined
def stellar_convergence(stars: NDArray) -> float:
    """Roughly κ*, if the stars fill a disc."""
    count = star_count(stars)
    width = stars[X, :count].max() - stars[X, :count].min()
    height = stars[Y, :count].max() - stars[Y, :count].min()
    return 4.0 * stars[EINSTEIN2, :count].sum() / max(width * height, 1e-30)


@inlined
def _batch(stars: NDArray, start: int) -> tuple[Real, Real, Real]:
    width = stars.shape[1]
    x = load(stars, width + start, LANES)
    y = load(stars, 2 * width + start, LANES)
    return load(stars, start, LANES), x, y


@inlined
def source_position(scene: Scene, stars: NDArray, x: Real, y: Real) -> tuple[Real, Real]:
    """β (µas) of the image point (x, y)."""
    beta_x, beta_y = sheet_position(scene, x, y)
    for star in range(0, star_count(stars), 2):  # two stars share one slow division
        one = np.uintp(star)
        two = np.uintp(star + 1)
        dx = x - stars[X, one]
        dy = y - stars[Y, one]
        ex = x - stars[X, two]
        ey = y - stars[Y, two]
        first = dx * dx + (dy * dy + 1e-16)
        second = ex * ex + (ey * ey + 1e-16)
        shared = 1.0 / (first * second)
        pull = shared * (second * stars[EINSTEIN2, one])
        other = shared * (first * stars[EINSTEIN2, two])
        beta_x = beta_x - pull * dx - other * ex
        beta_y = beta_y - pull * dy - other * ey
    return beta_x, beta_y


@inlined
def _coarse_map(stars: NDArray, per_bin: int) -> NDArray:
    """The stars merged in square bins, each softened over its width."""
    count = star_count(stars)
    left = stars[X, :count].min()
    low = stars[Y, :count].min()
    side = int(math.sqrt(count / per_bin)) + 1
    width = 1.001 * max(stars[X, :count].max() - left, stars[Y, :count].max() - low, 1e-6) / side
    bins = np.zeros((4, side * side + LANES), stars.dtype)
    for star in range(count):
        at = int((stars[X, star] - left) / width) * side + int((stars[Y, star] - low) / width)
        bins[EINSTEIN2, at] += stars[EINSTEIN2, star]
        bins[X, at] += stars[EINSTEIN2, star] * stars[X, star]
        bins[Y, at] += stars[EINSTEIN2, star] * stars[Y, star]
    for at in range(side * side):
        mass = max(bins[EINSTEIN2, at], 1e-20)
        bins[X, at] = bins[X, at] / mass
        bins[Y, at] = bins[Y, at] / mass
        bins[DISC2, at] = max(mass, width * width / math.pi)
    return bins


@inlined
def _heaviest_clump(stars: NDArray) -> float:
    """The most θ_E² in any square that holds about four stars on average."""
    bins = _coarse_map(stars, 1)
    mass = bins[EINSTEIN2]
    side = round(math.sqrt(star_count(bins)))
    most = 0.0
    for at in range(side * (side - 1) - 1):
        most = max(most, mass[at] + mass[at + 1] + mass[at + side] + mass[at + side + 1])
    return most


@inlined
def _softened_position(scene: Scene, stars: NDArray, x: Real, y: Real) -> tuple[Real, Real]:
    beta_x, beta_y = sheet_position(scene, x, y)
    for star in range(star_count(stars)):
        dx = x - stars[X, star]
        dy = y - stars[Y, star]
        pull = stars[EINSTEIN2, star] / maximum(dx * dx + dy * dy, stars[DISC2, star])
        beta_x = beta_x - pull * dx
        beta_y = beta_y - pull * dy
    return beta_x, beta_y


@inlined
def _own_images(
    scene: Scene, scales: Scales, stars: NDArray, batch: tuple[Real, Real, Real], frequency: float
) -> OwnImages:
    einstein2, x, y = batch
    zero = x * 0.0

    # β and the shear at each star, from everything else.
    beta_x, beta_y = sheet_position(scene, x, y)
    plus = cross = shear_sum = shear_over_distance2 = group = zero
    for star in range(star_count(stars)):
        mass = stars[EINSTEIN2, star]
        dx = x - stars[X, star]
        dy = y - stars[Y, star]
        distance2 = dx * dx + dy * dy
        inverse2 = 1.0 / maximum(distance2, mass)
        shear = inverse2 * mass
        beta_x = beta_x - shear * dx
        beta_y = beta_y - shear * dy
        crowding = CROWDED * (einstein2 + mass) > distance2
        group = group + where(crowding, zero + mass, zero)
        shear = where(crowding, zero, shear)
        weight = shear * inverse2
        plus = plus + weight * (dx * dx - dy * dy)
        cross = cross + weight * dx * dy
        shear_sum = shear_sum + shear
        shear_over_distance2 = shear_over_distance2 + weight
    near = Neighbours(beta_x, beta_y, plus, cross, shear_sum, shear_over_distance2, group)
    return own_images(scene, Extent(scales.size, scales.edge), batch, near, frequency)


@called
def quieten(
    scene: Scene, scales: Scales, stars: NDArray, allowed: float, faintest: float, frequency: float
) -> NDArray:
    """Mark the quiet stars, and return their images (n, 5): flux, x, y and a zero dipole.

    Args:
        allowed: the error allowed in one image's magnification.
        faintest: a star whose image may be magnified more than this is never quiet.
        frequency: the highest of the uv points, in rad/µas.
    """
    count = star_count(stars)
    images = np.zeros((count, 5))
    lanes = np.empty((3, LANES), stars.dtype)
    chosen = np.arange(count)
    if count > BINNED_FROM:
        chosen = _screen(scene, scales, stars, min(allowed, faintest), images)
    for star in range(count):
        stars[DISC2, star] = stars[EINSTEIN2, star]
    for start in range(0, len(chosen), LANES):
        for lane in range(LANES):
            for field in range(3):
                lanes[field, lane] = stars[field, chosen[min(start + lane, len(chosen) - 1)]]
        own = _own_images(scene, scales, stars, _batch(lanes, 0), frequency)
        quiet = bits((allowed > own.error) & (faintest > own.most))
        store(lanes, 0, own.magnification)
        store(lanes, LANES, own.x)
        store(lanes, 2 * LANES, own.y)
        for lane in range(min(LANES, len(chosen) - start)):
            star = chosen[start + lane]
            images[star, FLUX] = scales.flux * lanes[0, lane]
            images[star, IMAGE_X] = lanes[1, lane]
            images[star, IMAGE_Y] = lanes[2, lane]
            if not quiet >> lane & 1:
                stars[DISC2, star] = 0
            elif count > BINNED_FROM:  # or it would hide the images of its neighbours
                image_distance2 = math.sqrt(lanes[0, lane])  # over θ_E²
                stars[DISC2, star] *= min(DISC_MARGIN**2 * image_distance2, 1)
    if count > BINNED_FROM:
        _wake_neighbours(stars)

    found = 0
    for star in range(count):
        for field in (FLUX, IMAGE_X, IMAGE_Y):
            images[found, field] = images[star, field]
        found += stars[DISC2, star] > 0
    return images[:found]


@inlined
def _screen(
    scene: Scene, scales: Scales, stars: NDArray, negligible: float, images: NDArray
) -> NDArray:
    """The stars that need a close look. The others' images are written from a coarse map."""
    count = star_count(stars)
    bins = _coarse_map(stars, STARS_PER_BIN)
    # Even with a whole clump behind it, a star beyond this has a negligible image. The second
    # term allows for the coarse map's error.
    reach = math.sqrt(_heaviest_clump(stars)) * max(negligible**-0.25, LEAST_REACH)
    reach += math.sqrt(bins[EINSTEIN2].max()) + scales.edge
    betas = np.empty(count + LANES, stars.dtype)
    for start in range(0, count, LANES):
        _, x, y = _batch(stars, start)
        beta_x, beta_y = _softened_position(scene, bins, x, y)
        store(betas, start, length(beta_x, beta_y))

    chosen = np.empty(count, np.intp)
    waiting = 0
    for star in range(count):
        images[star, FLUX] = scales.flux * (stars[EINSTEIN2, star] / betas[star] ** 2) ** 2
        images[star, IMAGE_X] = stars[X, star]
        images[star, IMAGE_Y] = stars[Y, star]
        chosen[waiting] = star
        waiting += betas[star] < reach
    return chosen[:waiting]


@inlined
def _wake_neighbours(stars: NDArray) -> None:
    """No star stays quiet beside one that is not, whose image no cell in its disc could bound."""
    count = star_count(stars)
    has_woken = True
    while has_woken:
        has_woken = False
        for star in range(count):
            if stars[DISC2, star] > 0:
                continue
            for start in range(0, count, LANES):
                _, x, y = _batch(stars, start)
                dx = x - stars[X, star]
                dy = y - stars[Y, star]
                disc2 = load(stars, DISC2 * stars.shape[1] + start, LANES)
                is_beside = WAKING_RADIUS**2 * disc2 > dx * dx + dy * dy
                if bits(is_beside):
                    woken = where(is_beside, disc2 * 0.0, disc2)
                    store(stars, DISC2 * stars.shape[1] + start, woken)
                    has_woken = True


@called
def sweep_far_stars(stars: NDArray, cells: NDArray, terms: int) -> NDArray:
    """The stars near some cells, and a ring that matches the rest to `terms` multipoles."""
    left = (cells[:, 0] - cells[:, 2]).min()
    right = (cells[:, 0] + cells[:, 2]).max()
    low = (cells[:, 1] - cells[:, 3]).min()
    high = (cells[:, 1] + cells[:, 3]).max()
    centre_x = 0.5 * (left + right)
    centre_y = 0.5 * (low + high)
    radius = SWEEP_RADIUS * 0.5 * math.hypot(right - left, high - low)
    count = star_count(stars)
    posts = 2 * terms + 2
    near = np.empty(count, np.int64)
    sums = np.zeros((terms, 2, LANES), stars.dtype)
    kept = 0
    for start in range(0, count, LANES):
        mass, x, y = _batch(stars, start)
        x = x - centre_x
        y = y - centre_y
        distance2 = x * x + y * y
        far = distance2 > radius * radius
        scale = where(far, radius / distance2, x * 0.0)
        real = mass
        imag = mass * 0.0
        outside = bits(far)
        for term in range(terms):  # Σ m (radius / z)^k
            next_real = (real * x + imag * y) * scale
            next_imag = (imag * x - real * y) * scale
            real = next_real + 1e-20  # float32 denormals are slow
            imag = next_imag + 1e-20
            store(sums, 2 * term * LANES, load(sums, 2 * term * LANES, LANES) + real)
            store(sums, (2 * term + 1) * LANES, load(sums, (2 * term + 1) * LANES, LANES) + imag)
        if outside + 1 == 1 << LANES:  # all sixteen are far
            continue
        for lane in range(min(LANES, count - start)):
            near[kept] = start + lane
            kept += 1 - (outside >> lane & 1)
    if kept + posts >= count:
        return stars
    multipoles = np.empty(terms, np.complex128)
    for term in range(terms):
        real = load(sums, 2 * term * LANES, LANES)
        imag = load(sums, (2 * term + 1) * LANES, LANES)
        multipoles[term] = complex(total(real), total(imag))
    swept = np.zeros((4, kept + posts + LANES), stars.dtype)
    masses = np.zeros(posts)
    for star in range(kept):
        for field in range(4):
            swept[field, star] = stars[field, near[star]]
    for post in range(posts):
        turn = complex(math.cos(2 * math.pi * post / posts), math.sin(2 * math.pi * post / posts))
        swept[X, kept + post] = centre_x + radius * turn.real
        swept[Y, kept + post] = centre_y + radius * turn.imag
        wave = turn
        for term in range(terms):
            masses[post] += 2.0 / posts * (multipoles[term] * wave).real
            wave *= turn
    lightest = masses.min()  # an even ring deflects nothing inside it, so it may be added
    for post in range(posts):
        swept[EINSTEIN2, kept + post] = masses[post] - lightest
    return swept
