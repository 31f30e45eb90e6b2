"""The second half of the non-uniform FFT: from a grid, and point images, to visibilities.

Each bright patch of the grid is folded about its middle into four parts, even or odd along each
axis. Its transform is then a sum of real cosines and sines, and its dark corners are left out.
"""

import math

import numpy as np
from numpy.typing import NDArray

from iifit.physics.ops import cos, maximum, sin, where
from iifit.render.kernel.jit import called, inlined
from iifit.render.kernel.sampling import BLOCK, COS_X, COS_Y, FIELDS, GAIN, STEP_X, STEP_Y
from iifit.render.kernel.simd import LANES, load, store, total
from iifit.render.kernel.stars import DIPOLE_X, DIPOLE_Y, FLUX, IMAGE_X, IMAGE_Y
from iifit.render.rules import Rule

LONGEST_RUN = 40  # the rounding error of the cosines' recurrence grows as the square of its length
REACH = LONGEST_RUN // 2 + 1
CORNER_TRIM = 10.0  # times `trim`, shared among all rows, for a value at the end of a row
Patch = tuple[int, int, int, int]  # first row, end row, first column, end column


@called
def transform(
    grid: NDArray, origin: tuple[int, int], trim: float, blocks: NDArray, out: NDArray
) -> None:
    """Write the real and imaginary parts of a grid's transform to `out` (2, points)."""
    patches, floor = _bright_patches(grid, trim)
    size = rows = columns = lines = 0
    for top, bottom, left, right in patches:
        down = (bottom - top) // 2 + 1
        wide = (right - left) // 2 + 1
        size = size + down * wide
        rows = max(rows, down)
        columns = max(columns, wide)
        lines += down
    terms = np.empty((size, 4), grid.dtype)
    lengths = np.empty((len(patches), REACH), np.int64)
    size = 0
    floor = floor * min(CORNER_TRIM / max(lines, 1), 0.5)
    for index in range(len(patches)):
        size = _fold(grid, patches[index], floor, terms, size, lengths[index])
    waves = np.empty((2 * REACH + 2, 2, BLOCK), grid.dtype)
    for block in range(len(blocks)):
        at = block * FIELDS * BLOCK
        term = np.uintp(0)
        _harmonics(blocks, at + COS_Y, columns, waves, 0)
        _harmonics(blocks, at + COS_X, rows, waves, REACH + 1)
        real = imag = zero = load(waves, BLOCK, BLOCK)
        for index in range(len(patches)):
            top, bottom, left, right = patches[index]
            own_real = own_imag = zero
            for row in range((bottom - top) // 2 + 1):
                even_even = odd_even = even_odd = odd_odd = zero
                for column in range(lengths[index, row]):
                    cosine = load(waves, 2 * column * BLOCK, BLOCK)
                    sine = load(waves, (2 * column + 1) * BLOCK, BLOCK)
                    even_even = even_even + cosine * terms[term, 0]
                    odd_even = odd_even + cosine * terms[term, 1]
                    even_odd = even_odd + sine * terms[term, 2]
                    odd_odd = odd_odd + sine * terms[term, 3]
                    term += np.uintp(1)
                cosine = load(waves, 2 * (REACH + 1 + row) * BLOCK, BLOCK)
                sine = load(waves, (2 * (REACH + 1 + row) + 1) * BLOCK, BLOCK)
                own_real = own_real + cosine * even_even - sine * odd_odd
                own_imag = own_imag + cosine * even_odd + sine * odd_even
            phase = load(blocks, at + STEP_X, BLOCK) * ((top + bottom) // 2 - origin[0])
            phase = phase + load(blocks, at + STEP_Y, BLOCK) * ((left + right) // 2 - origin[1])
            cosine = cos(phase)
            sine = sin(phase)
            real = real + own_real * cosine - own_imag * sine
            imag = imag + own_real * sine + own_imag * cosine
        gain = load(blocks, at + GAIN, BLOCK)
        store(out, block * BLOCK, real * gain)
        store(out, out.shape[1] + block * BLOCK, imag * gain)


@inlined
def _harmonics(blocks: NDArray, at: int, count: int, waves: NDArray, first: int) -> None:
    """From the cosine and sine of a phase step, those of its multiples (Chebyshev's rule)."""
    cosine = load(blocks, at, BLOCK)
    sine = load(blocks, at + BLOCK, BLOCK)
    twice = cosine + cosine
    last_sine = cosine - cosine
    last_cosine = last_sine + 1.0
    for k in range(first, first + max(count, 1)):
        store(waves, 2 * k * BLOCK, last_cosine)
        store(waves, (2 * k + 1) * BLOCK, last_sine)
        next_cosine = twice * cosine - last_cosine
        next_sine = twice * sine - last_sine
        last_cosine = cosine
        last_sine = sine
        cosine = next_cosine
        sine = next_sine


@inlined
def _fold(
    grid: NDArray, patch: Patch, floor: float, terms: NDArray, size: int, lengths: NDArray
) -> int:
    """Add a patch's four parts to `terms` from `size` on, row by row, and return the new size."""
    top, bottom, left, right = patch
    middle = (top + bottom) // 2
    centre = (left + right) // 2
    width = (right - left) // 2 + 1
    for row in range((bottom - top) // 2 + 1):
        # A line that is its own mirror image counts once. A patch of even size takes in no more.
        up = np.uintp(middle + row)
        down = np.uintp(middle - row)
        keep_up = np.float32(row > 0 and middle + row < bottom)
        length = 0
        for column in range(width):
            east = np.uintp(centre + column)
            west = np.uintp(centre - column)
            keep_east = np.float32(column > 0 and centre + column < right)
            up_east = keep_up * keep_east * grid[up, east]
            up_west = keep_up * grid[up, west]
            down_east = keep_east * grid[down, east]
            down_west = grid[down, west]
            at = np.uintp(size + column)
            terms[at, 0] = (up_east + up_west) + (down_east + down_west)
            terms[at, 1] = (up_east + up_west) - (down_east + down_west)
            terms[at, 2] = (up_east - up_west) + (down_east - down_west)
            terms[at, 3] = (up_east - up_west) - (down_east - down_west)
            light = abs(up_east) + abs(up_west) + abs(down_east) + abs(down_west)
            length = column + 1 if light > floor else length
        lengths[row] = length
        size += length
    return size


@called
def add_points(
    images: NDArray,
    floor: float,
    rule: Rule,
    band: tuple[float, float],
    blocks: NDArray,
    out: NDArray,
) -> None:
    """Add point images (n, 5: flux, x, y, dipole) to `out`. Faint ones add to the flux alone."""
    per_x = rule.oversampling * band[0] / math.pi
    per_y = rule.oversampling * band[1] / math.pi
    faint = 0.0
    for image in range(len(images)):
        flux = images[image, FLUX]
        x = images[image, IMAGE_X] * per_x
        y = images[image, IMAGE_Y] * per_y
        dipole_x = images[image, DIPOLE_X] * per_x
        dipole_y = images[image, DIPOLE_Y] * per_y
        if abs(flux) + abs(dipole_x) + abs(dipole_y) < floor:
            faint += flux
            continue
        for block in range(len(blocks)):
            at = block * FIELDS * BLOCK
            real = block * BLOCK
            imag = out.shape[1] + block * BLOCK
            u = load(blocks, at + STEP_X, BLOCK)
            v = load(blocks, at + STEP_Y, BLOCK)
            phase = u * x + v * y
            cosine = cos(phase)
            sine = sin(phase)
            lag = u * dipole_x + v * dipole_y
            store(out, real, load(out, real, BLOCK) + cosine * flux - sine * lag)
            store(out, imag, load(out, imag, BLOCK) + sine * flux + cosine * lag)
    if not faint:
        return
    for block in range(len(blocks)):
        at = block * FIELDS * BLOCK
        u = load(blocks, at + STEP_X, BLOCK)
        v = load(blocks, at + STEP_Y, BLOCK)
        at_origin = maximum(1.0 - (u * u + v * v) * 1e12, 0.0)
        store(out, block * BLOCK, load(out, block * BLOCK, BLOCK) + at_origin * faint)


@inlined
def _next_run(profile: NDArray, start: int, floor: float) -> tuple[int, int]:
    """The next stretch of `profile` above the floor; it is empty at the end."""
    while start < len(profile) and profile[start] <= floor:
        start += 1
    end = start
    while end < len(profile) and profile[end] > floor:
        end += 1
    if end - start > LONGEST_RUN:
        end = start + min(LONGEST_RUN, (end - start + 1) // 2)
    return start, end


@inlined
def _bright_patches(grid: NDArray, trim: float) -> tuple[list[Patch], float]:
    """Rectangles that hold the light, and the light that is too little to keep."""
    rows, columns = grid.shape
    by_column = np.zeros(columns, grid.dtype)
    by_row = np.empty(rows, grid.dtype)
    light = 0.0
    for column in range(0, columns, LANES):
        strip = load(by_column, column, LANES)
        for row in range(rows):
            strip = strip + abs(load(grid, row * columns + column, LANES))
        store(by_column, column, strip)
        light += total(strip)
    patches = []
    ramp = np.arange(LANES).astype(grid.dtype)
    left, right = _next_run(by_column, 0, trim * light)
    while left < right:
        for row in range(rows):
            strip = abs(load(grid, row * columns + left, LANES)) * 0.0
            for column in range(left, right, LANES):
                inside = (right - column) > load(ramp, 0, LANES)
                values = abs(load(grid, row * columns + column, LANES))
                strip = strip + where(inside, values, strip * 0.0)
            by_row[row] = total(strip)
        top, bottom = _next_run(by_row, 0, trim * light)
        while top < bottom:
            patches.append((top, bottom, left, right))
            top, bottom = _next_run(by_row, bottom, trim * light)
        left, right = _next_run(by_column, right, trim * light)
    return patches, trim * light
