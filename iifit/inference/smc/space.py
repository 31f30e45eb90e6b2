"""A field's posterior, as a space that a population can move in."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iifit.batches import replaced, take
from iifit.inference.smc.block_move import BlockMove
from iifit.inference.smc.fringe_move import FringeMap, FringeMove
from iifit.inference.smc.star_move import Reach, StarMove
from iifit.inference.smc.tempering import Move, Population
from iifit.inference.smc.tied_moves import ImageMove, StarSelector, TiedStarMove
from iifit.model.field_model import FieldModel
from iifit.model.interpolation import Interpolation
from iifit.model.patch import FieldParticles


class Roughness(NamedTuple):
    """A surrogate's knots in time, and the factor on its tolerance."""

    knots: int
    loosening: float


class Surrogate(NamedTuple):
    """A cheap stand-in for the model, and its cost as a share of the true one's."""

    model: Interpolation
    cost: float


SURROGATES = (
    Roughness(knots=2, loosening=40.0),
    Roughness(knots=3, loosening=12.0),
    Roughness(knots=5, loosening=6.0),
    Roughness(knots=9, loosening=2.0),
    Roughness(knots=17, loosening=1.0),
)
MOVE_COST = 0.08  # of making a proposal, as a share of a call to the likelihood
DEAREST_SURROGATE = 0.6  # as such a share; past the first, a dearer one saves too little
CELLS_EXPONENT = -0.18  # an image's cells go as this power of the tolerance
MOVES_PER_PATCH = 7  # see `moves`


class FieldSpace:
    """See `sampling.tempering.Space`."""

    def __init__(self, model: FieldModel) -> None:
        self.model = model
        self.surrogates = _surrogates(model)
        self.surrogate_costs = [surrogate.cost for surrogate in self.surrogates]
        self._fringe_moves: list[Move[FieldParticles]] = []
        self._selectors = {}
        for label, patch in model.patches.items():
            visibilities = patch.view.baselines
            if not len(visibilities):
                continue
            self._fringe_moves.append(FringeMove(model, patch, FringeMap(patch, visibilities)))
            if patch.has_free_masses:  # a tied star's mass must be free
                self._selectors[label] = StarSelector(model, patch, visibilities)
                self._fringe_moves.append(ImageMove(self._selectors[label], visibilities))
        self.move_count = MOVES_PER_PATCH * len(model.patches)
        self.move_count += len(self._fringe_moves) + len(self._selectors)

    def draw(self, count: int, rng: np.random.Generator) -> FieldParticles:
        return self.model.draw(count, rng)

    def summarise(self, particles: FieldParticles) -> NDArray:
        return np.hstack([particles.shared, particles.reported])

    def evaluate(
        self, particles: FieldParticles, surrogate: int | None = None
    ) -> Population[FieldParticles]:
        stand_in = None if surrogate is None else self.surrogates[surrogate].model
        particles, evaluation = self.model.observe(particles, stand_in)
        log_prior = self.model.log_prior(particles)
        return Population(
            particles, _or_impossible(evaluation.log_likelihood), _or_impossible(log_prior)
        )

    def refresh(
        self, population: Population[FieldParticles], rng: np.random.Generator
    ) -> Population[FieldParticles]:
        """Draw each origin again about its light. No datum changes."""
        for label, patch in self.model.patches.items():
            particles = population.particles
            old = particles.patches[label]
            light = patch.gauge_width * rng.standard_normal((particles.size, 2)) @ [1, 1j]
            around = self.model.surroundings(patch, particles)
            new = patch.shifted(old, around, light - old.light)._replace(light=light)
            log_prior = population.log_prior + patch.log_gauge(light) - patch.log_gauge(old.light)

            moved = Population(
                particles.with_patch(label, new), population.log_likelihood, log_prior
            )
            allowed = np.flatnonzero(patch.holds(new))
            population = replaced(population, allowed, take(moved, allowed))
        return population

    def moves(
        self, history: FieldParticles, rng: np.random.Generator
    ) -> Sequence[Move[FieldParticles]]:
        moves: list[Move[FieldParticles]] = []
        tied = []
        for label, patch in self.model.patches.items():
            no_star = BlockMove(patch, 0, history, rng)
            one_star = BlockMove(patch, 1, history, rng)
            two_stars = BlockMove(patch, 2, history, rng)
            weak = StarMove(self.model, patch, Reach.WEAK)
            middling = StarMove(self.model, patch, Reach.MIDDLING)
            near = StarMove(self.model, patch, Reach.NEAR)
            # The strongest star matters most, so its move comes twice.
            moves += [no_star, weak, one_star, middling, two_stars, near, one_star]
            if label in self._selectors:
                tied.append(TiedStarMove(self._selectors[label], middling))
        return [*moves, *self._fringe_moves, *tied]


def _surrogates(model: FieldModel) -> list[Surrogate]:
    """From the roughest to the finest that is worth having."""
    found: list[Surrogate] = []
    for knots, loosening in SURROGATES:
        stand_in = Interpolation(model.imaging, knots, model.rule.roughened(loosening))
        cost = MOVE_COST + stand_in.cost * loosening**CELLS_EXPONENT
        if cost > (DEAREST_SURROGATE if found else 1):
            break
        for view in stand_in.views:
            if view.label in model.patches:
                view.renderer.focus(model.patches[view.label].focus)
        found.append(Surrogate(stand_in, cost))
    return found


def _or_impossible(log_density: NDArray) -> NDArray:
    """A field that cannot be rendered has no probability."""
    return np.nan_to_num(log_density, nan=-np.inf, neginf=-np.inf)
