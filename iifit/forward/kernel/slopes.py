"""Derivatives of the light at each node, with the nodes held fixed."""

import math

import numpy as np
from numpy.typing import NDArray

from iifit.forward.kernel.gauge import disk_coldness, make_gauge
from iifit.forward.kernel.image import tile_nodes
from iifit.forward.kernel.jit import called, inlined
from iifit.forward.kernel.simd import LANES, load, store
from iifit.forward.kernel.stars import source_position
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

BETA_X, BETA_Y, PULL_X, PULL_Y, BY_CORE, BY_SLOPE = range(6)
OWN_IMAGE_REACH = 0.5  # of a star's Einstein radius; a faint image of its own lies well within
STEP = 1e-5  # the scene is a smooth function of a row, and is differenced in float64


@inlined
def node_responses(
    scene: Scene, table: NDArray, stars: NDArray, offset: float, cells: NDArray, nodes: NDArray
) -> NDArray:
    """For each node, (6, nodes): β, and the light's slopes in its place on the disk, core and
    slope.
    """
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
                cold = disk_coldness(scene, radius)
                value = planck(cold, offset)
                by_log = area * value * (value * -math.exp(-offset) - 1.0) * cold
                by_radius = by_log * scene.slope / (radius + scene.core)
                by_slope = by_log * log(radius + scene.core)
            at, outward = c * nodes.shape[1] + tile, by_radius / radius
            store(responses, BETA_X * size + at, beta_x)
            store(responses, BETA_Y * size + at, beta_y)
            store(responses, PULL_X * size + at, outward * disk_x)
            store(responses, PULL_Y * size + at, outward * disk_y)
            store(responses, BY_CORE * size + at, by_radius)
            store(responses, BY_SLOPE * size + at, by_slope)
    return responses


@called
def _scene_slope(row: NDArray, column: int, frame: Frame) -> Scene:
    moved, step = row[:FIRST_LENS].copy(), STEP * (row[SIZE] if column == SIZE else 1.0)
    moved[column] = row[column] + step
    up = make_scene(moved, frame)
    moved[column] = row[column] - step
    down, rate = make_scene(moved, frame), 0.5 / step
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


@inlined
def _star_change(
    row: NDArray, column: int, frame: Frame
) -> tuple[float, float, float, float, float]:
    """The position of a column's star, the change in its θ_E², and θ_E² times its displacement."""
    kind = (column - FIRST_LENS) % 3
    einstein2, east, north = (
        row[column - kind] * frame.einstein2,
        row[column - kind + 1],
        row[column - kind + 2],
    )
    return (
        east * frame.cos + north * frame.sin,
        north * frame.cos - east * frame.sin,
        frame.einstein2 * (kind == 0),
        einstein2 * (frame.cos * (kind == 1) + frame.sin * (kind == 2)),
        einstein2 * (frame.cos * (kind == 2) - frame.sin * (kind == 1)),
    )


@inlined
def _bend_change(
    star: tuple[float, float, float, float, float], x: Real, y: Real
) -> tuple[Real, Real]:
    """The change in β at a point, for a `_star_change`."""
    dx, dy = x - star[0], y - star[1]
    inverse2 = 1.0 / (dx * dx + dy * dy + 1e-16)
    along = 2.0 * inverse2 * (dx * star[3] + dy * star[4]) + star[2]
    return (star[3] - along * dx) * inverse2, (star[4] - along * dy) * inverse2


@inlined
def point_responses(
    row: NDArray, frame: Frame, scene: Scene, points: NDArray, floor: float
) -> NDArray:
    """For each point image above `floor`, (n, 7): itself, the inverse Jacobian there, and the
    first column of its star."""
    found = np.empty((len(points), 7))
    count = 0
    for point in range(len(points)):
        if points[point, 0] < floor:
            continue
        x, y = points[point, 1], points[point, 2]
        xx, xy, yy, strongest, owner = scene.axx, scene.axy, scene.ayy, -1.0, FIRST_LENS
        for first in range(FIRST_LENS, len(row), 3):
            star = _star_change(row, first, frame)
            dx, dy = x - star[0], y - star[1]
            inverse2 = 1.0 / (dx * dx + dy * dy + 1e-16)
            tide = row[first] * frame.einstein2 * inverse2
            plus = tide * inverse2 * (dx * dx - dy * dy)
            xx, xy, yy = xx + plus, xy + 2.0 * tide * inverse2 * dx * dy, yy - plus
            if tide > strongest:
                strongest, owner = tide, first
        if 1.0 < strongest < 1e9:  # or else it is one of a crowd, whose light is a mere estimate
            scale = 1.0 / (xx * yy - xy * xy)
            found[count, 0], found[count, 1], found[count, 2] = points[point, 0], x, y
            found[count, 3], found[count, 4], found[count, 5] = yy * scale, -xy * scale, xx * scale
            found[count, 6], count = owner, count + 1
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
        gauge = make_gauge(make_scene(moved, frame), table, 1.0)
        growth += sign * (math.log(gauge.flux) - gauge.offset) / (2.0 * step)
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
        owner, shift_x, shift_y, heavier = int(first), 0.0, 0.0, 0.0
        if column < FIRST_LENS:
            bend = _sheet_change(change, x, y)
        else:
            star = _star_change(row, column, frame)
            bend = _bend_change(star, x, y)
            if owner <= column < owner + 3:
                inverse = 1.0 / (row[owner] * frame.einstein2)
                heavier, shift_x, shift_y = star[2] * inverse, star[3] * inverse, star[4] * inverse
        move_x, move_y = -xx * bend[0] - xy * bend[1], -xy * bend[0] - yy * bend[1]
        own = _star_change(row, owner, frame)
        dx, dy = x - own[0], y - own[1]
        outward = (dx * (move_x - shift_x) + dy * (move_y - shift_y)) / (dx * dx + dy * dy)
        slopes[point, 0] = flux * (growth + 4.0 * outward - 2.0 * heavier)
        slopes[point, 1], slopes[point, 2] = x, y
        slopes[point, 3], slopes[point, 4] = flux * move_x, flux * move_y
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
                (x, y, _), at = tile_nodes(cells, nodes, c, tile), c * nodes.shape[1] + tile
                beta_x = load(responses, BETA_X * size + at, LANES)
                beta_y = load(responses, BETA_Y * size + at, LANES)
                scaled = to_disk(change, beta_x, beta_y)
                change_x, change_y = _sheet_change(change, x, y)
                moved = to_disk(scene, change_x, change_y)
                slope = load(responses, PULL_X * size + at, LANES) * (scaled[0] + moved[0])
                slope = slope + load(responses, PULL_Y * size + at, LANES) * (scaled[1] + moved[1])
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
            (x, y, _), at = tile_nodes(cells, nodes, c, tile), c * nodes.shape[1] + tile
            change_x, change_y = _bend_change(star, x, y)
            moved = to_disk(scene, change_x, change_y)
            slope = load(responses, PULL_X * size + at, LANES) * moved[0]
            slope = slope + load(responses, PULL_Y * size + at, LANES) * moved[1]
            if hidden2 > 0:
                dx = x - star[0]
                dy = y - star[1]
                slope = where(dx * dx + dy * dy > hidden2, slope, slope * 0.0)
            store(out, at, slope)
