"""A random walk whose steps follow the likelihood's curvature, and not the population's spread."""

import numpy as np
from numpy.typing import NDArray

from iifit.batches import take
from iifit.inference.smc.block_move import HELD, STEP_JITTER, Block
from iifit.inference.smc.tempering import Proposal
from iifit.model.field_model import FieldModel
from iifit.model.patch import STAR_SIZE, FieldParticles, Patch, X, Y
from iifit.model.scoring import gram

FIRST_STEP = 0.01  # in widths of the prior
RESCALINGS = 2  # of each step, towards a change in χ² of 1, far above the model's rounding
STEP_RANGE = (1e-5, 0.1)
BETA_WIDTH = 1.0  # solar Einstein radii
SHEAR_WIDTH = 0.1
OPTIMAL_SCALE = 2.38  # over the root of the dimension (Roberts, Gelman and Gilks 1997)


class CurvatureMove(Block):
    """Steps are Gaussian, with the inverse of the Gauss-Newton matrix at one particle.

    That particle is of the other half of the population, so the proposal is symmetric. It keeps
    its size even if every particle is the same.
    """

    def __init__(self, model: FieldModel, patch: Patch, leading: int, at: FieldParticles) -> None:
        super().__init__(patch, leading)
        slots = self.strongest(at.patches[patch.label])
        (centre,) = self.gather(at, slots)
        widths = self._prior_widths(centre, at.shared.shape[1])
        size = len(widths)
        copies = np.zeros(size + 1, int)
        steps = np.full(size, FIRST_STEP)
        for _ in range(RESCALINGS + 1):
            points = centre[None].repeat(size + 1, axis=0)
            points[1:, HELD:] += np.diag(steps * widths)
            moved = self.scatter(take(at, copies), slots[copies], points)
            residuals = model.observe(moved).evaluation.least_squares()
            slopes = np.nan_to_num(residuals[1:] - residuals[0]) / steps[:, None]
            steps = (1 / (1 + np.linalg.norm(slopes, axis=1))).clip(*STEP_RANGE)
        root = np.linalg.inv(np.linalg.cholesky(gram(slopes) + np.eye(size)))
        self._root = OPTIMAL_SCALE / np.sqrt(size) * root * widths

    def _prior_widths(self, centre: NDArray, shared: int) -> NDArray:
        """Rough ones. A Poisson field leaves a star's place uncertain by half its distance."""
        einstein = np.sqrt(self.patch.einstein2)
        stars = centre[len(centre) - STAR_SIZE * self.leading :].reshape(-1, STAR_SIZE)
        of_stars = np.ones(stars.shape)
        of_stars[:, [X, Y]] = np.maximum(np.hypot(stars[:, X], stars[:, Y]), einstein)[:, None] / 2
        local = np.repeat([BETA_WIDTH * einstein, SHEAR_WIDTH], 2)
        return np.concatenate([np.ones(shared + 2), local, of_stars.ravel()])

    def __call__(
        self, particles: FieldParticles, step: float, rng: np.random.Generator
    ) -> Proposal[FieldParticles]:
        slots = self.strongest(particles.patches[self.patch.label])
        points = self.gather(particles, slots)
        steps = step * np.exp(rng.uniform(*STEP_JITTER, (particles.size, 1)))
        points[:, HELD:] += (
            steps * rng.standard_normal((particles.size, len(self._root))) @ self._root
        )
        proposed = self.scatter(particles, slots, points)
        return Proposal(proposed, np.where(self.allows(proposed, slots), 0.0, -np.inf))
