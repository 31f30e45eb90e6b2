"""A compiled reversible-jump chain (Green 1995) over a patch's stars, which needs no likelihood.

Its target is the prior at a fixed total shear, times a Gaussian that holds the lens mapping's next
terms near a noisy copy of their first values. That copy is an auxiliary variable, so a whole chain
is one proposal whose only other factor is the likelihood. See docs/methods.md#the-star-move.

The first star may be *tied*: after every step of another, it takes the place and the mass that keep
its own image where it is, and as bright.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iifit.fields.particles import MASS, OWN_X, OWN_Y, STAR_SIZE, X, Y
from iifit.fields.patch import SCORE_STEP, TOP_SCORE, softened_inverse
from iifit.fields.smc.own_image import Tie, inverse, leads_back, score_of, solve_tie
from iifit.forward.kernel.jit import called, compiled, inlined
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
        probe: the place of the tied star's image, or of a strong star that stays, or else 0.
        tied_shear: the shear at that image, or 0 if no star is tied.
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
    tied_shear: NDArray
    levers: NDArray


@inlined
def _weight(star: NDArray, scale: float, patch: PatchConstants) -> float:
    """Its θ_E², in µas²."""
    score = min(max(star[MASS], -TOP_SCORE), TOP_SCORE - 1e-9)
    position = (score + TOP_SCORE) / SCORE_STEP
    knot = int(position)
    mass = patch.masses[knot] + (position - knot) * (patch.masses[knot + 1] - patch.masses[knot])
    return patch.einstein2 * scale * mass


@inlined
def _star_terms(
    star: NDArray, options: ChainOptions, particle: int, patch: PatchConstants, out: NDArray
) -> float:
    """Write a star's share of each term to `out`, and return its strength."""
    weight = _weight(star, options.scale[particle], patch)
    motion = patch.own_motion * complex(star[OWN_X], -star[OWN_Y])
    place = complex(star[X], star[Y])
    probe = options.probe[particle]
    from_light = softened_inverse(place, patch.einstein2)
    from_probe = inverse(place - probe)

    out[SHEAR] = weight * from_light * from_light
    out[SLOPE] = out[SHEAR] * from_light
    out[BEND] = out[SLOPE] * from_light
    out[SHEAR_RATE] = out[SLOPE] * (motion + options.drift[particle].conjugate())
    out[DRIFT] = out[SHEAR] * motion
    out[PROBE_BETA] = weight * (from_probe - from_light) - out[SHEAR] * probe.conjugate()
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
def _log_ratio(residuals: NDArray, precision: NDArray, change: NDArray) -> float:
    """Of the Gaussian, when the terms change."""
    log_ratio = 0.0
    for term in range(TERMS):
        old = residuals[term]
        new = old + change[term]
        log_ratio += precision[term] * (old.real**2 + old.imag**2 - new.real**2 - new.imag**2)
    return log_ratio


@called
def _follow(tie: Tie, star: NDArray, scale: float, patch: PatchConstants, out: NDArray) -> float:
    """Write the star that satisfies a tie to `out`, and return its prior's density there, or 0."""
    place = complex(star[X], star[Y])
    found = solve_tie(tie, place, _weight(star, scale, patch), patch.einstein2)
    if not (found.volume > 0 and abs(found.place) < patch.radius):
        return 0.0
    score = score_of(found.weight / (patch.einstein2 * scale), patch.masses)
    out[MASS] = score.value
    out[X] = found.place.real
    out[Y] = found.place.imag
    out[OWN_X] = star[OWN_X]
    out[OWN_Y] = star[OWN_Y]
    return found.volume * score.slope * math.exp(-0.5 * score.value**2)


@inlined
def _run_chain(
    stars: NDArray, count: int, options: ChainOptions, particle: int, patch: PatchConstants
) -> int:
    """Change one particle's stars (slots, STAR_SIZE) in place, and return their new count."""
    max_strength = options.max_strength[particle]
    max_distance = options.max_distance[particle]
    scale = options.scale[particle]
    image_shear = options.tied_shear[particle]
    is_tied = image_shear != 0
    shares = np.zeros((len(stars), TERMS), np.complex128)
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
        is_near = math.hypot(stars[slot, X], stars[slot, Y]) < max_distance
        if strength < max_strength and is_near and not (is_tied and slot == 0):
            movable[taking_part] = slot
            taking_part += 1
    for term in range(1, TERMS):
        sigma = options.width[particle] / options.levers[particle, term - 1]
        residuals[term] = sigma * complex(np.random.randn(), np.random.randn())
        precision[term] = 0.5 / sigma**2

    expected = options.density[particle] * math.pi * max_distance**2
    trial = np.empty(STAR_SIZE)
    gained = np.empty(TERMS, np.complex128)
    change = np.empty(TERMS, np.complex128)
    follower = np.empty(STAR_SIZE)
    follower_share = np.empty(TERMS, np.complex128)
    others_shear = image_shear - shares[0, PROBE_SHEAR]
    tie = Tie(options.probe[particle], -shares[0, PROBE_BETA], others_shear, abs(image_shear) ** 2)
    tied_density = _follow(tie, stars[0], scale, patch, follower) if is_tied else 1.0
    if not tied_density > 0:
        return count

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

        if not dies:
            strength = _star_terms(trial, options, particle, patch, gained)
            if strength >= max_strength or trial[X] ** 2 + trial[Y] ** 2 >= max_distance**2:
                continue
        for term in range(TERMS):
            change[term] = (0 if dies else gained[term]) - (0 if born else shares[slot, term])

        new_tie = tie
        new_density = tied_density
        if is_tied:
            new_beta = tie.beta + change[PROBE_BETA]
            new_tie = Tie(tie.image, new_beta, tie.shear + change[PROBE_SHEAR], tie.shear2)
            new_density = _follow(new_tie, stars[0], scale, patch, follower)
            if not new_density > 0:
                continue
            _star_terms(follower, options, particle, patch, follower_share)
            for term in range(TERMS):
                change[term] += follower_share[term] - shares[0, term]

        log_ratio = _log_ratio(residuals, precision, change)
        odds *= new_density / tied_density
        if log_ratio < HOPELESS or np.random.random() >= odds * math.exp(log_ratio):
            continue
        if is_tied:
            end = complex(follower[X], follower[Y])
            start = complex(stars[0, X], stars[0, Y])
            if not leads_back(tie, end, _weight(follower, scale, patch), start, patch.einstein2):
                continue
            stars[0] = follower
            shares[0] = follower_share
            tie = new_tie
            tied_density = new_density

        for term in range(TERMS):
            residuals[term] += change[term]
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
