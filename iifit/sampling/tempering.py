"""Sequential Monte Carlo: a population cooled from the prior to the posterior, then left to mix.

The population's members may have any form. A run is a dictionary of arrays that advances one
round at a time, with random numbers that depend on the round alone, so it resumes exactly.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from iifit.sampling.weights import effective_size, log_mean, normalised, resample_in_order

Members = dict[str, NDArray]  # each (members, ...); "log_likelihood" and "log_prior" are among them
KEPT_SIZE = 0.75  # each step in temperature keeps this share of the effective sample size
SWEEPS, HOT = 4, 0.004  # of all the moves in one round; below this power, one is enough
SETTLING_ROUNDS = 4  # at full temperature, before the moves are frozen and draws are kept
MEMORY = 16  # snapshots of the population from which the moves learn
GOOD_ACCEPTANCE = 0.25


class Move(Protocol):
    def __call__(
        self, members: Members, step: float, rng: np.random.Generator
    ) -> tuple[Members, NDArray]:
        """Proposals, and ln of their acceptance ratios but for "log_prior" and the likelihood."""


class Space(Protocol):
    """A posterior over members of any form."""

    move_count: int

    def draw(self, count: int, rng: np.random.Generator) -> Members:
        """Members from the prior."""

    def evaluate(self, members: Members) -> Members:
        """The members with "log_likelihood", "log_prior" and "reported" (members, quantities)."""

    def refresh(self, members: Members, rng: np.random.Generator) -> Members:
        """Any Gibbs step that needs no likelihood."""

    def moves(self, history: Members, rng: np.random.Generator) -> Sequence[Move]:
        """Moves that have learnt from some earlier members."""


def take(members: Mapping[str, NDArray], index: NDArray | slice) -> Members:
    return {key: values[index] for key, values in members.items()}


def concatenate(parts: Sequence[Members]) -> Members:
    return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}


class Progress(NamedTuple):
    rounds: int
    power: float  # of the likelihood
    ln_evidence: float
    variance: float  # of ln_evidence, if the population mixed perfectly
    settled: int  # rounds at full temperature
    calls: int


class Run:
    """One independent population.

    Attributes:
        trace: "reported" and "log_likelihood" of every member, (members, sweeps, ...), once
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
        numbers = state.get("progress", np.zeros(6)).tolist()
        self.progress = Progress(int(numbers[0]), *numbers[1:4], int(numbers[4]), int(numbers[5]))  # type: ignore[call-arg]
        self.steps = np.array(state.get("steps", np.ones(space.move_count)))
        self.acceptance = np.array(state.get("acceptance", np.zeros(space.move_count)))
        self._frozen: Sequence[tuple[Move, Move]] = ()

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
            self.members = self.history = self.space.evaluate(self.space.draw(self.size, rng))
        elif self.progress.power < 1:
            self._cool(rng)
        keeping = self.progress.settled >= SETTLING_ROUNDS
        if keeping and not self._frozen:
            self._frozen = self._learn(np.random.default_rng([*self.seed, 1 << 30]))
        moves = self._frozen or self._learn(rng)
        for _ in range(SWEEPS if self.progress.power > HOT else 1):
            self.members = self.space.refresh(self.members, rng)
            for index, move in enumerate(moves):
                self.acceptance[index] = self._apply(move, self.steps[index], rng)
            if keeping:
                latest = {
                    key: self.members[key][:, None]
                    for key in ("reported", "log_likelihood", "shared")
                }
                self.trace = {
                    key: np.concatenate([self.trace.get(key, new[:, :0]), new], 1)
                    for key, new in latest.items()
                }
            else:
                self.steps = np.clip(
                    self.steps * np.exp(1.5 * (self.acceptance - GOOD_ACCEPTANCE)), 1e-3, 10
                )
                memory = MEMORY if self.progress.power == 1 else 2 * SWEEPS
                self.history = take(
                    concatenate([self.history, self.members]), slice(-memory * self.size, None)
                )
        settled = self.progress.settled + (self.progress.power == 1)
        self.progress = self.progress._replace(rounds=self.progress.rounds + 1, settled=settled)

    def _learn(self, rng: np.random.Generator) -> list[tuple[Move, Move]]:
        """Each half of the population gets moves that have learnt from the other half.

        A proposal that was fitted to a member itself overrates where it stands, and drives it
        away. Resampling keeps relatives side by side, so the halves hold different families.
        """
        second = np.arange(len(self.history["log_prior"])) % self.size >= self.size // 2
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
        self.members = take(
            self.members, resample_in_order(normalised(high * log_likelihood), self.size, rng)
        )
        self.progress = progress._replace(
            power=1.0 if finished else progress.power + high,
            ln_evidence=progress.ln_evidence + gain,
            variance=progress.variance + error**2,
        )

    def _apply(self, move: tuple[Move, Move], step: float, rng: np.random.Generator) -> float:
        """One Metropolis-Hastings step of every member; returns the share that moved."""
        halves = slice(self.size // 2), slice(self.size // 2, None)
        parts = [
            own(take(self.members, half), step, rng) for own, half in zip(move, halves, strict=True)
        ]
        proposed, log_ratio = (
            concatenate([part[0] for part in parts]),
            np.concatenate([part[1] for part in parts]),
        )
        tried = np.flatnonzero(log_ratio > -np.inf)
        threshold = np.log(rng.random(self.size))[tried] - log_ratio[tried]
        old, new = take(self.members, tried), self.space.evaluate(take(proposed, tried))
        with np.errstate(invalid="ignore"):
            rise = self.progress.power * (new["log_likelihood"] - old["log_likelihood"])
            accepted = np.isfinite(new["log_likelihood"]) & (
                np.nan_to_num(rise) + new["log_prior"] - old["log_prior"] > threshold
            )
        self.members = {key: values.copy() for key, values in self.members.items()}
        for key, values in self.members.items():
            values[tried[accepted]] = new[key][accepted]
        self.progress = self.progress._replace(calls=self.progress.calls + len(tried))
        return float(accepted.sum() / max(len(tried), 1))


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
    """Independent values that each member has had, from a trace (members, sweeps); 1 if stuck."""
    ranks = np.searchsorted(np.sort(trace.ravel()), trace)
    return float(ranks.var() / ranks.mean(1).var()) if ranks.var() else float(trace.shape[1])
