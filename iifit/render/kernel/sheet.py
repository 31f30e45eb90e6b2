"""The smooth part of the lens: a uniform sheet, which is denser beyond the edge of a field.

docs/methods.md#the-edge-of-a-field derives the bounds.
"""

from typing import NamedTuple

from iifit.physics.lens import Scene, length, outer_sheet
from iifit.physics.ops import Real, maximum, minimum, where
from iifit.render.kernel.jit import inlined
from iifit.render.kernel.simd import bits


class EdgeTerms(NamedTuple):
    """What the outer sheet adds to the lens mapping across each of some cells."""

    trace: Real  # to both diagonal entries of the Jacobian at the cell's centre
    plus: Real  # to the xx entry, and with the other sign to yy
    cross: Real  # to half of the xy entry
    error: Real  # the most by which the deflection departs from that linear model, µas


@inlined
def reaches_outside(scene: Scene, x: Real, y: Real, radius: Real) -> bool:
    """Whether any of some circles crosses or lies beyond the edge of a field."""
    if scene.outer_kappa <= 0:
        return False
    distance = length(x - scene.edge_x, y - scene.edge_y)
    return bits(distance + radius > scene.edge_radius) != 0


@inlined
def sheet_position(scene: Scene, x: Real, y: Real) -> tuple[Real, Real]:
    """β (µas) of the image point (x, y), from the source's centre, if there were no stars."""
    beta_x = x * scene.axx + y * scene.axy - scene.source_x
    beta_y = x * scene.axy + y * scene.ayy - scene.source_y
    if reaches_outside(scene, x, y, 0.0):
        outer_x, outer_y = outer_sheet(scene, x, y)
        beta_x = beta_x - outer_x
        beta_y = beta_y - outer_y
    return beta_x, beta_y


@inlined
def edge_terms(scene: Scene, x: Real, y: Real, diagonal: Real) -> EdgeTerms:
    """For cells with centres (x, y) and half-diagonals `diagonal`, in µas."""
    zero = x * 0.0
    dx = x - scene.edge_x
    dy = y - scene.edge_y
    distance = length(dx, dy)
    outside = distance > scene.edge_radius
    # Outside, it acts as a whole sheet, less a point mass at the centre of the stars' disc.
    beyond = maximum(distance, scene.edge_radius)
    hole = scene.outer_kappa * scene.edge_radius * scene.edge_radius
    shear = where(outside, hole / (beyond * beyond), zero)
    weight = shear / (beyond * beyond)
    bend = shear * diagonal * diagonal / maximum(distance - diagonal, scene.edge_radius)
    # The Jacobian jumps by 2κ* at the edge.
    overlap = maximum(diagonal - abs(distance - scene.edge_radius), 0.0)
    jump = 2.0 * scene.outer_kappa
    return EdgeTerms(
        where(outside, zero - scene.outer_kappa, zero),
        weight * (dy * dy - dx * dx),
        zero - weight * dx * dy,
        minimum(bend + jump * overlap, jump * diagonal),
    )
