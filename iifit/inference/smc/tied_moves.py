"""Moves in the coordinates that fringes measure: the place and brightness of a second image.

One star is tied to that image. Its place and mass then follow from the other stars, so it can go
far while the data see no change. docs/methods.md#tied-stars derives the acceptance ratios.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iifit.batches import replaced, take
from iifit.data.measurements import Visibilities
from iifit.inference.smc.own_image import SAME_PLACE, StarImages, Tie, find_own_images, retie
from iifit.inference.smc.star_move import NO_SENSITIVITY, Scope, SecondImage, StarMove, log_uniform
from iifit.inference.smc.tempering import Proposal
from iifit.model.field_model import FieldModel
from iifit.model.patch import (
    MASS,
    OWN_X,
    OWN_Y,
    FieldParticles,
    Lenses,
    Patch,
    PatchStars,
    Surroundings,
    X,
    Y,
    softened_inverse,
)

VISIBLE = 1.5  # an image's share of the flux over the error of the mean vis2, if it is to be tied
# Each chain draws its options log-uniformly from these ranges.
STRENGTHS = (0.04, 0.6)
STEPS = (40, 800)
FRINGE_SENSITIVITY = 4.0  # the change of shear that shows as much as a bright image's shift by θ_E
STRIDES = (0.03, 0.6)  # radians of fringe, or e-folds of flux, at a step size of 1


class Leaders(NamedTuple):
    """The particles that have a star to tie, which stands in their first slot.

    Attributes:
        rows: which particles they are.
        image, shear: the place of that star's image, and the shear there.
        flux: the image's, over the macro-image's.
        chance: with which that star was picked.
    """

    rows: NDArray
    stars: PatchStars
    around: Surroundings
    image: NDArray
    shear: NDArray
    flux: NDArray
    chance: NDArray


class StarSelector:
    """Picks a star at random, by the square of its own image's flux."""

    def __init__(self, model: FieldModel, patch: Patch, visibilities: Visibilities) -> None:
        self.model = model
        self.patch = patch
        self.faintest = VISIBLE / math.sqrt((visibilities.vis2_err**-2.0).sum())

    def pick(self, particles: FieldParticles, rng: np.random.Generator) -> Leaders:
        own = particles.patches[self.patch.label]
        around = self.model.surroundings(self.patch, particles)
        images = self._images(own, around)
        flux = self._flux(images, around)
        rows = np.flatnonzero(flux.any(1))
        running = np.cumsum(flux[rows] ** 2, axis=1)
        slot = (running < rng.random((len(rows), 1)) * running[:, -1:]).sum(1)

        chosen = take(own, rows)
        chosen.stars[np.arange(len(rows)), slot] = own.stars[rows, 0]
        chosen.stars[:, 0] = own.stars[rows, slot]
        return Leaders(
            rows=rows,
            stars=chosen,
            around=around.of_rows(rows),
            image=images.place[rows, slot],
            shear=images.shear[rows, slot],
            flux=flux[rows, slot],
            chance=flux[rows, slot] ** 2 / running[:, -1],
        )

    def propose(
        self,
        particles: FieldParticles,
        leaders: Leaders,
        moved: Proposal[PatchStars],
        image: NDArray,
    ) -> Proposal[FieldParticles]:
        """With the chance that the reverse move picks the same star, and finds it this image."""
        images = self._images(moved.particles, leaders.around)
        flux = self._flux(images, leaders.around)
        valid = (flux[:, 0] > 0) & (np.abs(images.place[:, 0] - image) < SAME_PLACE)
        chance = flux[valid, 0] ** 2 / (flux[valid] ** 2).sum(1)

        rows = leaders.rows[valid]
        log_ratio = np.full(particles.size, -np.inf)
        log_ratio[rows] = moved.log_ratio[valid] + np.log(chance / leaders.chance[valid])
        own = replaced(particles.patches[self.patch.label], rows, take(moved.particles, valid))
        return Proposal(particles.with_patch(self.patch.label, own), log_ratio)

    def _images(self, own: PatchStars, around: Surroundings) -> StarImages:
        patch = self.patch
        lenses = patch.lenses(own.stars, own.filled, around)
        near_beta, near_shear = patch.multipoles(lenses)
        return find_own_images(
            patch.einstein2 * lenses.mass,
            lenses.place,
            own.beta - near_beta,
            around.shear + own.shear - near_shear,
            around.trace,
            math.sqrt(patch.einstein2),
        )

    def _flux(self, images: StarImages, around: Surroundings) -> NDArray:
        """0 where an image is too faint to see."""
        macro = self.patch.macro
        determinant = around.trace[:, None] ** 2 - np.abs(images.shear) ** 2
        flux = np.abs((macro.trace**2 - abs(macro.shear) ** 2) / determinant)
        return np.where(flux > self.faintest, flux, 0.0)


class TiedStarMove:
    """A `StarMove` of all the other stars, which the tied one follows."""

    def __init__(self, selector: StarSelector, others: StarMove) -> None:
        self.selector = selector
        self.others = others

    def __call__(
        self, particles: FieldParticles, step: float, rng: np.random.Generator
    ) -> Proposal[FieldParticles]:
        patch = self.selector.patch
        leaders = self.selector.pick(particles, rng)
        size = len(leaders.rows)
        if not size:
            return Proposal(particles, np.full(particles.size, -np.inf))
        scope = Scope(
            max_strength=log_uniform(STRENGTHS, size, rng),
            max_distance=np.full(size, patch.radius),
            steps=log_uniform(STEPS, size, rng) * min(step, 1.0) ** 0.5,
        )

        # The tie holds the image's place and flux, so only its motion needs a sensitivity.
        free = np.full(size, NO_SENSITIVITY)
        per_shift = FRINGE_SENSITIVITY * np.minimum(leaders.flux, 1) / math.sqrt(patch.einstein2)
        drift = per_shift * self.others.span / np.abs(leaders.shear)
        second_image = SecondImage(leaders.image, leaders.shear, beta=free, shear=free, drift=drift)
        bulk = particles.bulk[leaders.rows]
        found = self.others.chain(
            leaders.stars, bulk, leaders.around, scope, second_image, step, rng
        )
        particles = particles._replace(bulk=replaced(particles.bulk, leaders.rows, found.bulk))
        moved = Proposal(found.stars, found.log_ratio)
        return self.selector.propose(particles, leaders, moved, leaders.image)


class ImageMove:
    """A random walk of the image's place, flux and motion, on the scale of the data's fringes."""

    def __init__(self, selector: StarSelector, visibilities: Visibilities) -> None:
        self.selector = selector
        patch = selector.patch
        system = patch.view.system
        self.turn = np.exp(1j * system.shear_angle)
        frequency = np.sqrt(((visibilities.uv @ system.shear_axes.T) ** 2).mean(0))
        self.fringe = 1 / frequency.clip(1 / patch.radius)  # µas for a radian, on each axis
        self.travel = patch.own_motion * float(visibilities.time.std())  # µas for a normal score

    def __call__(
        self, particles: FieldParticles, step: float, rng: np.random.Generator
    ) -> Proposal[FieldParticles]:
        patch = self.selector.patch
        leaders = self.selector.pick(particles, rng)
        size = len(leaders.rows)
        if not size:
            return Proposal(particles, np.full(particles.size, -np.inf))
        stride = step * log_uniform(STRIDES, size, rng)
        shift = stride[:, None] * self.fringe
        image = leaders.image + self._normal(shift, rng)
        growth = stride * rng.standard_normal(size)
        kick = self._normal(shift / np.maximum(shift, self.travel), rng)

        own = leaders.stars
        around = leaders.around
        lenses = patch.lenses(own.stars, own.filled, around)
        old = self._tie(leaders, lenses, leaders.image, np.abs(leaders.shear) ** 2)
        new = self._tie(leaders, lenses, image, old.shear2 * np.exp(growth))
        place = np.ascontiguousarray(lenses.place[:, 0])
        weight = patch.einstein2 * lenses.mass[:, 0]
        per_mass = patch.einstein2 * around.scale
        found = retie(old, new, place, weight, per_mass, around.tables, patch.einstein2)

        stars = own.stars.copy()
        stars[:, 0, MASS] = found.score
        stars[:, 0, X] = found.place.real
        stars[:, 0, Y] = found.place.imag
        stars[:, 0, OWN_X] += kick.real
        stars[:, 0, OWN_Y] += kick.imag
        determinants = (around.trace**2 - new.shear2) / (around.trace**2 - old.shear2)
        log_ratio = found.log_ratio + np.log(np.abs(determinants)) + growth
        log_ratio[np.abs(found.place) >= patch.radius] = -np.inf
        moved = Proposal(own._replace(stars=stars), log_ratio)
        return self.selector.propose(particles, leaders, moved, image)

    def _normal(self, widths: NDArray, rng: np.random.Generator) -> NDArray:
        """Complex, with widths (n, 2) along and across the shear."""
        return (widths * rng.standard_normal(widths.shape)) @ [1, 1j] * self.turn

    def _tie(self, leaders: Leaders, lenses: Lenses, image: NDArray, shear2: NDArray) -> Tie:
        """A `Tie` whose entries are arrays (particles,)."""
        patch = self.selector.patch
        weights = patch.einstein2 * lenses.mass[:, 1:]
        places = lenses.place[:, 1:]
        near = 1 / (places - image[:, None]).conj()
        far = softened_inverse(places, patch.einstein2)
        smooth_shear = leaders.around.shear + leaders.stars.shear - (weights * far**2).sum(1)
        beta = leaders.stars.beta + leaders.around.trace * image + smooth_shear * image.conj()
        beta += (weights * (near - far)).sum(1)
        return Tie(image, beta, smooth_shear + (weights * near**2).sum(1), shear2)
