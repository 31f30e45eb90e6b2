"""A compiled reversible-jump chain (Green 1995) over a patch's stars, which needs no likelihood.

Its target is the prior at a fixed total shear, times a Gaussian that holds the lens mapping's next
terms near a noisy copy of their first values. That copy is an auxiliary variable, so a whole chain
is one proposal whose only other factor is the likelihood. See docs/methods.md#the-star-move.

The first star may be *tied*: after every step of another, it takes the place and the mass that keep
its own image where it is, and as bright.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from iifit.inference.smc.constraint import (
    RelativeMotion,
    Star,
    Terms,
    draw_bulk,
    draw_constraint,
    exchanged,
    marginalise_bulk,
    terms_of,
)
from iifit.inference.smc.own_image import Tie, dot, leads_back, score_of, solve_tie
from iifit.inference.smc.star_steps import (
    COLUMNS,
    NO_STAR,
    Step,
    enlist,
    enlisted,
    make_up,
    newborn,
    pick_partner,
    read_star,
    shear_of,
    walk,
    weight_of,
    write_star,
)
from iifit.model.field import strength_of
from iifit.model.patch import MASS
from iifit.render.kernel.jit import called, compiled, inlined

BIRTH_SHARE = 0.25  # of the steps; deaths take as many, and walks the rest
PARTNERED_SHARE = 0.3  # of the steps, in which a second star makes up the first one's shear
HOPELESS = -30.0  # ln of an acceptance ratio that is not worth a random number
NO_TERMS = Terms(*[0j] * len(Terms._fields))

inlined(strength_of)


class PatchConstants(NamedTuple):
    """See `Patch`. `trace` and `shear` are those of the whole macro lens."""

    einstein2: float
    radius: float
    own_motion: float
    trace: float
    shear: complex


class ChainOptions(NamedTuple):
    """The options of one particle's chain, or of each.

    Attributes:
        per_mass: the weight of each unit of the table of masses.
        density: the density of stars, for each µas².
        max_strength, max_distance: a star beyond either stays as it is.
        steps: how many.
        shear: the total, which is fixed.
        second_image: the place of the tied star's image, or of a strong star that stays, or else 0.
        tied_shear: the shear at that image, or 0 if no star is tied.
    """

    per_mass: Any
    density: Any
    max_strength: Any
    max_distance: Any
    steps: Any
    shear: Any
    second_image: Any
    tied_shear: Any
    stiffness: Terms
    relative_motion: RelativeMotion


class _Change(NamedTuple):
    """A change of the star in one slot of the roster. With odds of 0 there is none."""

    slot: int
    old: Star
    new: Star
    odds: float


NO_CHANGE = _Change(0, NO_STAR, NO_STAR, 0.0)


class _Ending(NamedTuple):
    filled: int
    bulk: complex


@inlined
def _takes_part(star: Star, chain: ChainOptions, patch: PatchConstants) -> bool:
    strength = strength_of(star.weight, star.place, patch.einstein2, patch.trace, patch.shear)
    is_near = dot(star.place, star.place) < chain.max_distance**2
    return is_near & (strength < chain.max_strength)


@inlined
def _exchange(
    total: Terms, old: Star, new: Star, second_image: complex, patch: PatchConstants
) -> Terms:
    before = terms_of(old, second_image, patch.einstein2, patch.own_motion)
    return exchanged(total, before, terms_of(new, second_image, patch.einstein2, patch.own_motion))


@inlined
def _tie_of(total: Terms, tied: Star, chain: ChainOptions, patch: PatchConstants) -> Tie:
    """Without the terms of the stars that move, which `_shifted` adds."""
    others = _exchange(total, tied, NO_STAR, chain.second_image, patch)
    beta = others.image_beta - total.image_beta
    shear = chain.tied_shear + others.image_shear - total.image_shear
    return Tie(chain.second_image, beta, shear, dot(chain.tied_shear, chain.tied_shear))


@inlined
def _shifted(tie: Tie, before: Terms, after: Terms) -> Tie:
    beta = tie.beta + after.image_beta - before.image_beta
    return Tie(tie.image, beta, tie.shear + after.image_shear - before.image_shear, tie.shear2)


@called
def _follow(tie: Tie, star: Star, per_mass: float, masses: NDArray, patch: PatchConstants) -> Step:
    """The star that satisfies a tie, and its prior's density there, or 0."""
    found = solve_tie(tie, star.place, star.weight, patch.einstein2)
    if not (found.volume > 0 and dot(found.place, found.place) < patch.radius**2):
        return Step(star, 0.0)
    score = score_of(found.weight / per_mass, masses)
    density = found.volume * score.slope * math.exp(-0.5 * score.value**2)
    return Step(Star(score.value, found.weight, found.place, star.motion), density)


@inlined
def _first_change(
    roster: NDArray,
    count: int,
    has_room: bool,
    chain: ChainOptions,
    patch: PatchConstants,
    masses: NDArray,
    rng: np.random.Generator,
) -> _Change:
    """A birth, a death or a walk, among the first `count` stars of the roster."""
    expected = chain.density * math.pi * chain.max_distance**2
    kind = rng.random()
    if kind < BIRTH_SHARE:
        if not has_room:
            return NO_CHANGE
        new = newborn(chain.max_distance, chain.per_mass, masses, rng)
        change = _Change(count, NO_STAR, new, expected / (count + 1))
    elif not count:
        return NO_CHANGE
    else:
        slot = int(rng.random() * count)
        old = enlisted(roster, slot)
        if kind < 2 * BIRTH_SHARE:
            return _Change(slot, old, NO_STAR, count / expected)
        step = walk(old, chain.per_mass, masses, rng)
        change = _Change(slot, old, step.star, step.odds)
    return change if _takes_part(change.new, chain, patch) else NO_CHANGE


@inlined
def _partners_change(
    roster: NDArray,
    count: int,
    first: _Change,
    chain: ChainOptions,
    patch: PatchConstants,
    rng: np.random.Generator,
) -> _Change:
    """The change of another star, which makes up the shear of the first."""
    slot, pulls = pick_partner(roster, count, first.slot, rng.random())
    if not pulls > 0:
        return NO_CHANGE
    old = enlisted(roster, slot)
    step = make_up(old, shear_of(first.new) - shear_of(first.old), pulls)
    if not _takes_part(step.star, chain, patch):
        return NO_CHANGE
    return _Change(slot, old, step.star, step.odds)


@inlined
def _make(change: _Change, roster: NDArray, count: int) -> int:
    """Returns the new count. After a death, the last star fills the gap."""
    if not change.new.weight:
        enlist(roster, change.slot, enlisted(roster, count - 1))
        return count - 1
    enlist(roster, change.slot, change.new)
    return max(count, change.slot + 1)


@called
def _run_chain(
    stars: NDArray,
    filled: int,
    bulk: complex,
    chain: ChainOptions,
    patch: PatchConstants,
    masses: NDArray,
    roster: NDArray,
    rng: np.random.Generator,
) -> _Ending:
    """Change one particle's stars (slots, STAR_SIZE) in place. `roster` is a workspace."""
    is_tied = chain.tied_shear != 0
    total = NO_TERMS
    staying = 0
    count = 0
    for slot in range(filled):
        star = read_star(stars, slot, weight_of(stars[slot, MASS], chain.per_mass, masses))
        total = _exchange(total, NO_STAR, star, chain.second_image, patch)
        if _takes_part(star, chain, patch) and not (is_tied and slot == 0):
            enlist(roster, count, star)
            count += 1
        else:
            write_star(stars, staying, star)
            staying += 1

    constraint = draw_constraint(
        total, chain.shear, bulk, chain.stiffness, chain.relative_motion, rng
    )
    marginal = marginalise_bulk(total, constraint)
    tied = Step(read_star(stars, 0, weight_of(stars[0, MASS], chain.per_mass, masses)), 1.0)
    tie = _tie_of(total, tied.star, chain, patch)
    if is_tied:
        tied = _follow(tie, tied.star, chain.per_mass, masses, patch)

    for _ in range(int(chain.steps) if tied.odds > 0 else 0):
        has_room = staying + count < len(stars)
        change = _first_change(roster, count, has_room, chain, patch, masses, rng)
        if not change.odds:
            continue
        trial = _exchange(total, change.old, change.new, chain.second_image, patch)
        odds = change.odds
        partner = NO_CHANGE
        if rng.random() < PARTNERED_SHARE:
            partner = _partners_change(roster, count, change, chain, patch, rng)
            if not partner.odds:
                continue
            trial = _exchange(trial, partner.old, partner.new, chain.second_image, patch)
            odds *= partner.odds

        new_tie = tie
        follower = tied
        if is_tied:
            new_tie = _shifted(tie, total, trial)
            follower = _follow(new_tie, tied.star, chain.per_mass, masses, patch)
            trial = _exchange(trial, tied.star, follower.star, chain.second_image, patch)
            odds *= follower.odds / tied.odds

        new_marginal = marginalise_bulk(trial, constraint)
        gain = new_marginal.exponent - marginal.exponent
        odds *= new_marginal.volume / marginal.volume
        if not (gain > HOPELESS and rng.random() < odds * math.exp(gain)):
            continue
        end = follower.star
        if is_tied and not leads_back(tie, end.place, end.weight, tied.star.place, patch.einstein2):
            continue

        total = trial
        marginal = new_marginal
        tie = new_tie
        tied = follower
        if partner.odds:
            enlist(roster, partner.slot, partner.new)
        count = _make(change, roster, count)

    if is_tied and tied.odds > 0:
        write_star(stars, 0, tied.star)
    for slot in range(count):
        write_star(stars, staying + slot, enlisted(roster, slot))
    return _Ending(staying + count, draw_bulk(marginal, chain.relative_motion, rng))


@inlined
def _chain_of(options: ChainOptions, row: int) -> ChainOptions:
    stiffness = options.stiffness
    relative_motion = options.relative_motion
    return ChainOptions(
        options.per_mass[row],
        options.density[row],
        options.max_strength[row],
        options.max_distance[row],
        options.steps[row],
        options.shear[row],
        options.second_image[row],
        options.tied_shear[row],
        Terms(
            stiffness.shear[row],
            stiffness.slope[row],
            stiffness.bend[row],
            stiffness.shear_rate[row],
            stiffness.slope_rate[row],
            stiffness.drift[row],
            stiffness.image_beta[row],
            stiffness.image_shear[row],
            stiffness.image_drift[row],
        ),
        RelativeMotion(
            relative_motion.dispersion,
            relative_motion.axis[row],
            relative_motion.along[row],
            relative_motion.across[row],
        ),
    )


@compiled
def reshuffle(
    stars: NDArray,
    filled: NDArray,
    bulk: NDArray,
    options: ChainOptions,
    patch: PatchConstants,
    tables: NDArray,
    rng: np.random.Generator,
) -> None:
    """Run each particle's chain, in place.

    Args:
        stars, filled: see `PatchStars`.
        bulk: the shared velocity's standard normals, as complex numbers, (particles,).
        tables: the masses; see `Surroundings`.
    """
    roster = np.empty((stars.shape[1], COLUMNS))
    for row in range(len(stars)):
        chain = _chain_of(options, row)
        masses = tables[min(row, len(tables) - 1)]
        ending = _run_chain(stars[row], filled[row], bulk[row], chain, patch, masses, roster, rng)
        filled[row] = ending.filled
        bulk[row] = ending.bulk
