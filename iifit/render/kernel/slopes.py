"""Derivatives of the light at each node, with the nodes held fixed."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iifit.physics import radial
from iifit.physics.disk import planck
from iifit.physics.lens import (
    FIRST_FIELD,
    FIRST_LENS,
    SIZE,
    Frame,
    Scene,
    length,
    make_scene,
    to_disk,
)
from iifit.physics.ops import Real, log, where
from iifit.render.kernel.image import tile_nodes
from iifit.render.kernel.jit import called, inlined
from iifit.render.kernel.scales import disk_exponent, make_scales
from iifit.render.kernel.simd import LANES, load, store
from iifit.render.kernel.stars import DIPOLE_X, DIPOLE_Y, FLUX, IMAGE_X, IMAGE_Y, source_position

BETA_X, BETA_Y, PULL_X, PULL_Y, BY_CORE, BY_SLOPE = range(6)
OWN_IMAGE_REACH = 0.5  # of a star's Einstein radius; a faint image of its own lies well within
STEP = 1e-5  # the scene is a smooth function of a row, and is differenced in float64


@inlined
def node_responses(
    scene: Scene, table: NDArray, stars: NDArray, offset: float, cells: NDArray, nodes: NDArray
) -> NDArray:
    """(6, nodes): β, and the light's slopes in its place on the disk, the core and the slope."""
    size = len(cells) * nodes.shape[1]
    responses = np.empty((6, size), nodes.dtype)
    for c in range(len(cells)):
        for tile in range(0, nodes.shape[1], LANES):
            x, y, area = tile_nodes(cells, nodes, c, tile)
            beta_x, beta_y = source_position(scene, stars, x, y)
            disk_x, disk_y = to_disk(scene, beta_x, beta_y)
            radius = length(disk_x, disk_y)
            if len(table):
                by_radius = radial.look_up(table, radius)[1] * area
                by_slope = area * 0.0
            else:
                exponent = disk_exponent(scene, radius)
                value = planck(exponent, offset)
                by_log = area * value * (value * -math.exp(-offset) - 1.0) * exponent
                by_radius = by_log * scene.slope / (radius + scene.core)
                by_slope = by_log * log(radius + scene.core)
            at = c * nodes.shape[1] + tile
            outward = by_radius / radius
            store(responses, BETA_X * size + at, beta_x)
            store(responses, BETA_Y * size + at, beta_y)
            store(responses, PULL_X * size + at, outward * disk_x)
            store(responses, PULL_Y * size + at, outward * disk_y)
            store(responses, BY_CORE * size + at, by_radius)
            store(responses, BY_SLOPE * size + at, by_slope)
    return responses


@called
def _scene_slope(row: NDArray, column: int, frame: Frame) -> Scene:
    moved = row[:FIRST_LENS].copy()
    step = STEP * (row[SIZE] if column == SIZE else 1.0)
    moved[column] = row[column] + step
    up = make_scene(moved, frame)
    moved[column] = row[column] - step
    down = make_scene(moved, frame)
    rate = 0.5 / step
    return Scene(
        (up.axx - down.axx) * rate,
        (up.axy - down.axy) * rate,
        (up.ayy - down.ayy) * rate,
        (up.sxx - down.sxx) * rate,
        (up.sxy - down.sxy) * rate,
        (up.syy - down.syy) * rate,
        (up.core - down.core) * rate,
        (up.slope - down.slope) * rate,
        (up.source_x - down.source_x) * rate,
        (up.source_y - down.source_y) * rate,
        # The edge of a field is far from the light, so it has no slopes.
        0.0,
        0.0,
        0.0,
        0.0,
    )


@inlined
def _sheet_change(change: Scene, x: Real, y: Real) -> tuple[Real, Real]:
    """The change in β at a point, for a `_scene_slope`."""
    beta_x = x * change.axx + y * change.axy - change.source_x
    beta_y = x * change.axy + y * change.ayy - change.source_y
    return beta_x, beta_y


class StarChange(NamedTuple):
    """What a unit change in one column does to its star, in the shear frame."""

    x: float  # the star's position
    y: float
    einstein2: float  # the change in θ_E²
    dipole_x: float  # θ_E² times its displacement
    dipole_y: float


@inlined
def _star_change(row: NDArray, column: int, frame: Frame) -> StarChange:
    kind = (column - FIRST_LENS) % 3
    first = column - kind
    einstein2 = row[first] * frame.einstein2
    x = row[first + 1] * frame.cos + row[first + 2] * frame.sin
    y = row[first + 2] * frame.cos - row[first + 1] * frame.sin
    if kind == 0:  # the mass
        return StarChange(x, y, frame.einstein2, 0.0, 0.0)
    if kind == 1:  # sky x
        return StarChange(x, y, 0.0, einstein2 * frame.cos, -einstein2 * frame.sin)
    return StarChange(x, y, 0.0, einstein2 * frame.sin, einstein2 * frame.cos)


@inlined
def _beta_change(star: StarChange, x: Real, y: Real) -> tuple[Real, Real]:
    """The change in β at a point."""
    dx = x - star.x
    dy = y - star.y
    inverse2 = 1.0 / (dx * dx + dy * dy + 1e-16)
    along = 2.0 * inverse2 * (dx * star.dipole_x + dy * star.dipole_y) + star.einstein2
    return (star.dipole_x - along * dx) * inverse2, (star.dipole_y - along * dy) * inverse2


@inlined
def point_responses(
    row: NDArray, frame: Frame, scene: Scene, points: NDArray, floor: float
) -> NDArray:
    """For each point image above `floor`, what `point_slopes` needs, (n, 7).

    That is its flux, x and y, the inverse Jacobian there, and the first column of its star.
    """
    found = np.empty((len(points), 7))
    count = 0
    for point in range(len(points)):
        if points[point, FLUX] < floor:
            continue
        x = points[point, IMAGE_X]
        y = points[point, IMAGE_Y]
        xx = scene.axx
        xy = scene.axy
        yy = scene.ayy
        strongest = -1.0
        owner = FIRST_LENS
        for first in range(FIRST_LENS, len(row), 3):
            star = _star_change(row, first, frame)
            dx = x - star.x
            dy = y - star.y
            inverse2 = 1.0 / (dx * dx + dy * dy + 1e-16)
            shear = row[first] * frame.einstein2 * inverse2
            plus = shear * inverse2 * (dx * dx - dy * dy)
            xx = xx + plus
            xy = xy + 2.0 * shear * inverse2 * dx * dy
            yy = yy - plus
            if shear > strongest:
                strongest = shear
                owner = first
        if 1.0 < strongest < 1e9:  # or else it is one of a crowd, whose light is a mere estimate
            scale = 1.0 / (xx * yy - xy * xy)
            response = (points[point, FLUX], x, y, yy * scale, -xy * scale, xx * scale, 1.0 * owner)
            for field in range(len(response)):
                found[count, field] = response[field]
            count += 1
    return found[:count]


@called
def source_growth(row: NDArray, column: int, frame: Frame, table: NDArray) -> float:
    """The slope of ln of the unlensed source's flux."""
    if column >= FIRST_FIELD:
        return 0.0
    step = STEP * (row[SIZE] if column == SIZE else 1.0)
    growth = 0.0
    for sign in (1.0, -1.0):
        moved = row[:FIRST_LENS].copy()
        moved[column] += sign * step
        scales = make_scales(make_scene(moved, frame), table, 1.0)
        growth += sign * (math.log(scales.flux) - scales.offset) / (2.0 * step)
    return growth


@inlined
def point_slopes(
    row: NDArray, column: int, frame: Frame, growth: float, responses: NDArray
) -> NDArray:
    """The change in each point image, (n, 5), as a flux and a dipole at its present place.

    It moves to keep β at 0, and its flux goes as the source's over its star's squared shear.
    """
    slopes = np.empty((len(responses), 5))
    change = _scene_slope(row, min(column, FIRST_LENS - 1), frame)
    for point in range(len(responses)):
        flux, x, y, xx, xy, yy, first = responses[point]
        owner = int(first)
        shift_x = 0.0
        shift_y = 0.0
        heavier = 0.0
        if column < FIRST_LENS:
            beta_x, beta_y = _sheet_change(change, x, y)
        else:
            star = _star_change(row, column, frame)
            beta_x, beta_y = _beta_change(star, x, y)
            if owner <= column < owner + 3:
                inverse = 1.0 / (row[owner] * frame.einstein2)
                heavier = star.einstein2 * inverse
                shift_x = star.dipole_x * inverse
                shift_y = star.dipole_y * inverse
        move_x = -xx * beta_x - xy * beta_y
        move_y = -xy * beta_x - yy * beta_y
        own = _star_change(row, owner, frame)
        dx = x - own.x
        dy = y - own.y
        outward = (dx * (move_x - shift_x) + dy * (move_y - shift_y)) / (dx * dx + dy * dy)
        slopes[point, FLUX] = flux * (growth + 4.0 * outward - 2.0 * heavier)
        slopes[point, IMAGE_X] = x
        slopes[point, IMAGE_Y] = y
        slopes[point, DIPOLE_X] = flux * move_x
        slopes[point, DIPOLE_Y] = flux * move_y
    return slopes


@inlined
def shade_slope(
    row: NDArray,
    column: int,
    frame: Frame,
    scene: Scene,
    responses: NDArray,
    cells: NDArray,
    nodes: NDArray,
    bright_stars: int,
    out: NDArray,
) -> None:
    """Write the derivative of each node's flux with respect to one column of a row.

    The slopes of a star after the first `bright_stars` leave out its own image.
    """
    size = responses.shape[1]
    if column < FIRST_LENS:
        change = _scene_slope(row, column, frame)
        for c in range(len(cells)):
            for tile in range(0, nodes.shape[1], LANES):
                x, y, _ = tile_nodes(cells, nodes, c, tile)
                at = c * nodes.shape[1] + tile
                beta_x = load(responses, BETA_X * size + at, LANES)
                beta_y = load(responses, BETA_Y * size + at, LANES)
                scaled_x, scaled_y = to_disk(change, beta_x, beta_y)
                change_x, change_y = _sheet_change(change, x, y)
                moved_x, moved_y = to_disk(scene, change_x, change_y)
                slope = load(responses, PULL_X * size + at, LANES) * (scaled_x + moved_x)
                slope = slope + load(responses, PULL_Y * size + at, LANES) * (scaled_y + moved_y)
                slope = slope + load(responses, BY_CORE * size + at, LANES) * change.core
                store(out, at, slope + load(responses, BY_SLOPE * size + at, LANES) * change.slope)
        return
    star = _star_change(row, column, frame)
    index = (column - FIRST_LENS) // 3
    hidden2 = -1.0
    if index >= bright_stars:
        hidden2 = OWN_IMAGE_REACH**2 * row[FIRST_LENS + 3 * index] * frame.einstein2
    for c in range(len(cells)):
        for tile in range(0, nodes.shape[1], LANES):
            x, y, _ = tile_nodes(cells, nodes, c, tile)
            at = c * nodes.shape[1] + tile
            change_x, change_y = _beta_change(star, x, y)
            moved_x, moved_y = to_disk(scene, change_x, change_y)
            slope = load(responses, PULL_X * size + at, LANES) * moved_x
            slope = slope + load(responses, PULL_Y * size + at, LANES) * moved_y
            if hidden2 > 0:
                dx = x - star.x
                dy = y - star.y
                slope = where(dx * dx + dy * dy > hidden2, slope, slope * 0.0)
            store(out, at, slope)
