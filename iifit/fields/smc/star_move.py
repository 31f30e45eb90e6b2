"""Reversible jumps of many stars for one likelihood; see docs/methods.md#the-star-move."""

import math
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iifit.fields.model import FieldModel
from iifit.fields.particles import FieldParticles, PatchStars
from iifit.fields.patch import Patch, Surroundings
from iifit.fields.smc.reshuffle import ChainOptions, PatchConstants, reshuffle
from iifit.sampling.tempering import Proposal

RECENT = 500  # particles, from which the strongest star's typical strength is taken

# Each chain draws its options log-uniformly from these ranges, so that some always suit the data.
WEAK_STRENGTHS = (0.015, 0.1)
WEAK_STEPS_PER_STAR = (6, 30)
MIDDLING_STRENGTHS = (0.06, 0.6)
MIDDLING_STEPS = (30, 400)
NEAR_RADII = (2, 6)  # solar Einstein radii
NEAR_STEPS = (2, 60)
WIDTH_FACTORS = (0.4, 2.5)
WIDTH_PER_STEP = 0.01  # the change of shear that the data allow at a step size of 1
STRENGTH_EXPONENT = 0.3  # a small step size lowers the strengths by only this power of it

# A lever turns a term of the lens mapping into the change of shear that the data would see.
IMAGE_WIDTH = 0.5  # solar Einstein radii
DRIFT_LEVER = 0.1  # with no strong star, the light's drift barely shows
DRIFT_LEVER_PER_STRENGTH = 4  # beside one there are fringes, which show it
FRINGE_LEVER = 2.5  # for the terms at a strong star, per unit of its strength
NO_LEVER = 1e-9


class Reach(Enum):
    """Which stars take part."""

    WEAK = auto()
    MIDDLING = auto()
    NEAR = auto()


class Scope(NamedTuple):
    """Each chain's limits on the stars' strength and distance, and its steps."""

    max_strength: NDArray
    max_distance: NDArray
    steps: NDArray


class Probe(NamedTuple):
    """Where each chain holds three more terms, and with which levers; see `ChainOptions`."""

    place: NDArray
    tied_shear: NDArray
    levers: NDArray


class StarMove:
    """A whole chain of births, deaths and steps under the prior, as one proposal.

    β and the shear at the light stay as they are, and the next terms of the lens mapping nearly so.
    """

    def __init__(
        self, model: FieldModel, patch: Patch, reach: Reach, history: FieldParticles
    ) -> None:
        self.model = model
        self.patch = patch
        self.reach = reach
        recent = history.patches[patch.label]
        strength = patch.strength(patch.lenses(recent.stars[-RECENT:], recent.filled[-RECENT:]))
        drift_lever = DRIFT_LEVER + DRIFT_LEVER_PER_STRENGTH * np.median(strength.max(1))
        self.span = span = max(float(patch.view.time.std()), NO_LEVER)
        width = IMAGE_WIDTH * math.sqrt(patch.einstein2)
        # In the order of the terms of `reshuffle`. The 2 and the 3 come from its Taylor series.
        self.levers = np.array([2 * width, 3 * width**2, 2 * span, drift_lever * span])
        self.fringe_levers = FRINGE_LEVER * np.array([1.0, width, span])
        self.constants = PatchConstants(
            patch.masses,
            patch.einstein2,
            patch.radius,
            patch.own_motion,
            patch.macro.trace,
            patch.macro.shear,
        )

    def __call__(
        self, particles: FieldParticles, step: float, rng: np.random.Generator
    ) -> Proposal[FieldParticles]:
        patch = self.patch
        current = particles.patches[patch.label]
        around = self.model.surroundings(patch, particles)
        scope = self._scope(around, step, rng)

        # The terms at the strongest star can be held only if it stays where it is.
        lenses = patch.lenses(current.stars, current.filled, around.scale)
        strength = patch.strength(lenses)
        strongest = np.arange(particles.size), strength.argmax(1)
        stays = strength[strongest] > scope.max_strength
        probe = Probe(
            place=np.where(stays, lenses.place[strongest], 0),
            tied_shear=np.zeros(particles.size, complex),
            levers=np.outer(np.where(stays, strength[strongest], NO_LEVER), self.fringe_levers),
        )
        proposed, log_ratio = self.chain(current, around, scope, probe, step, rng)
        return Proposal(particles.with_patch(patch.label, proposed), log_ratio)

    def chain(
        self,
        current: PatchStars,
        around: Surroundings,
        scope: Scope,
        probe: Probe,
        step: float,
        rng: np.random.Generator,
    ) -> Proposal[PatchStars]:
        size = len(current.filled)
        options = ChainOptions(
            scale=around.scale,
            density=around.density,
            far_variance=around.far_variance,
            max_strength=scope.max_strength,
            max_distance=scope.max_distance,
            steps=scope.steps,
            width=WIDTH_PER_STEP * step * log_uniform(WIDTH_FACTORS, size, rng),
            shear=np.ascontiguousarray(current.shear),
            drift=around.drift,
            probe=probe.place,
            tied_shear=probe.tied_shear,
            levers=np.hstack([np.tile(self.levers, (size, 1)), probe.levers]),
        )
        proposed = current._replace(stars=current.stars.copy(), filled=current.filled.copy())
        seed = int(rng.integers(2**31))
        reshuffle(proposed.stars, proposed.filled, options, self.constants, seed)

        # The chain was reversible under the prior, so the prior's ratio must be taken out again.
        log_ratio = self.patch.log_prior(current, around) - self.patch.log_prior(proposed, around)
        moved = (proposed.filled != current.filled) | (proposed.stars != current.stars).any((1, 2))
        return Proposal(proposed, np.where(moved, log_ratio, -np.inf))

    def _scope(self, around: Surroundings, step: float, rng: np.random.Generator) -> Scope:
        patch = self.patch
        size = len(around.density)
        boldness = min(step, 1.0)
        if self.reach is Reach.NEAR:
            distance = log_uniform(NEAR_RADII, size, rng) * math.sqrt(patch.einstein2)
            steps = log_uniform(NEAR_STEPS, size, rng) * boldness**0.5 + 1
            return Scope(np.full(size, np.inf), np.minimum(distance, patch.radius), steps)
        if self.reach is Reach.WEAK:
            strength = log_uniform(WEAK_STRENGTHS, size, rng)
            steps = log_uniform(WEAK_STEPS_PER_STAR, size, rng)
            steps = steps * around.density * math.pi * patch.radius**2
        else:
            strength = log_uniform(MIDDLING_STRENGTHS, size, rng)
            steps = log_uniform(MIDDLING_STEPS, size, rng)
        return Scope(strength * boldness**STRENGTH_EXPONENT, np.full(size, patch.radius), steps)


def log_uniform(limits: tuple[float, float], size: int, rng: np.random.Generator) -> NDArray:
    low, high = limits
    return np.exp(rng.uniform(math.log(low), math.log(high), size))
