"""A joint move of all that the data constrain; see docs/methods.md#the-block-move."""

import numpy as np
from numpy.typing import NDArray

from iifit.batches import take
from iifit.inference.mixture import Mixture, fit_mixture
from iifit.inference.smc.tempering import Proposal
from iifit.model.patch import (
    MASS,
    OWN_X,
    OWN_Y,
    STAR_SIZE,
    TOP_SCORE,
    FieldParticles,
    Patch,
    PatchStars,
    X,
    Y,
)
from iifit.progress import pulse

FIT_POINTS = 3000  # more cost time, and add little
LEAST_POINTS = 4  # for each dimension, below which there is no mixture and no move
POINTS_PER_COMPONENT = 15  # for each dimension
MAX_COMPONENTS = 8
MAX_COMPONENTS_WITHOUT_STARS = 2  # the modes differ in their stars
START_VARIANCE = 0.3  # of a component, as a share of all the points'
# Expectation-maximisation comes close on a third of the points, and then finishes on them all.
ROUGH_THINNING = 3
ROUGH_ITERATIONS = 7
FINAL_ITERATIONS = 3
STEP_JITTER = (-1.2, 0.8)  # in ln, so that both narrow and wide modes get a step that suits them

# How each coordinate changes between the twins. The first eight are held: they are the other
# stars' shear, its first and second derivatives, and their drift, each a complex number.
HELD_SIGNS = [1, 1, -1, -1, 1, 1, -1, -1]
BULK_SIGNS = [-1, -1]
BETA_SIGNS = [-1, -1]
SHEAR_SIGNS = [1, 1]
STAR_SIGNS = [1, -1, -1, -1, -1]
HELD = len(HELD_SIGNS)


class Block:
    """The coordinates that move together, after `HELD` that do not.

    They are the shared parameters, the bulk velocity, a patch's β and shear, and its strongest
    stars.

    Attributes:
        leading: how many of the strongest stars are among them.
    """

    def __init__(self, patch: Patch, leading: int) -> None:
        self.patch = patch
        self.leading = leading

    def strongest(self, own: PatchStars) -> NDArray:
        """The slots of the stars that move, (particles, leading)."""
        strength = self.patch.strength(self.patch.lenses(own.stars, own.filled))
        return np.argsort(-strength, axis=1)[:, : self.leading]

    def gather(self, particles: FieldParticles, slots: NDArray) -> NDArray:
        """The coordinates (particles, n)."""
        own = particles.patches[self.patch.label]
        others = self.patch.lenses(own.stars, own.filled)
        np.put_along_axis(others.mass, slots, 0, 1)
        _, *shear_terms = self.patch.multipoles(others, 4)
        momentum = others.mass * (own.stars[..., OWN_X] - 1j * own.stars[..., OWN_Y])
        _, drift = self.patch.multipoles(others._replace(mass=momentum))
        held = np.column_stack([*shear_terms, drift]).view(float)
        local = np.column_stack([own.beta, own.shear]).view(float)
        leaders = np.take_along_axis(own.stars, slots[..., None], 1).reshape(particles.size, -1)
        return np.hstack([held, particles.shared, particles.bulk, local, leaders])

    def scatter(self, particles: FieldParticles, slots: NDArray, points: NDArray) -> FieldParticles:
        """The reverse of `gather`."""
        own = particles.patches[self.patch.label]
        widths = [
            HELD,
            particles.shared.shape[1],
            len(BULK_SIGNS),
            len(BETA_SIGNS),
            len(SHEAR_SIGNS),
        ]
        _, shared, bulk, beta, shear, leaders = np.split(points, np.cumsum(widths), axis=1)
        stars = own.stars.copy()
        leaders = leaders.reshape(particles.size, self.leading, STAR_SIZE)
        np.put_along_axis(stars, slots[..., None], leaders, 1)
        moved = own._replace(stars=stars, beta=beta @ [1, 1j], shear=shear @ [1, 1j])
        return particles._replace(shared=shared, bulk=bulk).with_patch(self.patch.label, moved)

    def allows(self, proposed: FieldParticles, slots: NDArray) -> NDArray:
        """Whether each particle is in the prior, and its reverse move would pick the same stars."""
        moved = proposed.patches[self.patch.label]
        leaders = np.take_along_axis(moved.stars, slots[..., None], 1)
        valid = moved.filled >= self.leading
        valid &= (self.strongest(moved) == slots).all(1)
        valid &= (np.hypot(leaders[..., X], leaders[..., Y]) < self.patch.radius).all(1)
        return valid & (np.abs(leaders[..., MASS]) < TOP_SCORE).all(1)


class BlockMove(Block):
    """Moves a whole block.

    A mixture fitted to earlier particles learns their correlations and their modes. The proposal
    is a preconditioned Crank-Nicolson step, which is reversible with respect to that mixture.
    """

    def __init__(
        self, patch: Patch, leading: int, history: FieldParticles, rng: np.random.Generator
    ) -> None:
        super().__init__(patch, leading)
        pulse()
        history = take(history, rng.permutation(history.size)[:FIT_POINTS])
        own = history.patches[patch.label]
        points = self.gather(history, self.strongest(own))[own.filled >= leading]
        shared_signs = np.ones(history.shared.shape[1])
        star_signs = np.tile(STAR_SIGNS, leading)
        signs = np.hstack(
            [HELD_SIGNS, shared_signs, BULK_SIGNS, BETA_SIGNS, SHEAR_SIGNS, star_signs]
        )
        self.mixture = self._fit(np.unique(points, axis=0), signs, rng)

    def __call__(
        self, particles: FieldParticles, step: float, rng: np.random.Generator
    ) -> Proposal[FieldParticles]:
        if self.mixture is None:
            return Proposal(particles, np.full(particles.size, -np.inf))
        own = particles.patches[self.patch.label]
        slots = self.strongest(own)
        old = self.gather(particles, slots)
        steps = np.minimum(step * np.exp(rng.uniform(*STEP_JITTER, particles.size)), 1.0)
        new = self.mixture.wander(old, steps, HELD, rng)
        proposed = self.scatter(particles, slots, new)

        valid = self.allows(proposed, slots)
        log_ratio = self.mixture.log_density(old) - self.mixture.log_density(new)
        return Proposal(proposed, np.where(valid, log_ratio, -np.inf))

    def _fit(self, points: NDArray, signs: NDArray, rng: np.random.Generator) -> Mixture | None:
        size = points.shape[1]
        if len(points) <= LEAST_POINTS * size:
            return None
        most = MAX_COMPONENTS if self.leading else MAX_COMPONENTS_WITHOUT_STARS
        count = int(np.clip(len(points) // (POINTS_PER_COMPONENT * size), 1, most))
        with_twins = np.vstack([points, points * signs])
        centres = points[rng.choice(len(points), count, replace=False)]
        scale = np.diag(START_VARIANCE * with_twins.var(0) + 1e-12)
        mixture = Mixture(np.ones(count), centres, np.tile(scale, (count, 1, 1)))
        some = rng.permutation(points)[::ROUGH_THINNING]
        mixture = fit_mixture(some, np.ones(len(some)), mixture, signs, ROUGH_ITERATIONS)
        mixture = fit_mixture(points, np.ones(len(points)), mixture, signs, FINAL_ITERATIONS)
        return mixture.mirrored(signs)
