"""A compiled reversible-jump chain (Green 1995) over a patch's stars, which needs no likelihood.

Its target is the prior at a fixed total shear, times a Gaussian that holds the lens mapping's next
terms near a noisy copy of their first values. That copy is an auxiliary variable, so a whole chain
is one proposal whose only other factor is the likelihood. See docs/methods.md#the-star-move.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iifit.fields.particles import MASS, OWN_X, OWN_Y, STAR_SIZE, X, Y
from iifit.fields.patch import SCORE_STEP, TOP_SCORE, softened_inverse
from iifit.forward.kernel.jit import compiled, inlined
from iifit.model.field import strength_of

# The terms of the lens mapping that are held. The first five are at the light. The last three are
# at the probe, where a second image lies, and count what the shear at the light leaves over.
TERMS = 8
SHEAR, SLOPE, BEND, SHEAR_RATE, DRIFT, PROBE_BETA, PROBE_SHEAR, PROBE_DRIFT = range(TERMS)

BIRTH_SHARE = 0.25  # of the steps; deaths take as many, and walks the rest
STRIDE_RANGE = 3.5  # a walk's stride is log-uniform over this many e-folds below 1
MASS_JUMP = 2.0  # per unit stride, in normal scores
MOTION_JUMP = 4.0  # likewise; the data say less of a motion
PLACE_JUMP = 0.3  # per unit stride, as a share of the distance within which stars move
HOPELESS = -30.0  # ln of an acceptance ratio that is not worth a random number

inlined(softened_inverse)
inlined(strength_of)


class PatchConstants(NamedTuple):
    """See `Patch`. `trace` and `shear` are those of the whole macro lens."""

    masses: NDArray
    einstein2: float
    radius: float
    own_motion: float
    trace: float
    shear: complex


class ChainOptions(NamedTuple):
    """Of each particle's chain, (particles,).

    Attributes:
        scale, density, far_variance, drift: see `Surroundings`.
        max_strength, max_distance: a star beyond either stays as it is.
        steps: how many.
        width: of the Gaussian, as a change of shear.
        shear: the total, which is fixed.
        probe: the place of a strong star that stays, or else 0.
        levers: what turns each term after the first into a change of shear, (particles, TERMS - 1).
    """

    scale: NDArray
    density: NDArray
    far_variance: NDArray
    max_strength: NDArray
    max_distance: NDArray
    steps: NDArray
    width: NDArray
    shear: NDArray
    drift: NDArray
    probe: NDArray
    levers: NDArray


@inlined
def _star_terms(
    star: NDArray, options: ChainOptions, particle: int, patch: PatchConstants, out: NDArray
) -> float:
    """Write a star's share of each term to `out`, and return its strength."""
    score = min(max(star[MASS], -TOP_SCORE), TOP_SCORE - 1e-9)
    position = (score + TOP_SCORE) / SCORE_STEP
    knot = int(position)
    mass = patch.masses[knot] + (position - knot) * (patch.masses[knot + 1] - patch.masses[knot])
    weight = patch.einstein2 * options.scale[particle] * mass
    motion = patch.own_motion * complex(star[OWN_X], -star[OWN_Y])
    place = complex(star[X], star[Y])
    probe = options.probe[particle]
    inverse = softened_inverse(place, patch.einstein2)
    from_probe = softened_inverse(place - probe, patch.einstein2)

    out[SHEAR] = weight * inverse * inverse
    out[SLOPE] = out[SHEAR] * inverse
    out[BEND] = out[SLOPE] * inverse
    out[SHEAR_RATE] = out[SLOPE] * (motion + options.drift[particle].conjugate())
    out[DRIFT] = out[SHEAR] * motion
    out[PROBE_BETA] = weight * (from_probe - inverse) - out[SHEAR] * probe.conjugate()
    out[PROBE_SHEAR] = weight * from_probe * from_probe - out[SHEAR]
    out[PROBE_DRIFT] = out[PROBE_SHEAR] * motion
    return strength_of(weight, place, patch.einstein2, patch.trace, patch.shear)


@inlined
def _draw_star(max_distance: float, out: NDArray) -> None:
    distance = max_distance * math.sqrt(np.random.random())
    angle = 2 * math.pi * np.random.random()
    out[X] = distance * math.cos(angle)
    out[Y] = distance * math.sin(angle)
    out[MASS] = np.random.randn()
    out[OWN_X] = np.random.randn()
    out[OWN_Y] = np.random.randn()


@inlined
def _walk_star(star: NDArray, max_distance: float, out: NDArray) -> None:
    """A Crank-Nicolson step in the normal scores, and a random walk in the place."""
    stride = math.exp(-STRIDE_RANGE * np.random.random())
    for column in (MASS, OWN_X, OWN_Y):
        jump = min(1.0, stride * (MASS_JUMP if column == MASS else MOTION_JUMP))
        out[column] = math.sqrt(1 - jump**2) * star[column] + jump * np.random.randn()
    out[X] = star[X] + PLACE_JUMP * max_distance * stride * np.random.randn()
    out[Y] = star[Y] + PLACE_JUMP * max_distance * stride * np.random.randn()


@inlined
def _log_ratio(residuals: NDArray, precision: NDArray, gained: NDArray, lost: NDArray) -> float:
    """Of the Gaussian, when the terms gain one star's share and lose another's."""
    change = 0.0
    for term in range(TERMS):
        old = residuals[term]
        new = old + gained[term] - lost[term]
        change += precision[term] * (old.real**2 + old.imag**2 - new.real**2 - new.imag**2)
    return change


@inlined
def _run_chain(
    stars: NDArray, count: int, options: ChainOptions, particle: int, patch: PatchConstants
) -> int:
    """Change one particle's stars (slots, STAR_SIZE) in place, and return their new count."""
    max_strength = options.max_strength[particle]
    max_distance = options.max_distance[particle]
    shares = np.empty((len(stars), TERMS), np.complex128)
    movable = np.empty(len(stars), np.int64)  # the slots of the stars that take part
    taking_part = 0

    # The first residual is the far stars' shear, with its sign changed, and has that one's prior.
    residuals = np.empty(TERMS, np.complex128)
    precision = np.empty(TERMS)
    residuals[SHEAR] = -options.shear[particle]
    precision[SHEAR] = 0.5 / options.far_variance[particle]
    for slot in range(count):
        strength = _star_terms(stars[slot], options, particle, patch, shares[slot])
        residuals[SHEAR] += shares[slot, SHEAR]
        if strength < max_strength and math.hypot(stars[slot, X], stars[slot, Y]) < max_distance:
            movable[taking_part] = slot
            taking_part += 1
    for term in range(1, TERMS):
        sigma = options.width[particle] / options.levers[particle, term - 1]
        residuals[term] = sigma * complex(np.random.randn(), np.random.randn())
        precision[term] = 0.5 / sigma**2

    expected = options.density[particle] * math.pi * max_distance**2
    trial = np.empty(STAR_SIZE)
    gained = np.empty(TERMS, np.complex128)
    lost = np.empty(TERMS, np.complex128)
    for _ in range(int(options.steps[particle])):
        kind = np.random.random()
        born = kind < BIRTH_SHARE
        dies = BIRTH_SHARE <= kind < 2 * BIRTH_SHARE
        if (born and count == len(stars)) or (not born and not taking_part):
            continue
        pick = int(np.random.random() * taking_part)
        slot = count if born else movable[pick]
        odds = 1.0
        if born:
            _draw_star(max_distance, trial)
            odds = expected / (taking_part + 1)
        elif dies:
            odds = taking_part / expected
        else:
            _walk_star(stars[slot], max_distance, trial)

        for term in range(TERMS):
            gained[term] = 0
            lost[term] = 0 if born else shares[slot, term]
        if not dies:
            strength = _star_terms(trial, options, particle, patch, gained)
            if strength >= max_strength or trial[X] ** 2 + trial[Y] ** 2 >= max_distance**2:
                continue
        change = _log_ratio(residuals, precision, gained, lost)
        if change < HOPELESS or np.random.random() >= odds * math.exp(change):
            continue

        for term in range(TERMS):
            residuals[term] += gained[term] - lost[term]
        if dies:  # the last star fills the gap
            count -= 1
            taking_part -= 1
            movable[pick] = movable[taking_part]
            stars[slot] = stars[count]
            shares[slot] = shares[count]
            for other in range(taking_part):
                if movable[other] == count:
                    movable[other] = slot
        else:
            stars[slot] = trial
            shares[slot] = gained
        if born:
            movable[taking_part] = slot
            count += 1
            taking_part += 1
    return count


@compiled
def reshuffle(
    stars: NDArray, count: NDArray, options: ChainOptions, patch: PatchConstants, seed: int
) -> None:
    """Run each particle's chain on its stars (particles, slots, STAR_SIZE) and count, in place."""
    np.random.seed(seed)
    for particle in range(len(stars)):
        count[particle] = _run_chain(stars[particle], count[particle], options, particle, patch)
