"""The lens equation, and the image that it makes of the disk."""

import math
from typing import NamedTuple

from iifit.physics.disk import coldness, deprojection, disk_radius, planck
from iifit.physics.ops import Real, sqrt

# A configuration is one row: these columns, then mass, x and y for each lens.
COLUMNS = (
    "theta_src",
    "kappa",
    "gamma1",
    "gamma2",
    "inclination",
    "position_angle",
    "slope",
    "wavelength",
)
FIRST_LENS = len(COLUMNS)


class Frame(NamedTuple):
    """What all configurations of one system share. Images are drawn with x on the shear axis."""

    angle: float  # of the shear axis from sky x, rad
    cos: float
    sin: float
    einstein2: float  # squared Einstein radius of one solar mass, µas²
    core: float  # µas


class Scene(NamedTuple):
    """The macro lens and the disk of one configuration, in the shear frame."""

    axx: Real  # macro Jacobian A
    axy: Real
    ayy: Real
    sxx: Real  # source-plane µas to radii of the face-on disk
    sxy: Real
    syy: Real
    core: Real  # in disk radii
    slope: Real


def make_scene(row: Real, frame: Frame) -> Scene:
    """`row[i]` is column i of COLUMNS."""
    cos2, sin2 = frame.cos**2 - frame.sin**2, 2.0 * frame.cos * frame.sin
    plus, cross = row[2] * cos2 + row[3] * sin2, row[3] * cos2 - row[2] * sin2
    degree = math.pi / 180.0
    # Position angles run from north (y) through east (x).
    sxx, sxy, syy = deprojection(row[4] * degree, (90.0 - row[5]) * degree - frame.angle)
    scale = 1.0 / disk_radius(row[0], row[7], row[6])
    return Scene(
        1.0 - row[1] - plus,
        -cross,
        1.0 - row[1] + plus,
        sxx * scale,
        sxy * scale,
        syy * scale,
        frame.core * scale,
        row[6],
    )


def place_lens(row: Real, index: int, frame: Frame) -> tuple[Real, Real, Real]:
    """Squared Einstein radius (µas²) and shear-frame position (µas) of one lens of a row."""
    first = FIRST_LENS + 3 * index
    mass, x, y = row[first], row[first + 1], row[first + 2]
    return mass * frame.einstein2, x * frame.cos + y * frame.sin, y * frame.cos - x * frame.sin


def source_position(scene: Scene, lenses: Real, x: Real, y: Real) -> tuple[Real, Real]:
    """β (µas) of the image point (x, y); `lenses` is the results of place_lens, end to end."""
    beta_x, beta_y = x * scene.axx + y * scene.axy, x * scene.axy + y * scene.ayy
    for first in range(0, len(lenses), 3):
        dx, dy = x - lenses[first + 1], y - lenses[first + 2]
        pull = lenses[first] / (dx * dx + dy * dy + 1e-16)
        beta_x, beta_y = beta_x - pull * dx, beta_y - pull * dy
    return beta_x, beta_y


def to_disk(scene: Scene, beta_x: Real, beta_y: Real) -> tuple[Real, Real]:
    """A source-plane vector in radii of the face-on disk."""
    return beta_x * scene.sxx + beta_y * scene.sxy, beta_x * scene.sxy + beta_y * scene.syy


def length(x: Real, y: Real) -> Real:
    return sqrt(x * x + y * y + 1e-30)  # the floor keeps the gradient finite at zero


def image_brightness(scene: Scene, lenses: Real, offset: Real, x: Real, y: Real) -> Real:
    """Surface brightness at the image point (x, y), times exp(offset)."""
    beta_x, beta_y = source_position(scene, lenses, x, y)
    disk_x, disk_y = to_disk(scene, beta_x, beta_y)
    return planck(coldness(length(disk_x, disk_y), scene.core, scene.slope), offset)
