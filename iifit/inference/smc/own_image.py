"""A star's own image, and the star that would make a given one; see docs/methods.md#tied-stars.

Places are complex numbers in µas, and a weight is a star's θ_E² in µas².
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from iifit.model.patch import KNOTS, SCORE_STEP, SOFTENING, TOP_SCORE, softened_inverse
from iifit.render.kernel.jit import called, compiled, inlined

FIRST_GUESSES = 3  # fixed-point steps, which bring Newton's method within reach
DAMPING = 0.3  # of a weight, which keeps a first guess finite where the others' β is 0
NEWTON_STEPS = 8
SOLVED = 1e-11  # a residual's square
SAME_PLACE = 1e-3  # µas; two solutions that lie this near are one
FAINT = 0.05  # a star's weight over |β|², below which its image is too faint to be worth finding
MAIN_IMAGE = 0.4  # solar Einstein radii from the origin, within which an image is the main one

inlined(softened_inverse)


class StarImages(NamedTuple):
    """Each star's image, and the shear there, (particles, slots). Both are NaN if it has none."""

    place: NDArray
    shear: NDArray


class Tie(NamedTuple):
    """What a star must do: make an image at `image`, where the shear's square is `shear2`.

    Each is a number, or an array with one for each particle.

    Attributes:
        beta, shear: at the image, from everything but that star.
    """

    image: Any
    beta: Any
    shear: Any
    shear2: Any


class TiedStar(NamedTuple):
    """The star that satisfies a `Tie`.

    Attributes:
        volume: the volume of (place, ln weight) for each unit of β and of `shear2`; 0 if there is
            no star.
    """

    place: complex
    weight: float
    volume: float


class MassScore(NamedTuple):
    """A mass's normal score, and its slope in ln mass, which is 0 outside the mass function."""

    value: float
    slope: float


@inlined
def inverse(place: complex) -> complex:
    """1 / conj(place), and 0 at 0."""
    return place * (1 / (place.real**2 + place.imag**2 + 1e-30))


@inlined
def score_of(mass: float, masses: NDArray) -> MassScore:
    """The reverse of the look-up in `Patch.lenses`."""
    masses = masses[:KNOTS]
    if not masses[0] < mass < masses[-1]:
        return MassScore(0.0, 0.0)
    knot = np.searchsorted(masses, mass) - 1
    rise = masses[knot + 1] - masses[knot]
    position = knot + (mass - masses[knot]) / rise
    return MassScore(position * SCORE_STEP - TOP_SCORE, mass * SCORE_STEP / rise)


@inlined
def _cross(one: complex, other: complex) -> float:
    return one.real * other.imag - one.imag * other.real


@inlined
def dot(one: complex, other: complex) -> float:
    return one.real * other.real + one.imag * other.imag


@called
def solve_tie(tie: Tie, place: complex, weight: float, einstein2: float) -> TiedStar:
    """By Newton's method in x, y and ln weight, from a star nearby."""
    softening2 = (SOFTENING * einstein2) ** 2
    conjugate_image = tie.image.conjugate()
    for _ in range(NEWTON_STEPS):
        near = inverse(place - tie.image)
        far = softened_inverse(place, einstein2)
        own_beta = weight * (near - far - far * far * conjugate_image)
        own_shear = weight * (near * near - far * far)
        beta = tie.beta + own_beta
        shear = tie.shear + own_shear
        excess = dot(shear, shear) - tie.shear2

        distance2 = dot(place, place)
        damped = 1 / (distance2**2 + softening2)
        fading = 2 * (softening2 - distance2**2) * damped**2
        far_by_x = distance2 * damped + place * (fading * place.real)
        far_by_y = 1j * (distance2 * damped) + place * (fading * place.imag)
        near_by_x = -near * near
        near_by_y = 1j * near * near
        beta_by_x = weight * (near_by_x - far_by_x * (1 + 2 * far * conjugate_image))
        beta_by_y = weight * (near_by_y - far_by_y * (1 + 2 * far * conjugate_image))
        excess_by_x = 4 * weight * dot(shear, near * near_by_x - far * far_by_x)
        excess_by_y = 4 * weight * dot(shear, near * near_by_y - far * far_by_y)

        # The place follows from β, for the residual and for a change of weight. That leaves one
        # equation, for the weight.
        area = _cross(beta_by_x, beta_by_y)
        x_for_beta = _cross(beta_by_y, beta) / area
        y_for_beta = _cross(beta, beta_by_x) / area
        x_for_weight = _cross(beta_by_y, own_beta) / area
        y_for_weight = _cross(own_beta, beta_by_x) / area
        slope = 2 * dot(shear, own_shear) + excess_by_x * x_for_weight + excess_by_y * y_for_weight
        if dot(beta, beta) + (excess / tie.shear2) ** 2 < SOLVED:
            return TiedStar(place, weight, 1 / abs(area * slope))
        growth = -(excess + excess_by_x * x_for_beta + excess_by_y * y_for_beta) / slope
        if not abs(growth) < 1:
            break
        place += complex(x_for_beta + growth * x_for_weight, y_for_beta + growth * y_for_weight)
        weight *= 1 + growth
    return TiedStar(place, weight, 0.0)


@inlined
def leads_back(tie: Tie, end: complex, weight: float, start: complex, einstein2: float) -> bool:
    """Whether the reverse of a move, from its end and to its first tie, would find its start."""
    back = solve_tie(tie, end, weight, einstein2)
    return back.volume > 0 and abs(back.place - start) < SAME_PLACE


class _ImageMapping(NamedTuple):
    beta: complex
    shear: complex


@inlined
def _mapping(
    image: complex, smooth: _ImageMapping, trace: float, weights: NDArray, places: NDArray
) -> _ImageMapping:
    beta = smooth.beta + trace * image + smooth.shear * image.conjugate()
    shear = smooth.shear
    for slot in range(len(weights)):
        near = inverse(places[slot] - image)
        beta += weights[slot] * near
        shear += weights[slot] * near * near
    return _ImageMapping(beta, shear)


@compiled
def find_own_images(
    weights: NDArray, places: NDArray, beta: NDArray, shear: NDArray, trace: NDArray, unit: float
) -> StarImages:
    """For stars (particles, slots), and the smooth lens's β and shear at the origin (particles,).

    `unit` is the solar Einstein radius.
    """
    found = StarImages(np.full(places.shape, np.nan + 0j), np.full(places.shape, np.nan + 0j))
    for particle in range(len(weights)):
        count = (weights[particle] > 0).sum()
        own_weights = weights[particle, :count]
        own_places = places[particle, :count]
        smooth = _ImageMapping(beta[particle], shear[particle])
        for slot in range(count):
            weight = own_weights[slot]
            star = own_places[slot]
            rest = _mapping(star, smooth, trace[particle], own_weights, own_places).beta
            if weight < FAINT * dot(rest, rest):
                continue
            image = star
            for _ in range(FIRST_GUESSES):
                image = star + rest * (weight / (dot(rest, rest) + DAMPING * weight))
                rest = _mapping(image, smooth, trace[particle], own_weights, own_places).beta
                rest -= weight * inverse(star - image)
            for _ in range(NEWTON_STEPS):
                there = _mapping(image, smooth, trace[particle], own_weights, own_places)
                step = trace[particle] * there.beta - there.shear * there.beta.conjugate()
                image -= step * (1 / (trace[particle] ** 2 - dot(there.shear, there.shear)))
            if dot(there.beta, there.beta) < SOLVED and abs(image) > MAIN_IMAGE * unit:
                found.place[particle, slot] = image
                found.shear[particle, slot] = there.shear
    return found


class Retied(NamedTuple):
    """New stars, with ln of the ratio of their volumes to the old ones', each (particles,)."""

    place: NDArray
    score: NDArray
    log_ratio: NDArray


@compiled
def retie(
    old: Tie,
    new: Tie,
    place: NDArray,
    weight: NDArray,
    per_mass: NDArray,
    tables: NDArray,
    einstein2: float,
) -> Retied:
    """Move one star of each particle from one tie to another. The ties hold arrays (particles,).

    The volumes are of the star's place and score, for each unit of β and of `shear2`.

    Args:
        per_mass: the weight of each unit of the `tables` of masses; see `Surroundings`.
    """
    found = Retied(place.copy(), np.zeros(len(place)), np.full(len(place), -np.inf))
    for row in range(len(place)):
        masses = tables[min(row, len(tables) - 1)]
        before = _row_of(old, row)
        start = solve_tie(before, place[row], weight[row], einstein2)
        end = solve_tie(_row_of(new, row), place[row], weight[row], einstein2)
        if not (start.volume > 0 and end.volume > 0):
            continue
        if leads_back(before, end.place, end.weight, place[row], einstein2):
            old_score = score_of(weight[row] / per_mass[row], masses)
            new_score = score_of(end.weight / per_mass[row], masses)
            if old_score.slope > 0 and new_score.slope > 0:
                ratio = end.volume * new_score.slope / (start.volume * old_score.slope)
                found.place[row] = end.place
                found.score[row] = new_score.value
                found.log_ratio[row] = math.log(ratio)
    return found


@inlined
def _row_of(ties: Any, row: int) -> Tie:
    return Tie(ties.image[row], ties.beta[row], ties.shear[row], ties.shear2[row])
