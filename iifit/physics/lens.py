"""One configuration as a row of numbers, and the macro lens and disk that it describes."""

import math
from typing import NamedTuple

from iifit.physics.disk import deprojection, disk_radius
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
SIZE, KAPPA, GAMMA1, GAMMA2, INCLINATION, POSITION_ANGLE, SLOPE, WAVELENGTH = range(FIRST_LENS)


class Frame(NamedTuple):
    """What all configurations of one system share. Images are drawn with x on the shear axis."""

    angle: float  # of the shear axis from sky x, rad
    cos: float
    sin: float
    einstein2: float  # squared Einstein radius of one solar mass, µas²
    core: float  # µas
    thermal: float  # 1 for the disk, whose radius grows with wavelength; 0 for other profiles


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
    plus, cross = row[GAMMA1] * cos2 + row[GAMMA2] * sin2, row[GAMMA2] * cos2 - row[GAMMA1] * sin2
    degree = math.pi / 180.0
    # Position angles run from north (y) through east (x).
    sxx, sxy, syy = deprojection(
        row[INCLINATION] * degree, (90.0 - row[POSITION_ANGLE]) * degree - frame.angle
    )
    scale = 1.0 / (
        frame.thermal * disk_radius(row[SIZE], row[WAVELENGTH], row[SLOPE])
        + (1 - frame.thermal) * row[SIZE]
    )
    return Scene(
        1.0 - row[KAPPA] - plus,
        -cross,
        1.0 - row[KAPPA] + plus,
        sxx * scale,
        sxy * scale,
        syy * scale,
        frame.core * scale,
        row[SLOPE],
    )


def to_disk(scene: Scene, beta_x: Real, beta_y: Real) -> tuple[Real, Real]:
    """A source-plane vector in radii of the face-on disk."""
    return beta_x * scene.sxx + beta_y * scene.sxy, beta_x * scene.sxy + beta_y * scene.syy


def length(x: Real, y: Real) -> Real:
    return sqrt(x * x + y * y + 1e-30)  # the floor keeps the gradient finite at zero
