"""Adaptive tempered sequential Monte Carlo (Del Moral, Doucet and Jasra 2006).

A population of particles follows prior × likelihood^t, as the inverse temperature t rises from 0
to 1. Each round reweights and resamples it, and then rejuvenates it by Metropolis-Hastings moves.
At t = 1 a few more rounds are made, and their draws are kept. `pooling` joins many populations.

The particles may have any form. The random numbers of a round depend on its number alone, so a
run resumes exactly.

While it can, a round makes its moves on a cheap surrogate of the likelihood, and the true one then
accepts or rejects each particle's whole path. That is delayed acceptance, and it leaves the target
exact; see docs/methods.md#delayed-acceptance.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from iifit.batches import concatenate, replaced, take
from iifit.progress import pulse
from iifit.results.weights import largest_rise, log_mean, normalised, resample_in_order

Particles = TypeVar("Particles")

TARGET_ESS = 0.75  # each step in temperature keeps this share of the effective sample size
SWEEPS = 4  # of all the moves in one round
NEARLY_PRIOR = 0.004  # below this t the data barely matter, and one sweep is enough
# Rounds at t = 1 add draws within the modes that a population has, and seldom find another.
LEAST_KEPT_ROUNDS = 2
KEPT_SHARE = 0.2  # of all the rounds
HISTORY_SWEEPS = 8  # past populations from which the moves learn
TARGET_ACCEPTANCE = 0.25
TEMPERING_PACE = 1.5  # how fast step sizes adapt while the target still changes
SETTLED_PACE = 0.5  # and at t = 1, where the pace then dies away
STEP_RANGE = (1e-3, 10.0)
LEAST_CONFIRMED = 0.8  # the share of a surrogate's paths that must stand, or a finer one is taken
STICKY = 0.5  # if ln L is this correlated across a round, its temperature gets a second one
CROWD = 3  # times more particles while the surrogate is cheap, so that narrow modes are found


class Population(NamedTuple, Generic[Particles]):
    """Particles, with ln of their likelihood and of their prior, each (size,)."""

    particles: Particles
    log_likelihood: NDArray
    log_prior: NDArray

    @property
    def size(self) -> int:
        return len(self.log_likelihood)


class Proposal(NamedTuple, Generic[Particles]):
    """Particles, and ln of each one's acceptance ratio apart from the prior and the likelihood."""

    particles: Particles
    log_ratio: NDArray


class Move(Protocol[Particles]):
    def __call__(
        self, particles: Particles, step: float, rng: np.random.Generator
    ) -> Proposal[Particles]:
        """A ratio of 0 means that a particle has no proposal, which then costs nothing."""


class Space(Protocol[Particles]):
    """A posterior over particles of any form."""

    @property
    def move_count(self) -> int:
        """How many `moves` gives."""

    @property
    def surrogate_costs(self) -> Sequence[float]:
        """The cost of each surrogate, roughest first, as a share of the true likelihood's."""

    def draw(self, count: int, rng: np.random.Generator) -> Particles:
        """Particles from the prior."""

    def evaluate(self, particles: Particles, surrogate: int | None = None) -> Population[Particles]:
        """A surrogate's prior may differ from the true one, but only in what `refresh` draws."""

    def refresh(
        self, population: Population[Particles], rng: np.random.Generator
    ) -> Population[Particles]:
        """Any Gibbs step that needs no likelihood."""

    def moves(self, history: Particles, rng: np.random.Generator) -> Sequence[Move[Particles]]:
        """Moves that have learnt from some earlier particles."""

    def summarise(self, particles: Particles) -> NDArray:
        """What is kept of each draw, (size, quantities)."""


class History(NamedTuple, Generic[Particles]):
    """The latest populations, end to end, and in which half of its own each particle stood."""

    particles: Particles
    second_half: NDArray


class Trace(NamedTuple):
    """The draws that are kept: (size, rounds, quantities), and their ln L, (size, rounds)."""

    values: NDArray
    log_likelihood: NDArray


class MovePair(NamedTuple, Generic[Particles]):
    """One kind of move, for each half of a population."""

    first: Move[Particles]
    second: Move[Particles]


@dataclass
class Progress:
    """A run's counters. Checkpoints store them in this order."""

    rounds: int = 0
    inverse_temperature: float = 0.0
    ln_evidence: float = 0.0
    variance: float = 0.0  # of ln_evidence, if the population mixed perfectly
    settled: int = 0  # rounds at t = 1
    calls: int = 0  # a surrogate's count by their cost
    surrogate: int = 0  # the one in use; past the last, the moves take the true likelihood
    lingering: bool = False  # whether the next round keeps this temperature


class Run(Generic[Particles]):
    """One independent population.

    Attributes:
        population, history: set by the first round.
        trace: None until t = 1.
        step_sizes, acceptance: the step size and acceptance rate of each move.
    """

    population: Population[Particles]
    history: History[Particles]

    def __init__(self, space: Space[Particles], size: int, seed: Sequence[int]) -> None:
        self.space = space
        self.size = size
        self.seed = list(seed)
        self.progress = Progress()
        self.trace: Trace | None = None
        self.step_sizes = np.ones(space.move_count)
        self.acceptance = np.zeros(space.move_count)

    @property
    def kept_rounds(self) -> int:
        return 0 if self.trace is None else self.trace.values.shape[1]

    @property
    def is_finished(self) -> bool:
        return self.kept_rounds >= max(LEAST_KEPT_ROUNDS, KEPT_SHARE * self.progress.rounds)

    def begin_at_posterior(self, particles: Particles) -> None:
        """Skip the tempering, for particles that are draws of the posterior already."""
        self.population = self._evaluate(particles, None)
        self.history = self._latest()
        self.progress.inverse_temperature = 1.0
        self.progress.rounds = 1

    def advance(self) -> None:
        """One round: a step in temperature if any is left, and some sweeps of the moves."""
        progress = self.progress
        rng = np.random.default_rng([*self.seed, progress.rounds])
        if not progress.rounds:
            self.population = self._evaluate(self.space.draw(CROWD * self.size, rng), None)
            self.history = self._latest()
        elif progress.inverse_temperature < 1 and not progress.lingering:
            self._temper(rng)

        start = self.population
        self._rejuvenate(rng)
        if progress.inverse_temperature == 1:
            self._keep()

        sticky = _rank_correlation(start.log_likelihood, self.population.log_likelihood) > STICKY
        informed = progress.inverse_temperature > NEARLY_PRIOR
        progress.lingering = sticky and informed and not progress.lingering
        progress.rounds += 1
        if progress.inverse_temperature == 1:
            progress.settled += 1

    def _temper(self, rng: np.random.Generator) -> None:
        """Raise the inverse temperature, and resample."""
        progress = self.progress
        log_likelihood = self.population.log_likelihood
        remaining = 1 - progress.inverse_temperature
        wanted = TARGET_ESS * np.isfinite(log_likelihood).sum()
        rise = largest_rise(log_likelihood, remaining, wanted)
        finished = rise == remaining

        size = self.size
        if not finished and self._surrogate is not None:
            cheapness = 1 / self.space.surrogate_costs[self._surrogate]
            size = round(size * min(CROWD, max(cheapness, 1)))
        chosen = resample_in_order(normalised(rise * log_likelihood), size, rng)
        self.population = take(self.population, chosen)

        gain, error = log_mean(rise * log_likelihood)
        progress.inverse_temperature = 1.0 if finished else progress.inverse_temperature + rise
        progress.ln_evidence += gain
        progress.variance += error**2

    def _rejuvenate(self, rng: np.random.Generator) -> None:
        moves = self._learn(rng)
        surrogate = self._surrogate
        start = self.population
        rough_start = start if surrogate is None else self._evaluate(start.particles, surrogate)
        self.population = rough_start = self.space.refresh(rough_start, rng)

        for _ in range(SWEEPS if self.progress.inverse_temperature > NEARLY_PRIOR else 1):
            self._sweep(moves, surrogate, rng)
            self._remember()
        if surrogate is not None and self._confirm(start, rough_start, rng) < LEAST_CONFIRMED:
            self.progress.surrogate += 1
            if self._surrogate is None:  # the paths that were undone have the surrogate's prior
                self.population = self._evaluate(self.population.particles, None)

    @property
    def _surrogate(self) -> int | None:
        index = self.progress.surrogate
        return index if index < len(self.space.surrogate_costs) else None

    def _learn(self, rng: np.random.Generator) -> list[MovePair[Particles]]:
        """Each half of the population gets moves that have learnt from the other half.

        A proposal that was fitted to a particle itself overrates where it stands, and drives it
        away. Resampling keeps relatives side by side, so the halves hold different families.
        """
        particles, second_half = self.history
        for_first = self.space.moves(take(particles, second_half), rng)
        for_second = self.space.moves(take(particles, ~second_half), rng)
        return [MovePair(*pair) for pair in zip(for_first, for_second, strict=True)]

    def _sweep(
        self, moves: Sequence[MovePair[Particles]], surrogate: int | None, rng: np.random.Generator
    ) -> None:
        # In a random order the moves are reversible as a whole, as delayed acceptance needs.
        for index in rng.permutation(len(moves) + 1):
            pulse()
            if index == len(moves):
                self.population = self.space.refresh(self.population, rng)
            else:
                step = self.step_sizes[index]
                self.acceptance[index] = self._apply(moves[index], step, surrogate, rng)
        pace = TEMPERING_PACE
        if self.progress.inverse_temperature == 1:
            pace = SETTLED_PACE / (1 + self.progress.settled)
        growth = np.exp(pace * (self.acceptance - TARGET_ACCEPTANCE))
        self.step_sizes = (self.step_sizes * growth).clip(*STEP_RANGE)

    def _apply(
        self,
        move: MovePair[Particles],
        step: float,
        surrogate: int | None,
        rng: np.random.Generator,
    ) -> float:
        """One Metropolis-Hastings step of every particle; returns the share accepted."""
        current = self.population
        middle = current.size // 2
        first = move.first(take(current.particles, slice(middle)), step, rng)
        second = move.second(take(current.particles, slice(middle, None)), step, rng)
        proposal = concatenate([first, second])

        tried = np.flatnonzero(proposal.log_ratio > -np.inf)
        threshold = np.log(rng.random(current.size)) + self._log_target(current)
        if not len(tried):
            return 0.0
        new = self._evaluate(take(proposal.particles, tried), surrogate)
        accepted = self._log_target(new) + proposal.log_ratio[tried] > threshold[tried]
        self.population = replaced(current, tried[accepted], take(new, accepted))
        return float(accepted.mean())

    def _confirm(
        self,
        start: Population[Particles],
        rough_start: Population[Particles],
        rng: np.random.Generator,
    ) -> float:
        """Undo the paths that the true likelihood rejects; returns the share that stand."""
        rough_end = self.population
        end = self._evaluate(rough_end.particles, None)
        with np.errstate(invalid="ignore"):
            error_at_end = self._tempered(end) - self._tempered(rough_end)
            error_at_start = self._tempered(start) - self._tempered(rough_start)
            log_ratio = error_at_end - error_at_start
        standing = np.flatnonzero(np.log(rng.random(end.size)) < log_ratio)
        undone = rough_start._replace(log_likelihood=start.log_likelihood)
        self.population = replaced(undone, standing, take(end, standing))
        return len(standing) / end.size

    def _evaluate(self, particles: Particles, surrogate: int | None) -> Population[Particles]:
        population = self.space.evaluate(particles, surrogate)
        cost = 1.0 if surrogate is None else self.space.surrogate_costs[surrogate]
        self.progress.calls += round(population.size * cost)
        return population

    def _tempered(self, population: Population[Particles]) -> NDArray:
        """t ln L. A likelihood of 0 stays so even at t = 0."""
        finite = np.isfinite(population.log_likelihood)
        log_likelihood = np.where(finite, population.log_likelihood, 0)
        return np.where(finite, self.progress.inverse_temperature * log_likelihood, -np.inf)

    def _log_target(self, population: Population[Particles]) -> NDArray:
        return self._tempered(population) + population.log_prior

    def _latest(self) -> History[Particles]:
        size = self.population.size
        return History(self.population.particles, np.arange(size) >= size // 2)

    def _remember(self) -> None:
        joined = concatenate([self.history, self._latest()])
        self.history = take(joined, slice(-HISTORY_SWEEPS * self.population.size, None))

    def latest_draws(self) -> Trace:
        """The present population, as a trace of one round."""
        values = self.space.summarise(self.population.particles)
        return Trace(values[:, None], self.population.log_likelihood[:, None])

    def _keep(self) -> None:
        latest = self.latest_draws()
        if self.trace is not None:
            latest = Trace(
                *(np.concatenate(pair, 1) for pair in zip(self.trace, latest, strict=True))
            )
        self.trace = latest


def _rank_correlation(one: NDArray, other: NDArray) -> float:
    """The correlation of ranks, since a few particles can have a likelihood of 0."""
    return float(np.corrcoef(one.argsort().argsort(), other.argsort().argsort())[0, 1])
