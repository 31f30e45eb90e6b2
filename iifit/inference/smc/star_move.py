"""Reversible jumps of many stars for one likelihood; see docs/methods.md#the-star-move."""

import math
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iifit.inference.smc.constraint import RelativeMotion, Terms
from iifit.inference.smc.reshuffle import ChainOptions, PatchConstants, reshuffle
from iifit.inference.smc.tempering import Proposal
from iifit.model.field_model import FieldModel
from iifit.model.patch import FieldParticles, Patch, PatchStars, Surroundings

# Each chain draws its options log-uniformly from these ranges, so that some always suit the data.
WEAK_STRENGTHS = (0.015, 0.1)
WEAK_STEPS_PER_STAR = (6, 30)
MIDDLING_STRENGTHS = (0.06, 0.6)
MIDDLING_STEPS = (30, 400)
NEAR_RADII = (2.5, 8)  # solar Einstein radii
NEAR_STEPS = (10, 200)
WIDTH_FACTORS = (0.4, 2.5)
WIDTH_PER_STEP = 0.01  # the change of shear that the data allow at a step size of 1
STRENGTH_EXPONENT = 0.3  # a small step size lowers the strengths by only this power of it

# A sensitivity turns a term of the lens mapping into the change of shear that the data would see.
IMAGE_WIDTH = 0.5  # solar Einstein radii
DRIFT_SENSITIVITY = 0.1  # with no strong star, the light's drift barely shows
IMAGE_DRIFT_SENSITIVITY = (
    1.6  # beside one there are fringes, which show it; times the second_image's own
)
SHARED_DRIFT_SENSITIVITY = 10.0  # the other images see the shared velocity too
FRINGE_SENSITIVITY = 2.5  # for the terms at a strong star, per unit of its strength
NO_SENSITIVITY = 1e-9
MOST_STRETCH = 2.0  # times the macro-image's; on a caustic, the source's width bounds it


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


class SecondImage(NamedTuple):
    """Where each chain holds a second image; see `ChainOptions`.

    Attributes:
        beta, shear, drift: the sensitivities of the terms there.
    """

    place: NDArray
    tied_shear: NDArray
    beta: NDArray
    shear: NDArray
    drift: NDArray


class Reshuffled(NamedTuple):
    """A patch's stars and the shared velocity after their chains, and the proposal's ratio."""

    stars: PatchStars
    bulk: NDArray
    log_ratio: NDArray


class StarMove:
    """A whole chain of births, deaths and steps under the prior, as one proposal.

    β and the shear at the light stay as they are, and the next terms of the lens mapping nearly so.
    The shared velocity follows, so that the rates of those terms stay too.
    """

    def __init__(self, model: FieldModel, patch: Patch, reach: Reach) -> None:
        self.model = model
        self.patch = patch
        self.reach = reach
        self.span = max(float(patch.view.time.std()), NO_SENSITIVITY)
        self.width = IMAGE_WIDTH * math.sqrt(patch.einstein2)
        self.constants = PatchConstants(
            patch.einstein2, patch.radius, patch.own_motion, patch.macro.trace, patch.macro.shear
        )

    def __call__(
        self, particles: FieldParticles, step: float, rng: np.random.Generator
    ) -> Proposal[FieldParticles]:
        patch = self.patch
        current = particles.patches[patch.label]
        around = self.model.surroundings(patch, particles)
        scope = self._scope(around, step, rng)

        # The terms at the strongest star can be held only if it stays where it is.
        lenses = patch.lenses(current.stars, current.filled, around)
        strength = patch.strength(lenses)
        strongest = np.arange(particles.size), strength.argmax(1)
        stays = strength[strongest] > scope.max_strength
        sensitivity = np.where(stays, FRINGE_SENSITIVITY * strength[strongest], NO_SENSITIVITY)
        second_image = SecondImage(
            place=np.where(stays, lenses.place[strongest], 0),
            tied_shear=np.zeros(particles.size, complex),
            beta=sensitivity,
            shear=sensitivity * self.width,
            drift=sensitivity * self.span,
        )
        found = self.chain(current, particles.bulk, around, scope, second_image, step, rng)
        proposed = particles.with_patch(patch.label, found.stars)._replace(bulk=found.bulk)
        return Proposal(proposed, found.log_ratio)

    def chain(
        self,
        current: PatchStars,
        bulk: NDArray,
        around: Surroundings,
        scope: Scope,
        second_image: SecondImage,
        step: float,
        rng: np.random.Generator,
    ) -> Reshuffled:
        patch = self.patch
        width = WIDTH_PER_STEP * step * log_uniform(WIDTH_FACTORS, len(bulk), rng)
        options = ChainOptions(
            per_mass=patch.einstein2 * around.scale,
            density=around.density,
            max_strength=scope.max_strength,
            max_distance=scope.max_distance,
            steps=scope.steps,
            shear=np.ascontiguousarray(current.shear),
            second_image=second_image.place,
            tied_shear=second_image.tied_shear,
            stiffness=self._stiffness(around, second_image, width),
            relative_motion=self._passage(current, around),
        )
        proposed = current._replace(stars=current.stars.copy(), filled=current.filled.copy())
        new_bulk = bulk.copy()
        as_complex = new_bulk.view(complex)[:, 0]
        reshuffle(
            proposed.stars, proposed.filled, as_complex, options, self.constants, around.tables, rng
        )

        # The chain was reversible under the prior, so the prior's ratio must be taken out again.
        log_ratio = patch.log_prior(current, around) - patch.log_prior(proposed, around)
        log_ratio += 0.5 * (new_bulk**2 - bulk**2).sum(1)
        return Reshuffled(proposed, new_bulk, log_ratio)

    def _stiffness(self, around: Surroundings, second_image: SecondImage, width: NDArray) -> Terms:
        """The 2, the 3 and the 6 come from the Taylor series."""

        def of(sensitivity: NDArray | float) -> NDArray:
            return 0.5 * (sensitivity / width) ** 2

        is_shared = len(self.model.patches) > 1
        drift = SHARED_DRIFT_SENSITIVITY if is_shared else DRIFT_SENSITIVITY
        return Terms(
            shear=0.5 / around.far_variance,
            slope=of(2 * self.width),
            bend=of(3 * self.width**2),
            shear_rate=of(2 * self.span),
            slope_rate=of(6 * self.span * self.width),
            drift=of(drift * self.span + IMAGE_DRIFT_SENSITIVITY * second_image.drift),
            image_beta=of(second_image.beta),
            image_shear=of(second_image.shear),
            image_drift=of(second_image.drift),
        )

    def _passage(self, current: PatchStars, around: Surroundings) -> RelativeMotion:
        """From the Jacobian at the light."""
        patch = self.patch
        shear = around.shear + current.shear
        most = MOST_STRETCH * patch.macro.stretch

        def stretch(eigenvalue: NDArray) -> NDArray:
            return np.copysign(1 / np.maximum(np.abs(eigenvalue), 1 / most), eigenvalue)

        return RelativeMotion(
            dispersion=patch.field.bulk_dispersion / patch.view.system.speed_per_motion,
            axis=np.exp(0.5j * np.angle(-shear)),
            along=stretch(around.trace - np.abs(shear)),
            across=stretch(around.trace + np.abs(shear)),
        )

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
