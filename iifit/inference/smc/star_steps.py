"""The steps of a chain over stars, each with its odds under a Poisson field.

docs/methods.md#the-star-move derives them.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iifit.inference.smc.constraint import Star, complex_normal
from iifit.inference.smc.own_image import dot, inverse
from iifit.model.patch import (
    COMPACT_MASS,
    COMPACT_SCORE,
    MASS,
    OWN_X,
    OWN_Y,
    SCORE_STEP,
    STAR_SIZE,
    TOP_SCORE,
    X,
    Y,
)
from iifit.render.kernel.jit import inlined

# A chain's roster has these columns after a star's own. The second is the size of its shear.
WEIGHT, PULL = range(STAR_SIZE, STAR_SIZE + 2)
COLUMNS = STAR_SIZE + 2
NO_STAR = Star(0.0, 0.0, 1 + 0j, 0j)

# The shares of the kinds of walk. The rest change a star's place alone.
MASS_SHARE = 0.3
MOTION_SHARE = 0.15
FLIP_SHARE = 0.1
PLACE_STRIDE = 0.3  # at most, in about half of the star's own distance


class Step(NamedTuple):
    """A star after a step, and the ratio of the prior and of the proposals."""

    star: Star
    odds: float


@inlined
def weight_of(score: float, per_mass: float, masses: NDArray) -> float:
    """As `Patch.lenses` looks a mass up."""
    if score > masses[COMPACT_SCORE]:
        return per_mass * masses[COMPACT_MASS]
    position = (min(max(score, -TOP_SCORE), TOP_SCORE - 1e-9) + TOP_SCORE) * (1 / SCORE_STEP)
    knot = np.uintp(position)
    low = masses[knot]
    return per_mass * (low + (position - knot) * (masses[knot + np.uintp(1)] - low))


@inlined
def shear_of(star: Star) -> complex:
    from_light = inverse(star.place)
    return star.weight * from_light * from_light


@inlined
def pull_of(star: Star) -> float:
    return star.weight / dot(star.place, star.place)


@inlined
def read_star(stars: NDArray, slot: int, weight: float) -> Star:
    row = np.uintp(slot)
    place = complex(stars[row, X], stars[row, Y])
    return Star(stars[row, MASS], weight, place, complex(stars[row, OWN_X], stars[row, OWN_Y]))


@inlined
def write_star(stars: NDArray, slot: int, star: Star) -> None:
    row = np.uintp(slot)
    stars[row, MASS] = star.score
    stars[row, X] = star.place.real
    stars[row, Y] = star.place.imag
    stars[row, OWN_X] = star.motion.real
    stars[row, OWN_Y] = star.motion.imag


@inlined
def enlisted(roster: NDArray, slot: int) -> Star:
    return read_star(roster, slot, roster[np.uintp(slot), WEIGHT])


@inlined
def enlist(roster: NDArray, slot: int, star: Star) -> None:
    write_star(roster, slot, star)
    roster[np.uintp(slot), WEIGHT] = star.weight
    roster[np.uintp(slot), PULL] = pull_of(star)


@inlined
def newborn(reach: float, per_mass: float, masses: NDArray, rng: np.random.Generator) -> Star:
    """From the prior, within a radius."""
    place = 1 + 1j
    while dot(place, place) >= 1:
        place = complex(2 * rng.random() - 1, 2 * rng.random() - 1)
    score = rng.standard_normal()
    return Star(score, weight_of(score, per_mass, masses), reach * place, complex_normal(rng))


@inlined
def walk(star: Star, per_mass: float, masses: NDArray, rng: np.random.Generator) -> Step:
    """A new mass and a flip to the other side both keep the star's shear at the light."""
    kind = rng.random()
    stride = rng.random() ** 2
    if kind < MASS_SHARE:
        score = math.sqrt(1 - stride**2) * star.score + stride * rng.standard_normal()
        weight = weight_of(score, per_mass, masses)
        growth = weight / star.weight
        return Step(Star(score, weight, star.place * math.sqrt(growth), star.motion), growth)
    if kind < MASS_SHARE + MOTION_SHARE:
        motion = math.sqrt(1 - stride) * star.motion + math.sqrt(stride) * complex_normal(rng)
        return Step(Star(star.score, star.weight, star.place, motion), 1.0)
    if kind < MASS_SHARE + MOTION_SHARE + FLIP_SHARE:
        return Step(Star(star.score, star.weight, -star.place, -star.motion), 1.0)
    half = PLACE_STRIDE * stride * complex_normal(rng)
    factor = (1 + half) * inverse(1 - half).conjugate()  # the opposite step undoes it
    moved = Star(star.score, star.weight, star.place * factor, star.motion)
    return Step(moved, dot(factor, factor))


@inlined
def pick_partner(roster: NDArray, count: int, other: int, share: float) -> tuple[int, float]:
    """A star but `other`, in proportion to its pull, for a uniform share; and all the pulls."""
    total = 0.0
    for slot in range(count):
        total += roster[np.uintp(slot), PULL] * (slot != other)
    partner = 0
    running = 0.0
    for slot in range(count - 1):
        running += roster[np.uintp(slot), PULL] * (slot != other)
        partner += running <= share * total
    return partner, total


@inlined
def make_up(partner: Star, gain: complex, pulls: float) -> Step:
    """Move a star so that its shear falls by another's gain. `pulls` is from `pick_partner`."""
    shear = shear_of(partner)
    factor = cmath.sqrt(shear.conjugate() * inverse(shear - gain))
    moved = Star(partner.score, partner.weight, partner.place * factor, partner.motion)
    reverse_pulls = pulls + pull_of(moved) - pull_of(partner)
    return Step(moved, dot(factor, factor) ** 2 * pulls / reverse_pulls)
