"""Making many stars cheap.

Every star makes a faint image close beside itself. Where that image is a point to within the
tolerance, it is solved for directly, and the star is *quiet*: the search for cells then treats it
as a disc of its own Einstein radius, which makes no image. Stars far from all the light are
replaced by a ring of a few masses that deflects in the same way.

Stars are the columns of an array (4, n + LANES): θ_E², x, y, and the square of that disc's radius.
"""

import math

import numpy as np
from numpy.typing import NDArray

from iifit.forward.kernel.gauge import FLUX_ERROR, Gauge
from iifit.forward.kernel.jit import called, inlined
from iifit.forward.kernel.sheet import sheet_position
from iifit.forward.kernel.simd import LANES, bits, load, store, total
from iifit.physics.lens import FIRST_LENS, Frame, Scene, length
from iifit.physics.ops import Real, maximum, minimum, sqrt, where

BINNED_FROM = 300  # stars, above which a coarse map finds those that need a close look
STARS_PER_BIN = 48
SWEEP_RADIUS = 2.5  # of the ring, in radii of the light


@inlined
def place_stars(row: NDArray, frame: Frame, least: float, like: NDArray) -> NDArray:
    """A row's stars in the shear frame, with masses of at least `least`; massless ones are left
    out.
    """
    count = 0
    for first in range(FIRST_LENS, len(row), 3):
        count += max(row[first], least) > 0
    stars, count = np.zeros((4, count + LANES), like.dtype), 0
    for first in range(FIRST_LENS, len(row), 3):
        mass, x, y = max(row[first], least), row[first + 1], row[first + 2]
        if mass > 0:
            stars[0, count] = stars[3, count] = mass * frame.einstein2
            stars[1, count] = x * frame.cos + y * frame.sin
            stars[2, count] = y * frame.cos - x * frame.sin
            count += 1
    return stars


@inlined
def star_count(stars: NDArray) -> int:
    return stars.shape[1] - LANES


@inlined
def _batch(stars: NDArray, start: int) -> tuple[Real, Real, Real]:
    width = stars.shape[1]
    x, y = load(stars, width + start, LANES), load(stars, 2 * width + start, LANES)
    return load(stars, start, LANES), x, y


@inlined
def source_position(scene: Scene, stars: NDArray, x: Real, y: Real) -> tuple[Real, Real]:
    """β (µas) of the image point (x, y)."""
    beta_x, beta_y = sheet_position(scene, x, y)
    for star in range(0, star_count(stars), 2):  # two stars share one slow division
        one, two = np.uintp(star), np.uintp(star + 1)
        dx, dy, ex, ey = x - stars[1, one], y - stars[2, one], x - stars[1, two], y - stars[2, two]
        first, second = dx * dx + (dy * dy + 1e-16), ex * ex + (ey * ey + 1e-16)
        shared = 1.0 / (first * second)
        pull, other = shared * (second * stars[0, one]), shared * (first * stars[0, two])
        beta_x, beta_y = beta_x - pull * dx - other * ex, beta_y - pull * dy - other * ey
    return beta_x, beta_y


@inlined
def _coarse_map(stars: NDArray, per_bin: int) -> NDArray:
    """The stars merged in square bins, each softened over its width."""
    count = star_count(stars)
    left, low = stars[1, :count].min(), stars[2, :count].min()
    side = int(math.sqrt(count / per_bin)) + 1
    width = 1.001 * max(stars[1, :count].max() - left, stars[2, :count].max() - low, 1e-6) / side
    bins = np.zeros((4, side * side + LANES), stars.dtype)
    for star in range(count):
        at = int((stars[1, star] - left) / width) * side + int((stars[2, star] - low) / width)
        bins[0, at] += stars[0, star]
        bins[1, at] += stars[0, star] * stars[1, star]
        bins[2, at] += stars[0, star] * stars[2, star]
    for at in range(side * side):
        mass = max(bins[0, at], 1e-20)
        bins[1, at], bins[2, at] = bins[1, at] / mass, bins[2, at] / mass
        bins[3, at] = max(mass, width * width / math.pi)
    return bins


@inlined
def _heaviest_clump(stars: NDArray) -> float:
    """The most θ_E² in any square that holds about four stars on average."""
    bins = _coarse_map(stars, 1)
    mass, side, most = bins[0], round(math.sqrt(star_count(bins))), 0.0
    for at in range(side * (side - 1) - 1):
        most = max(most, mass[at] + mass[at + 1] + mass[at + side] + mass[at + side + 1])
    return most


@inlined
def _softened_position(scene: Scene, stars: NDArray, x: Real, y: Real) -> tuple[Real, Real]:
    beta_x, beta_y = sheet_position(scene, x, y)
    for star in range(star_count(stars)):
        dx, dy = x - stars[1, star], y - stars[2, star]
        pull = stars[0, star] / maximum(dx * dx + dy * dy, stars[3, star])
        beta_x, beta_y = beta_x - pull * dx, beta_y - pull * dy
    return beta_x, beta_y


@inlined
def _own_images(
    scene: Scene, gauge: Gauge, stars: NDArray, batch: tuple[Real, Real, Real], frequency: float
) -> tuple[Real, Real, Real, Real, Real]:
    """For a batch of stars: the magnification and position of each one's image, the error of
    taking it for a point, and the most light that could be near the star."""
    einstein2, x, y = batch
    zero = x * 0.0
    beta_x, beta_y = sheet_position(scene, x, y)
    plus, cross, pulls, tides, group = zero, zero, zero, zero, zero
    for star in range(star_count(stars)):
        dx, dy, mass = x - stars[1, star], y - stars[2, star], stars[0, star]
        distance2 = dx * dx + dy * dy
        inverse2 = 1.0 / maximum(distance2, mass)
        pull, crowding = inverse2 * mass, 3.0 * (einstein2 + mass) > distance2
        beta_x, beta_y = beta_x - pull * dx, beta_y - pull * dy
        group, pull = group + where(crowding, zero + mass, zero), where(crowding, zero, pull)
        tide = pull * inverse2
        plus, cross = plus + tide * (dx * dx - dy * dy), cross + tide * dx * dy
        pulls, tides = pulls + pull, tides + tide
    xx, xy, yy = plus + scene.axx, 2.0 * cross + scene.axy, scene.ayy - plus
    miss, bend, radius = length(beta_x, beta_y), sqrt(pulls * tides), sqrt(group)
    stretch = abs(0.5 * (xx + yy)) + length(0.5 * (xx - yy), xy)
    clear = miss > 1.2 * radius * (1.0 + stretch + 2.0 * bend * radius) + gauge.edge

    # The image lies where the star's deflection cancels the miss of all the rest.
    dx, dy, ratio = zero, zero, zero
    for _ in range(5):
        rest_x, rest_y = beta_x + xx * dx + xy * dy, beta_y + xy * dx + yy * dy
        ratio = einstein2 / (rest_x * rest_x + rest_y * rest_y + 1e-12)
        dx, dy = ratio * rest_x, ratio * rest_y
    ratio = minimum(maximum(ratio, 1e-9), 1.0)
    scale = 1.0 / maximum(dx * dx + dy * dy, 1e-30)
    own_plus, own_cross = (dx * dx - dy * dy) * scale, 2.0 * dx * dy * scale
    skew = ratio * xy + own_cross
    determinant = (ratio * xx + own_plus) * (ratio * yy - own_plus) - skew * skew
    gain = ratio * ratio / maximum(abs(determinant), 0.01)

    finite, resolved, step = gauge.size / miss, frequency * gauge.size * ratio, ratio * miss
    unsettled = minimum(stretch * ratio, 1.0)
    unsettled = unsettled * unsettled * unsettled * unsettled
    blur = 4.0 * finite * finite + 0.25 * resolved * resolved + FLUX_ERROR
    blur = blur + (bend * ratio * step + unsettled) * (4.0 + frequency * step)
    most = minimum(group / (miss * miss), 1.0)
    most = where(clear, most * most, zero + 1e9)
    return gain, x + dx, y + dy, where(clear & (1.001 * einstein2 > group), gain * blur, most), most


@called
def quieten(
    scene: Scene, gauge: Gauge, stars: NDArray, allowed: float, faintest: float, frequency: float
) -> NDArray:
    """Mark the quiet stars, and return their images (n, 5): flux, x, y and a zero dipole.

    Args:
        allowed: the error allowed in one image's magnification.
        faintest: a star whose image may be magnified more than this is never quiet.
        frequency: the highest of the uv points, in rad/µas.
    """
    count = star_count(stars)
    images, found = np.zeros((count, 5)), 0
    lanes = np.empty((3, LANES), stars.dtype)
    chosen, waiting = np.arange(count), count
    if count > BINNED_FROM:
        bins, waiting = _coarse_map(stars, STARS_PER_BIN), 0
        # Even with a whole clump behind it, a star beyond this has a negligible image. The
        # second term allows for the coarse map's error.
        reach = math.sqrt(_heaviest_clump(stars)) * max(min(allowed, faintest) ** -0.25, 4.0)
        reach += math.sqrt(bins[0].max()) + gauge.edge
        for start in range(0, count, LANES):
            _, x, y = _batch(stars, start)
            beta_x, beta_y = _softened_position(scene, bins, x, y)
            store(lanes, 0, length(beta_x, beta_y))
            for star in range(start, min(start + LANES, count)):
                miss = lanes[0, star - start]
                if miss < reach:
                    chosen[waiting], waiting = star, waiting + 1
                else:
                    images[found, 0] = gauge.flux * (stars[0, star] / (miss * miss)) ** 2
                    images[found, 1], images[found, 2] = stars[1, star], stars[2, star]
                    found += 1
    for star in range(count):
        stars[3, star] = stars[0, star]
    for start in range(0, waiting, LANES):
        for lane in range(LANES):
            for field in range(3):
                lanes[field, lane] = stars[field, chosen[min(start + lane, waiting - 1)]]
        gain, x, y, error, most = _own_images(scene, gauge, stars, _batch(lanes, 0), frequency)
        quiet = bits((allowed > error) & (faintest > most))
        store(lanes, 0, gain)
        store(lanes, LANES, x)
        store(lanes, 2 * LANES, y)
        for lane in range(min(LANES, waiting - start)):
            if quiet >> lane & 1:
                images[found, 0] = gauge.flux * lanes[0, lane]
                images[found, 1], images[found, 2] = lanes[1, lane], lanes[2, lane]
                found += 1
            else:
                stars[3, chosen[start + lane]] = 0
    return images[:found]


@called
def sweep_far_stars(stars: NDArray, cells: NDArray, terms: int) -> NDArray:
    """The stars near some cells, and a ring that matches the rest to `terms` multipoles."""
    left, right = (cells[:, 0] - cells[:, 2]).min(), (cells[:, 0] + cells[:, 2]).max()
    low, high = (cells[:, 1] - cells[:, 3]).min(), (cells[:, 1] + cells[:, 3]).max()
    centre_x, centre_y = 0.5 * (left + right), 0.5 * (low + high)
    radius = SWEEP_RADIUS * 0.5 * math.hypot(right - left, high - low)
    count, posts = star_count(stars), 2 * terms + 2
    near = np.empty(count, np.int64)
    sums, kept = np.zeros((terms, 2, LANES), stars.dtype), 0
    for start in range(0, count, LANES):
        mass, x, y = _batch(stars, start)
        x, y = x - centre_x, y - centre_y
        distance2 = x * x + y * y
        far = distance2 > radius * radius
        scale = where(far, radius / distance2, x * 0.0)
        real, imag, outside = mass, mass * 0.0, bits(far)
        for term in range(terms):  # Σ m (radius / z)^k
            real, imag = (real * x + imag * y) * scale, (imag * x - real * y) * scale
            real, imag = real + 1e-20, imag + 1e-20  # float32 denormals are slow
            store(sums, 2 * term * LANES, load(sums, 2 * term * LANES, LANES) + real)
            store(sums, (2 * term + 1) * LANES, load(sums, (2 * term + 1) * LANES, LANES) + imag)
        for lane in range(min(LANES, count - start) if outside + 1 < 1 << LANES else 0):
            near[kept] = start + lane
            kept += 1 - (outside >> lane & 1)
    if kept + posts >= count:
        return stars
    multipoles = np.empty(terms, np.complex128)
    for term in range(terms):
        real, imag = load(sums, 2 * term * LANES, LANES), load(sums, (2 * term + 1) * LANES, LANES)
        multipoles[term] = complex(total(real), total(imag))
    swept, masses = np.zeros((4, kept + posts + LANES), stars.dtype), np.zeros(posts)
    for star in range(kept):
        for field in range(4):
            swept[field, star] = stars[field, near[star]]
    for post in range(posts):
        turn = complex(math.cos(2 * math.pi * post / posts), math.sin(2 * math.pi * post / posts))
        swept[1, kept + post] = centre_x + radius * turn.real
        swept[2, kept + post] = centre_y + radius * turn.imag
        wave = turn
        for term in range(terms):
            masses[post] += 2.0 / posts * (multipoles[term] * wave).real
            wave *= turn
    lightest = masses.min()  # an even ring deflects nothing inside it, so it may be added
    for post in range(posts):
        swept[0, kept + post] = masses[post] - lightest
    return swept
