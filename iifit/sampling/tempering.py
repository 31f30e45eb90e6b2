"""Sequential Monte Carlo: a population cooled from the prior to the posterior, then left to mix.

The population's members may have any form. A run is a dictionary of arrays that advances one
round at a time, with random numbers that depend on the round alone, so it resumes exactly.

While it can, a round makes its moves on a cheap sketch of the likelihood, and then accepts or
rejects each member's whole path by the true one (Liu's surrogate transition). The target is
therefore exact throughout.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from iifit.sampling.weights import effective_size, log_mean, normalised, resample_in_order

Members = dict[str, NDArray]  # each (members, ...); "log_likelihood" and "log_prior" are among them
KEPT_SIZE = 0.75  # each step in temperature keeps this share of the effective sample size
SWEEPS, HOT = 4, 0.004  # of all the moves in one round; below this power, one is enough
SETTLING_ROUNDS = 2  # at full temperature, where rounds are twice as long, before draws are kept
MEMORY = 16  # snapshots of the population from which the moves learn
GOOD_ACCEPTANCE = 0.25
FAITHFUL = 0.8  # the least share of paths on a sketch that must stand, or a finer one is taken
STICKY = 0.5  # if ln L is this correlated across a round, its temperature gets a second one
CROWD = 3  # times more members cool on the roughest sketch, so that narrow modes are found


class Move(Protocol):
    def __call__(
        self, members: Members, step: float, rng: np.random.Generator
    ) -> tuple[Members, NDArray]:
        """Proposals, and ln of their acceptance ratios but for "log_prior" and the likelihood."""


class Space(Protocol):
    """A posterior over members of any form."""

    @property
    def move_count(self) -> int:
        """How many `moves` gives."""

    @property
    def costs(self) -> Sequence[float]:
        """Of each sketch of the likelihood, roughest first, as a share of the true one's."""

    def draw(self, count: int, rng: np.random.Generator) -> Members:
        """Members from the prior."""

    def evaluate(self, members: Members, level: int | None = None) -> Members:
        """The members with "log_likelihood", "log_prior" and "reported" (members, quantities).

        With a level, the first two are that sketch's, and the third is left as it is. Its prior
        may differ from the true one, but only in what `refresh` draws again.
        """

    def refresh(self, members: Members, rng: np.random.Generator) -> Members:
        """Any Gibbs step that needs no likelihood."""

    def moves(self, history: Members, rng: np.random.Generator) -> Sequence[Move]:
        """Moves that have learnt from some earlier members."""


def take(members: Mapping[str, NDArray], index: NDArray | slice) -> Members:
    return {key: values[index] for key, values in members.items()}


def concatenate(parts: Sequence[Members]) -> Members:
    return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}


def replaced(members: Members, rows: NDArray, new: Members) -> Members:
    members = {key: values.copy() for key, values in members.items()}
    for key, values in members.items():
        values[rows] = new[key]
    return members


class Progress(NamedTuple):
    rounds: int
    power: float  # of the likelihood
    ln_evidence: float
    variance: float  # of ln_evidence, if the population mixed perfectly
    settled: int  # rounds at full temperature
    calls: int  # a sketch's count by their cost
    level: int  # of the sketch in use; past the last, the moves take the true likelihood
    lingering: int  # 1 if the next round keeps this temperature


class Run:
    """One independent population.

    Attributes:
        trace: "reported" and "log_likelihood" of every member, (members, rounds, ...), once
            settled.
    """

    def __init__(
        self, space: Space, size: int, seed: Sequence[int], state: Mapping[str, NDArray]
    ) -> None:
        self.space, self.size, self.seed = space, size, list(seed)
        self.members, self.history, self.trace = (
            {
                key.removeprefix(prefix): value
                for key, value in state.items()
                if key.startswith(prefix)
            }
            for prefix in ("members_", "history_", "trace_")
        )
        rounds, power, ln_z, variance, *counts = state.get("progress", np.zeros(8)).tolist()
        self.progress = Progress(int(rounds), power, ln_z, variance, *map(int, counts))
        self.steps = np.array(state.get("steps", np.ones(space.move_count)))
        self.acceptance = np.array(state.get("acceptance", np.zeros(space.move_count)))

    def state(self) -> dict[str, NDArray]:
        parts = {"members": self.members, "history": self.history, "trace": self.trace}
        flat = {
            f"{name}_{key}": value for name, part in parts.items() for key, value in part.items()
        }
        return flat | {
            "progress": np.array(self.progress),
            "steps": self.steps.copy(),
            "acceptance": self.acceptance.copy(),
        }

    def advance(self) -> None:
        """One round: a step in temperature if any is left, and some sweeps of the moves."""
        rng = np.random.default_rng([*self.seed, self.progress.rounds])
        if not self.members:
            drawn = self._evaluate(self.space.draw(CROWD * self.size, rng), None)
            self.members = self.space.refresh(drawn, rng)
            self._remember()
        elif self.progress.power < 1 and not self.progress.lingering:
            self._cool(rng)
        keeping = self.progress.settled >= SETTLING_ROUNDS
        moves, start, cooling = self._learn(rng), self.members, self.progress.power < 1
        level = self.progress.level if self.progress.level < len(self.space.costs) else None
        self.members = rough = self.space.refresh(self._evaluate(start, level), rng)
        for _ in range((SWEEPS if self.progress.power > HOT else 1) * (1 if cooling else 2)):
            self._sweep(moves, level, rng)
            if not keeping:
                self._remember()
        if level is not None and self._confirm(start, rough, rng) < FAITHFUL:
            self.progress = self.progress._replace(level=level + 1)
        if keeping:
            self._remember()
            for key in ("reported", "log_likelihood", "shared"):
                latest = self.members[key][:, None]
                self.trace[key] = np.concatenate([self.trace.get(key, latest[:, :0]), latest], 1)
        progress = self.progress
        sticky = _correlation(start["log_likelihood"], self.members["log_likelihood"]) > STICKY
        self.progress = progress._replace(
            rounds=progress.rounds + 1,
            settled=progress.settled + (not cooling),
            lingering=int(sticky and progress.power > HOT and not progress.lingering),
        )

    def _sweep(
        self, moves: Sequence[tuple[Move, Move]], level: int | None, rng: np.random.Generator
    ) -> None:
        # In a random order the moves are reversible as a whole, which a sketch's path must be.
        for index in rng.permutation(len(moves) + 1):
            if index == len(moves):
                self.members = self.space.refresh(self.members, rng)
            else:
                self.acceptance[index] = self._apply(moves[index], self.steps[index], level, rng)
        pace = 1.5 if self.progress.power < 1 else 0.5 / (1 + self.progress.settled)
        self.steps = (self.steps * np.exp(pace * (self.acceptance - GOOD_ACCEPTANCE))).clip(
            1e-3, 10
        )

    def _evaluate(self, members: Members, level: int | None) -> Members:
        cost = len(members["shared"]) * (1.0 if level is None else self.space.costs[level])
        self.progress = self.progress._replace(calls=self.progress.calls + round(cost))
        return self.space.evaluate(members, level)

    def _tempered(self, members: Members) -> NDArray:
        finite = np.isfinite(members["log_likelihood"])
        tempered = self.progress.power * np.where(finite, members["log_likelihood"], 0)
        return np.where(finite, tempered, -np.inf)

    def _log_target(self, members: Members) -> NDArray:
        return self._tempered(members) + members["log_prior"]

    def _confirm(self, start: Members, rough: Members, rng: np.random.Generator) -> float:
        """Undo the paths that the true likelihood rejects; returns the share that stand."""
        end = self._evaluate(self.members, None)
        true_end, sketched_end, true_start, sketched_start = map(
            self._tempered, (end, self.members, start, rough)
        )
        with np.errstate(invalid="ignore"):
            rise = (true_end - sketched_end) - (true_start - sketched_start)
        stand = np.flatnonzero(np.log(rng.random(len(rise))) < rise)
        undone = rough | {"log_likelihood": start["log_likelihood"]}
        self.members = replaced(undone, stand, take(end, stand))
        return len(stand) / len(rise)

    def _remember(self) -> None:
        size = len(self.members["shared"])
        latest = self.members | {"second_half": np.arange(size) >= size // 2}
        memory = MEMORY if self.progress.power == 1 else 2 * SWEEPS
        joined = concatenate([self.history, latest]) if self.history else latest
        self.history = take(joined, slice(-memory * size, None))

    def _learn(self, rng: np.random.Generator) -> list[tuple[Move, Move]]:
        """Each half of the population gets moves that have learnt from the other half.

        A proposal that was fitted to a member itself overrates where it stands, and drives it
        away. Resampling keeps relatives side by side, so the halves hold different families.
        """
        second = self.history["second_half"]
        learnt = (self.space.moves(take(self.history, rows), rng) for rows in (second, ~second))
        return list(zip(*learnt, strict=True))

    def _cool(self, rng: np.random.Generator) -> None:
        log_likelihood, progress = self.members["log_likelihood"], self.progress
        wanted, low, high = KEPT_SIZE * np.isfinite(log_likelihood).sum(), 0.0, 1 - progress.power
        finished = effective_size(high * log_likelihood) >= wanted
        for _ in range(0 if finished else 50):
            middle = (low + high) / 2
            low, high = (
                (middle, high)
                if effective_size(middle * log_likelihood) >= wanted
                else (low, middle)
            )
        gain, error = log_mean(high * log_likelihood)
        size = self.size
        if not finished and progress.level < len(self.space.costs):
            size = round(size * min(CROWD, max(1 / self.space.costs[progress.level], 1)))
        chosen = resample_in_order(normalised(high * log_likelihood), size, rng)
        self.members = take(self.members, chosen)
        self.progress = progress._replace(
            power=1.0 if finished else progress.power + high,
            ln_evidence=progress.ln_evidence + gain,
            variance=progress.variance + error**2,
        )

    def _apply(
        self, move: tuple[Move, Move], step: float, level: int | None, rng: np.random.Generator
    ) -> float:
        """One Metropolis-Hastings step of every member; returns the share that moved."""
        size = len(self.members["shared"])
        halves = slice(size // 2), slice(size // 2, None)
        parts = [
            own(take(self.members, half), step, rng) for own, half in zip(move, halves, strict=True)
        ]
        proposed = concatenate([part[0] for part in parts])
        log_ratio = np.concatenate([part[1] for part in parts])
        tried = np.flatnonzero(log_ratio > -np.inf)
        threshold = (np.log(rng.random(size)) + self._log_target(self.members))[tried]
        new = self._evaluate(take(proposed, tried), level)
        accepted = self._log_target(new) + log_ratio[tried] > threshold
        self.members = replaced(self.members, tried[accepted], take(new, accepted))
        return float(accepted.sum() / max(len(tried), 1))


def _correlation(one: NDArray, other: NDArray) -> float:
    """Of ranks, since a few members can have a likelihood of 0."""
    return float(np.corrcoef(one.argsort().argsort(), other.argsort().argsort())[0, 1])


def disagreement(one: NDArray, other: NDArray) -> float:
    """The largest gap between two samples' cumulative probabilities."""
    one, other = np.sort(one.ravel()), np.sort(other.ravel())
    grid = np.concatenate([one, other])
    return float(
        np.abs(
            np.searchsorted(one, grid, "right") / len(one)
            - np.searchsorted(other, grid, "right") / len(other)
        ).max()
    )


def turnover(trace: NDArray) -> float:
    """Independent values that each member has had, from a trace (members, rounds); 1 if stuck."""
    ranks = np.searchsorted(np.sort(trace.ravel()), trace)
    return float(ranks.var() / ranks.mean(1).var()) if ranks.var() else float(trace.shape[1])
