"""A compiled Markov chain over a patch's stars that needs no likelihood.

Its target is the prior at a fixed total shear, times a Gaussian that holds the lens mapping's next
terms near a noisy copy of their first values. That copy is an auxiliary variable, so a whole chain
is one proposal whose only other factor is the likelihood.
"""

import math

import numpy as np
from numpy.typing import NDArray

from iifit.fields.patch import (
    MASS,
    OWN_X,
    OWN_Y,
    SCORE_STEP,
    SCORES,
    X,
    Y,
    softened_inverse,
    strength_of,
)
from iifit.forward.kernel.jit import compiled, inlined

# At the light: the shear, its slope and bend on the sky, its rate, and the light's own drift. At
# the strongest star, where a second image lies: what that shear leaves of the deflection, of the
# shear, and of the drift.
TERMS = 8
TOP_SCORE = float(SCORES[-1])
Constants = tuple[float, float, float, float, complex]
inlined(softened_inverse)
inlined(strength_of)


@inlined
def _terms(
    star: NDArray,
    scale: float,
    drift: complex,
    probe: complex,
    masses: NDArray,
    constants: Constants,
    out: NDArray,
) -> float:
    """Write a star's share of each term to `out`, and return its strength."""
    einstein2, _, own_motion, trace, shear = constants
    position = (min(max(star[MASS], -TOP_SCORE), TOP_SCORE - 1e-9) + TOP_SCORE) / SCORE_STEP
    knot = int(position)
    weight = (
        einstein2 * scale * (masses[knot] + (position - knot) * (masses[knot + 1] - masses[knot]))
    )
    own = own_motion * complex(star[OWN_X], -star[OWN_Y])
    place = complex(star[X], star[Y])
    inverse, beside = softened_inverse(place, einstein2), softened_inverse(place - probe, einstein2)
    out[0] = weight * inverse * inverse
    out[1] = out[0] * inverse
    out[2], out[3], out[4] = out[1] * inverse, out[1] * (own + drift.conjugate()), out[0] * own
    out[5] = weight * (beside - inverse) - out[0] * probe.conjugate()
    out[6] = weight * beside * beside - out[0]
    out[7] = out[6] * own
    return strength_of(weight, place, einstein2, trace, shear)


@compiled
def reshuffle(
    stars: NDArray,
    count: NDArray,
    options: NDArray,
    held: NDArray,
    masses: NDArray,
    levers: NDArray,
    constants: Constants,
    seed: int,
) -> None:
    """Run each member's chain, in place.

    Args:
        options: (members, 7): the mass scale, the density, the far shear's variance, the strength
            and the radius beyond which stars stay as they are, the steps, and the Gaussian's width.
        held: (members, 3): the total shear, the shared motion, and the strongest star's place.
        levers: (members, TERMS - 1): what turns each further term into a change of shear.
        constants: θ_E² of a solar mass, the patch's radius, the stars' own motion, and the macro
            Jacobian's trace and shear.
    """
    np.random.seed(seed)
    slots = stars.shape[1]
    shares, strengths = np.empty((slots, TERMS), np.complex128), np.empty(slots)
    misses, new = np.empty(TERMS, np.complex128), np.empty(TERMS, np.complex128)
    weights, trial, free = np.empty(TERMS), np.empty(5), np.empty(slots, np.int64)
    for member in range(len(stars)):
        scale, density, far_variance, strongest, inner, steps, width = options[member]
        own, drift, size, movable = stars[member], held[member, 1], count[member], 0
        misses[0], weights[0], probe = -held[member, 0], 0.5 / far_variance, held[member, 2]
        for star in range(size):
            strengths[star] = _terms(
                own[star], scale, drift, probe, masses, constants, shares[star]
            )
            misses[0] += shares[star, 0]
            if strengths[star] < strongest and math.hypot(own[star, X], own[star, Y]) < inner:
                free[movable], movable = star, movable + 1
        for term in range(1, TERMS):
            sigma = width / levers[member, term - 1]
            misses[term], weights[term] = (
                sigma * complex(np.random.randn(), np.random.randn()),
                0.5 / sigma**2,
            )
        expected = density * math.pi * inner**2

        for _ in range(int(steps)):
            kind = np.random.random()
            born, dies = kind < 0.25, 0.25 <= kind < 0.5
            if (born and size == slots) or (not born and not movable):
                continue
            pick = int(np.random.random() * movable)
            star, odds = size if born else free[pick], 1.0
            if born:
                reach, angle = (
                    inner * math.sqrt(np.random.random()),
                    2 * math.pi * np.random.random(),
                )
                trial[X], trial[Y] = reach * math.cos(angle), reach * math.sin(angle)
                trial[MASS], trial[OWN_X], trial[OWN_Y] = (
                    np.random.randn(),
                    np.random.randn(),
                    np.random.randn(),
                )
                odds = expected / (movable + 1)
            elif dies:
                odds = movable / expected
            else:
                stride = math.exp(-3.5 * np.random.random())
                trial[:] = own[star]
                for field in (MASS, OWN_X, OWN_Y):
                    jump = min(1.0, stride * (2.0 if field == MASS else 4.0))
                    trial[field] = math.sqrt(1 - jump**2) * trial[field] + jump * np.random.randn()
                trial[X] += 0.3 * inner * stride * np.random.randn()
                trial[Y] += 0.3 * inner * stride * np.random.randn()
            strength, change = 0.0, 0.0
            new[:] = 0
            if not dies:
                strength = _terms(trial, scale, drift, probe, masses, constants, new)
                if strength >= strongest or trial[X] ** 2 + trial[Y] ** 2 >= inner**2:
                    continue
            for term in range(TERMS):
                miss = misses[term] + new[term] - (0j if born else shares[star, term])
                change += weights[term] * (
                    misses[term].real ** 2 + misses[term].imag ** 2 - miss.real**2 - miss.imag**2
                )
            if change < -30 or np.random.random() >= odds * math.exp(change):
                continue
            for term in range(TERMS):
                misses[term] += new[term] - (0j if born else shares[star, term])
            if dies:  # the last star fills the gap
                size, movable = size - 1, movable - 1
                free[pick] = free[movable]
                own[star], shares[star] = own[size], shares[size]
                for other in range(movable):
                    free[other] = star if free[other] == size else free[other]
            else:
                own[star], shares[star] = trial, new
            if born:
                free[movable], size, movable = star, size + 1, movable + 1
        count[member] = size
