"""Reversible jumps of the stars whose own images make fringes.

A faint second image fits only within a tenth of a µas of its place, which blind births seldom hit.
So the image's place is drawn from a matched filter, and a star is born where it makes that image.
docs/methods.md#the-fringe-move derives the acceptance ratio.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iifit.fields.model import FieldModel
from iifit.fields.particles import NORMAL_COLUMNS, STAR_SIZE, FieldParticles, PatchStars, X, Y
from iifit.fields.patch import Lenses, Patch, Surroundings, solve
from iifit.fields.smc.fringe_map import FringeMap
from iifit.sampling.tempering import Proposal

LEADERS = 3  # a death takes one of so many strongest stars
FIRST_GUESSES = 3  # fixed-point steps, which bring Newton's method within reach
NEWTON_STEPS = 8
SOLVED = 1e-7  # µas
DAMPING = 0.3  # of θ_E², which keeps a first guess finite where the others' β is 0
FAR_AWAY = 1e9  # µas, where a star does nothing
EMPTY_PLACE = 1e6  # of a slot whose star has been taken out


class _Mapping(NamedTuple):
    """β at an image, and its slopes in the conjugates of the image's place and of the star's."""

    beta: NDArray
    shear: NDArray
    by_star: NDArray


class _LensEquation:
    """The lens equation with one more star, at a fixed β and shear at the origin."""

    def __init__(
        self, patch: Patch, others: Lenses, mass: NDArray, own: PatchStars, around: Surroundings
    ) -> None:
        self.weights = patch.einstein2 * others.mass
        self.places = others.place
        self.weight = patch.einstein2 * mass
        self.trace = around.trace
        inverse = 1 / self.places.conj()
        self.smooth_beta = own.beta - (self.weights * inverse).sum(1)
        self.smooth_shear = around.shear + own.shear - (self.weights * inverse**2).sum(1)

    def __call__(self, star: NDArray, image: NDArray) -> _Mapping:
        to_others = 1 / (self.places - image[:, None]).conj()
        to_star = 1 / (star - image).conj()
        from_origin = 1 / star.conj()
        beta = self.smooth_beta + self.trace * image + self.smooth_shear * image.conj()
        beta += (self.weights * to_others).sum(1)
        beta += self.weight * (to_star - from_origin - from_origin**2 * image.conj())
        shear = self.smooth_shear + (self.weights * to_others**2).sum(1)
        shear += self.weight * (to_star**2 - from_origin**2)
        by_star = self.weight * (from_origin**2 * (1 + 2 * from_origin * image.conj()) - to_star**2)
        return _Mapping(beta, shear, by_star)

    def star_for(self, image: NDArray) -> NDArray:
        """The place of the star that makes an image there."""
        without = self(FAR_AWAY + image, image).beta
        star = image - self.weight / without.conj()
        for _ in range(NEWTON_STEPS):
            mapping = self(star, image)
            star = star - (mapping.beta / mapping.by_star).conj()
        return star

    def image_of(self, star: NDArray) -> NDArray:
        """The place of a star's own image, where its deflection cancels the β of all the rest."""
        image = star * (1 + 1e-6)
        for _ in range(FIRST_GUESSES):
            rest = self(star, image).beta - self.weight / (star - image).conj()
            image = star + self.weight * rest / (np.abs(rest) ** 2 + DAMPING * self.weight)
        for _ in range(NEWTON_STEPS):
            mapping = self(star, image)
            image = image - solve(self.trace, mapping.shear, mapping.beta)
        return image


class _Jump(NamedTuple):
    """A birth or a death in each particle.

    Attributes:
        stars: every particle's, with the star in question in the slot after all the others.
        slot: that slot, which is also the number of the others.
        star: the star in question, (particles, STAR_SIZE). A new one has no place yet.
        born: whether it is new.
        valid: whether there was room for it, or a star to remove.
    """

    stars: NDArray
    slot: NDArray
    star: NDArray
    born: NDArray
    valid: NDArray


class FringeMove:
    """Gives birth to a star whose image is at a drawn place, or removes one of the strongest."""

    def __init__(self, model: FieldModel, patch: Patch, places: FringeMap) -> None:
        self.model = model
        self.patch = patch
        self.places = places

    def __call__(
        self, particles: FieldParticles, step: float, rng: np.random.Generator
    ) -> Proposal[FieldParticles]:
        patch = self.patch
        own = particles.patches[patch.label]
        around = self.model.surroundings(patch, particles)
        jump = self._choose(own, around, rng)

        in_question = np.arange(particles.size), jump.slot
        others = patch.lenses(jump.stars[:, : jump.slot.max() + 1], jump.slot + 1, around.scale)
        mass = others.mass[in_question]
        old_place = others.place[in_question]
        others.mass[in_question] = 0
        others.place[in_question] = EMPTY_PLACE
        equation = _LensEquation(patch, others, mass, own, around)

        with np.errstate(all="ignore"):
            drawn = self.places.draw(particles.size, rng)
            place = np.where(jump.born, equation.star_for(drawn), old_place)
            image = equation.image_of(place)
            mapping = equation(place, image)
            # The move is reversible only where the two solutions undo each other.
            mismatch = np.where(jump.born, image - drawn, equation.star_for(image) - place)
            valid = jump.valid & (np.abs(mismatch) < SOLVED) & (np.abs(mapping.beta) < SOLVED)
            stronger = patch.strength(others) > patch.strength(Lenses(mass, place))[:, None]
            valid &= (stronger.sum(1) < LEADERS) & (np.abs(place) < patch.radius)

            determinant = np.abs(around.trace**2 - np.abs(mapping.shear) ** 2)
            image_area_per_star_area = np.abs(mapping.by_star) ** 2 / determinant
            log_birth = np.log(self.places.density(image) * image_area_per_star_area * LEADERS)
            log_birth -= 0.5 * (jump.star[:, NORMAL_COLUMNS] ** 2).sum(1)

        jump.stars[valid, jump.slot[valid], X] = place.real[valid]
        jump.stars[valid, jump.slot[valid], Y] = place.imag[valid]
        proposed = own._replace(stars=jump.stars, filled=jump.slot + jump.born)
        log_ratio = np.where(jump.born, -log_birth, log_birth)
        return Proposal(
            particles.with_patch(patch.label, proposed), np.where(valid, log_ratio, -np.inf)
        )

    def _choose(self, own: PatchStars, around: Surroundings, rng: np.random.Generator) -> _Jump:
        patch = self.patch
        size = len(own.filled)
        rows = np.arange(size)
        born = rng.random(size) < 0.5
        dies = ~born
        ranked = np.argsort(
            -patch.strength(patch.lenses(own.stars, own.filled, around.scale)), axis=1
        )
        doomed = ranked[rows, rng.integers(LEADERS, size=size)]
        valid = np.where(born, own.filled < patch.slots, doomed < own.filled)
        slot = np.where(born, own.filled, own.filled - 1).clip(0, patch.slots - 1)

        stars = own.stars.copy()
        star = np.where(born[:, None], rng.standard_normal((size, STAR_SIZE)), stars[rows, doomed])
        stars[dies, doomed[dies]] = stars[dies, slot[dies]]
        stars[valid, slot[valid]] = star[valid]
        return _Jump(stars, slot, star, born, valid)
